// Which worker hears of a new job, and how.
import assert from "node:assert/strict";
import { test } from "node:test";
import { placeInLine, WakeOrder } from "../../src/runtime/wake-order.ts";
import { engineOf } from "../../src/client.ts";
import { behindProxy, CLEAN, ending, story } from "../support/faults.ts";
import { dbTest, type Fixture, gate, serverTest, sleep, until } from "../support/harness.ts";

const NO_POLLS = { poll: "1h", lease: "1h" };

/** Workers that know of each other, and from then on never poll. */
async function startPeers(fixture: Fixture, count: number, handler, { concurrency = 10 } = {}) {
  for (let index = 0; index < count; index++) {
    const dueq = fixture.open();
    dueq.task({ name: "job" }, (input) => handler(input));
    await dueq.work({ ...NO_POLLS, concurrency });
  }
  await pollOnce(fixture);
  return fixture.dueq.declare<number, void>({ name: "job" });
}

async function pollOnce({ sql }: Fixture) {
  const [{ now }] = await sql("select dueq.signal('schedule', ''), clock_timestamp()::text as now");
  await until(async () =>
    (await sql("select from dueq.workers where seen_at < $1::text::timestamptz", [now])).length === 0
  );
}

test("workers agree on the line for a ticket, and each is first about as often", () => {
  const ids = ["k6j9ippqvh9a", "k6j9ippqvh9b", "0123456789ab", "vvvvvvvvvvvv"];
  const firsts = new Map(ids.map((id) => [id, 0]));
  for (let ticket = 0; ticket < 4_000_000; ticket += 1000) {
    const views = ids.map((id) => placeInLine(id, ids.filter((other) => other !== id), ticket));
    assert.deepEqual(views.map(({ place }) => place).sort(), [0, 1, 2, 3]);
    assert.equal(new Set(views.map(({ first }) => first)).size, 1);
    firsts.set(views[0].first, firsts.get(views[0].first) + 1);
  }
  assert.ok([...firsts.values()].every((count) => count > 850), `${[...firsts]}`);
});

test("only the first in line claims at once, and each of the others only if no later turn was another's", () => {
  const ids = [..."abcdefgh"];
  const workers = ids.map((id) => {
    const queue = { name: "default" };
    const worker = { id, claims: 0, order: undefined };
    const tracker = {
      find: () => queue,
      markMayHaveJobs: () => worker.claims++,
      markIfBusy() {},
      isMarked: () => false,
    };
    worker.order = new WakeOrder({ registration: { id, isPeer: true }, wake() {} } as never, tracker as never);
    worker.order.peers = ids.filter((other) => other !== id);
    return worker;
  });
  const claims = () => workers.reduce((sum, { claims }) => sum + claims, 0);
  for (let ticket = 0; ticket < 30; ticket++) for (const { order } of workers) order.notified("default", ticket);
  assert.equal(claims(), 30);
  for (const { order } of workers) order.tick(performance.now() + 200, true);
  assert.equal(claims(), 37);
  for (const { order } of workers) order.notified("default", undefined);
  assert.equal(claims(), 45);
  for (const id of ids) workers[0].order.forget(id);
  workers[0].order.notified("default", 1);
  assert.equal(claims(), 46);
});

serverTest(
  "a worker's peers are those that listen for the same tasks, and it hears when one stops",
  async (fixture) => {
    const { open, sql } = fixture;
    const start = async (name: string, options = {}) => {
      const dueq = open(options);
      dueq.task({ name }, () => {});
      return await dueq.work(NO_POLLS);
    };
    const peer = await start("job");
    const [{ id }] = await sql("select id from dueq.workers");
    await Promise.all([start("other"), start("job", { notify: false })]);
    const asker = JSON.stringify({ id: "asker", serves: { default: ["job"] }, key_ids: "{}" });
    const peers = async () =>
      (await sql("select dueq.list_peers($1::text::jsonb, now())::text as ids", [asker]))[0].ids;
    assert.equal(await peers(), `{${id}}`);
    const heard = [];
    const stop = await engineOf(fixture.dueq).signals.listen((kind, about) => heard.push(`${kind} ${about}`));
    fixture.defer(() => stop(false));
    await peer.stop();
    await until(() => heard.includes(`left ${id}`));
    assert.equal(await peers(), "{}");
  },
);

dbTest("lower priorities start at once when an urgent job has emptied the only open lane", async ({ dueq }) => {
  const end = gate();
  const task = dueq.task({ name: "job" }, (isUrgent: boolean) => isUrgent ? end.opened : end.open());
  await dueq.task({ name: "limited", concurrency: 1 }, () => {})();
  const [urgent] = await Promise.all([task(true, { priority: 1 }), task(false)]);
  await dueq.work({ ...NO_POLLS, concurrency: 100 });
  assert.deepEqual(await ending(urgent), CLEAN);
});

serverTest("a job reaches the one worker that is not full, and a backlog reaches all", async (fixture) => {
  const end = gate();
  fixture.defer(end.open);
  let running = 0;
  const task = await startPeers(fixture, 6, () => (running++, end.opened), { concurrency: 2 });
  await task.many([1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
  await until(() => running === 10);
  for (const count of [11, 12]) {
    await task(count);
    await until(() => running === count);
  }
});

serverTest("the next in line takes the job when the others never answer", async (fixture) => {
  const task = await startPeers(fixture, 1, () => {});
  await fixture.sql(
    `insert into dueq.workers select (jsonb_populate_record(workers, jsonb_build_object('id', 'silent' || n,
    'locked_on', 'elsewhere', 'seen_at', 'infinity'))).* from dueq.workers, generate_series(1, 8) n`,
  );
  await pollOnce(fixture);
  for (let n = 0; n < 4; n++) assert.deepEqual(await ending(await task(n)), CLEAN);
});

serverTest("a job for the caller's own idle worker is stored as claimed, with its input as stored", async (fixture) => {
  const { dueq, sql } = fixture;
  let runs = 0;
  const task = dueq.task(
    { name: "job", max_retries: 1, timeout: "1m" },
    (input: object | undefined) => (runs++, input && Object.entries(input)),
  );
  await dueq.work(NO_POLLS);
  const input = { zz: new Date(0), a: 1n };
  await until(async () => {
    const runsBefore = runs;
    const job = await task(input);
    const hadStarted = runs > runsBefore;
    assert.deepEqual([await job.result(), await story(job)], [[["a", 1n], ["zz", new Date(0)]], CLEAN]);
    const wasClaimed = (await sql(`select from dueq.jobs where id = ${job.id} and started_at = enqueued_at`)).length;
    assert.ok(!(wasClaimed && hadStarted), "The caller has its answer before the handler runs.");
    return wasClaimed;
  });
  assert.equal(await (await task(undefined)).result(), undefined);
});

dbTest("such a job overtakes none, and obeys a pause and an override that its worker has not heard of", async (t) => {
  const order = [];
  const task = t.dueq.task({ name: "job" }, (n: number) => void order.push(n));
  await t.dueq.work({ ...NO_POLLS, concurrency: 1 });
  await (await task(0)).result();
  await sleep(50);
  await t.sql("select dueq.add_plain('default', 'job', '1', false)");
  await (await task(2)).result();
  assert.deepEqual(order, [0, 1, 2]);
  for (
    const control of [
      "insert into dueq.pauses (queue) values ('default')",
      `delete from dueq.pauses; insert into dueq.overrides values ('default', '', '{"concurrency": 0}')`,
    ]
  ) {
    await t.sql("delete from dueq.jobs");
    await t.sql(control);
    await t.sql("select dueq.signal('ready', 'default')");
    await sleep(50);
    assert.equal((await story(await task(3))).state, "ready");
  }
});

serverTest("a job that was stored as claimed runs although the answer was lost", async (fixture) => {
  const { proxy, dueq } = await behindProxy(fixture);
  const task = dueq.task({ name: "job" }, (n: number) => n);
  await dueq.work(NO_POLLS);
  void proxy.ambush(/\.add_claimed\(/, "lose answer");
  let calls = 0;
  await until(() => task(++calls).then((job) => job.result().then(() => false), () => true));
  const [{ id }] = await fixture.dueq.jobs({ payload: calls });
  assert.deepEqual(await ending(fixture.dueq.job(id)), CLEAN);
});

serverTest("in a stream of transactions, one that did not notify is announced after its commit", async (fixture) => {
  const { dueq, open } = fixture;
  const ran = [];
  const task = await startPeers(fixture, 1, (n) => void ran.push(n));
  await dueq.migrate();
  await engineOf(dueq).store.open();
  let heard = 0;
  const stop = await engineOf(open()).signals.listen(() => heard++);
  fixture.defer(() => stop(false));
  // Stands for a transaction that has notified, and stays open.
  const [held, release] = [gate(), gate()];
  const holder = open().transaction(async (tx) => {
    await tx.query("select pg_advisory_xact_lock(hashtext('dueq.notify'), 0)");
    held.open();
    await release.opened;
  });
  fixture.defer(() => (release.open(), holder));
  await held.opened;
  const [allBegun, slow] = [gate(), gate()];
  let begun = 0;
  const transactions = Array.from({ length: 16 }, (_, n) =>
    dueq.transaction(async (tx) => {
      if (++begun === 16) allBegun.open();
      await allBegun.opened;
      await task(n, { tx });
      if (n === 15) await slow.opened;
    }));
  await until(() => ran.length === 15);
  assert.ok(heard < 15, `${heard} notifications`);
  await sleep(150);
  slow.open();
  await Promise.all(transactions);
  await until(() => ran.includes(15));
});
