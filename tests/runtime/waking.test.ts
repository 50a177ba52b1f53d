// Which worker hears of a new job, and how.
import assert from "node:assert/strict";
import { test } from "node:test";
import { placeInLine } from "../../src/runtime/wake-order.ts";
import { engineOf } from "../../src/client.ts";
import { behindProxy, CLEAN, ending, story } from "../support/faults.ts";
import { dbTest, type Fixture, gate, serverTest, sleep, until, url } from "../support/harness.ts";
import { startWiretap } from "../support/wiretap.ts";

const NO_POLLS = { poll: "1h", lease: "1h" };

/** Workers that know of each other, and from then on never poll. */
async function startPeers(fixture: Fixture, count: number, handler, { concurrency = 10, through = url } = {}) {
  for (let index = 0; index < count; index++) {
    const dueq = fixture.open({ url: through });
    dueq.task({ name: "job" }, (input) => handler(input, index));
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

serverTest("a job wakes only the first few of many idle workers", async (fixture) => {
  const wiretap = await startWiretap(fixture.defer);
  const ran = new Set();
  const task = await startPeers(fixture, 12, (_, index) => void ran.add(index), { through: wiretap.url });
  const before = wiretap.counts.round_trips;
  for (let n = 0; n < 20; n++) await (await task(n)).result();
  // At the most: the first in line with its outcome and a heartbeat, and three that stand by. Waking all takes 13 or more.
  assert.ok(wiretap.counts.round_trips - before <= 20 * 8, `${wiretap.counts.round_trips - before} round trips`);
  assert.ok(ran.size > 3);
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

serverTest("the next in line takes the job when the first never answers", async (fixture) => {
  const task = await startPeers(fixture, 1, () => {});
  await fixture.sql(
    `insert into dueq.workers select (jsonb_populate_record(workers, jsonb_build_object('id', 'silent' || n,
    'locked_on', 'elsewhere', 'seen_at', 'infinity'))).* from dueq.workers, generate_series(1, 2) n`,
  );
  await pollOnce(fixture);
  for (let n = 0; n < 8; n++) assert.deepEqual(await ending(await task(n)), CLEAN);
});

serverTest("a job for the caller's own idle worker is stored as claimed, with its input as stored", async (fixture) => {
  const { dueq, sql } = fixture;
  const task = dueq.task({ name: "job" }, (input: object | undefined) => input && Object.entries(input));
  await dueq.work(NO_POLLS);
  const input = { zz: new Date(0), a: 1n };
  await until(async () => {
    const job = await task(input);
    assert.deepEqual([await job.result(), await story(job)], [[["a", 1n], ["zz", new Date(0)]], CLEAN]);
    return (await sql(`select from dueq.jobs where id = ${job.id} and started_at = enqueued_at`)).length;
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
