// Each reason of job.explain(). The asking Dueq defines no task, so it knows only what the workers have said.
import assert from "node:assert/strict";
import { engineOf } from "../../src/client.ts";
import { longWaits } from "../../src/jobs/explain.ts";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest, type Fixture, gate, until } from "../support/harness.ts";

function asking(fixture: Fixture) {
  const asker = fixture.open();
  const explain = (job: { id: string }) => asker.job(job.id).explain();
  const expect = async (job: { id: string }, reason: string, detail: RegExp) => {
    const found = await explain(job);
    assert.equal(found?.reason, reason, found?.detail);
    assert.match(found.detail, detail);
  };
  return { asker, explain, expect };
}

/** A handler that runs until the test ends. */
function blocking({ defer }: Fixture) {
  const end = gate();
  defer(end.open);
  return (_?: unknown) => end.opened;
}

const inState = (job, state) => until(async () => (await job.info()).state === state);

dbTest("scheduled, retrying, sleeping, receiving and children; null once a job has ended", async (t) => {
  const { dueq } = t;
  const { explain, expect, asker } = asking(t);
  const define = (name, handler) => dueq.task({ name, retry_in: "1h" }, handler);
  const plain = define("plain", () => {});
  const child = dueq.task({ name: "child", schedule_at: "1h" }, () => {});
  const [done, later] = [await plain(0), await plain(0, { schedule_at: new Date("2100-01-02T03:04:05Z") })];
  const failing = await define("failing", () => Promise.reject(new Error("no")))(0);
  const snoozing = await define("snoozing", (_, job) => job.snooze("1h"))(0);
  const sleeping = await define("sleeping", (_, job) => job.sleep("nap", "1h"))(0);
  const receiving = await define("receiving", (_, job) => job.receive("approval"))(0);
  const parent = await define("parent", (_, job) => job.call("first", child))(0);
  await dueq.drain();
  await expect(later, "scheduled", /due at 2100-01-02 03:04:05 UTC/);
  await expect(snoozing, "scheduled", /due at/);
  await expect(failing, "retrying", /Attempt 1 failed/);
  await expect(sleeping, "sleeping", /sleeps until/);
  await expect(receiving, "receiving", /on "approval"\./);
  const [{ id }] = await asker.jobs({ parent_id: parent.id });
  await expect(parent, "children", new RegExp(`#${id}\\.`));
  await dueq.queue("default").pause({ task: "failing" });
  await dueq.queue("default").pause({ until: "2h" });
  await expect(failing, "retrying", /The task is paused until it is resumed/);
  await expect(
    snoozing,
    "scheduled",
    /UTC\. The queue is paused until [^.]+ UTC, and the job will not start before that\.$/,
  );
  await expect(later, "scheduled", /03:04:05 UTC\.$/);
  for (const job of [done, { id: "999999" }, { id: "no id" }]) assert.equal(await explain(job), null);
});

dbTest(
  "concurrency, rate_limit, ordered, a batch that fills and a queue's own limits, under a healthy worker",
  async (t) => {
    const { dueq } = t;
    const { asker, explain, expect } = asking(t);
    const block = blocking(t);
    const single = dueq.task({ name: "single", key: (key: string) => key, concurrency: 1 }, block);
    const rated = dueq.task({ name: "rated", rate_limit: { max: 1, per: "1h" } }, () => {});
    const ordered = dueq.task(
      { name: "ordered", ordered: true, retry_in: "1h" },
      () => Promise.reject(new Error("no")),
    );
    const narrow = dueq.queue("narrow", { concurrency: 1 }).task({ name: "narrow" }, block);
    const slow = dueq.queue("slow", { rate_limit: { max: 1, per: "1d" } }).task({ name: "slow" }, () => {});
    const overridden = dueq.task({ name: "overridden" }, block);
    await dueq.queue("default").override({ task: "overridden", concurrency: 1 });
    const filling = await dueq.batch({ name: "bulk", size: 50, wait: "1h" }, () => {})(1);
    const pairs = [];
    for (const task of [single, rated, ordered, narrow, slow, overridden]) {
      pairs.push(await task.many(["acme", "acme"]));
    }
    await dueq.work({ concurrency: 10 });
    const firsts = ["running", "completed", "scheduled", "running", "completed", "running"];
    for (const [index, [first]] of pairs.entries()) {
      await inState(first, firsts[index]);
    }

    assert.equal(await explain(pairs[0][0]), null);
    await expect(pairs[0][1], "concurrency", /^The task is at its concurrency of 1 for the key "acme"\.$/);
    await expect(pairs[1][1], "rate_limit", /^The task is at its rate limit of 1 per 1h\.$/);
    await expect(pairs[2][1], "ordered", new RegExp(`the job #${pairs[2][0].id} has to end first`));
    await expect(pairs[3][1], "concurrency", /^The queue is at its concurrency of 1\.$/);
    await expect(pairs[4][1], "rate_limit", /^The queue is at its rate limit of 1 per 1d\.$/);
    await expect(pairs[5][1], "concurrency", /concurrency of 1\. An override/);
    await expect(filling, "scheduled", /batch of 50 to fill/);
    const waits = await longWaits(engineOf(asker), null, 0);
    assert.deepEqual(waits.map(({ task, intended }) => [task, intended]).sort(), [
      ...["bulk", "narrow", "ordered", "overridden", "rated", "single", "slow"].map((task) => [task, true]),
    ]);
    for (const { id, reason, detail } of waits) assert.deepEqual(await explain({ id }), { reason, detail });
  },
);

dbTest("workers_busy, missing_key, no_worker and lease_expired", async (t) => {
  const { dueq, open, sql } = t;
  const { asker, expect } = asking(t);
  const task = dueq.task({ name: "job", concurrency: 5 }, blocking(t));
  const [first, second] = await task.many([1, 2]);
  await expect(first, "no_worker", /No worker is alive.*Start a worker/);
  await dueq.work({ concurrency: 1, poll: "1h", lease: "1h" });
  await inState(first, "running");
  await expect(second, "workers_busy", /no free slot, of 1/);

  const sealed = await open({ keys: [generateKey()] }).task({ name: "job", seal: "encrypt" }, () => {})();
  await expect(sealed, "missing_key", /sealed by the key \w+/);
  await expect(
    await open().task({ name: "jbo" }, () => {})(),
    "no_worker",
    /Workers are alive, but none runs this task/,
  );
  await expect(await open().queue("lost").task({ name: "job" }, () => {})(), "no_worker", /on the queue "default"/);

  await sql("update dueq.jobs set wake_at = now() - interval '1s' where state = 'running'");
  await expect(first, "lease_expired", /lease has expired/);
  await sql("update dueq.workers set holds_until = now() + interval '1h', heartbeat = 1e9");
  assert.equal(await asking(t).explain(first), null);
  await sql("update dueq.workers set expires_at = now(), holds_until = null");
  const [{ id, state, running, jobs }] = await asker.workers();
  assert.deepEqual([state, running, jobs.map((job) => job.id)], ["dead", 0, [first.id]]);
  await expect(first, "lease_expired", new RegExp(`Its worker, ${id}, is dead`));
  await expect(second, "no_worker", /is dead/);
});

dbTest("paused, also under a former name; and expired", async (t) => {
  const { dueq, open, sql } = t;
  const { expect } = asking(t);
  const [queue, old] = [dueq.queue("new"), open().queue("old").task({ name: "before" }, () => {})];
  const formerly = [{ queue: "old", name: "before" }];
  const task = queue.task({ name: "after", formerly, rate_limit: { max: 5, per: "1h" } }, () => {});
  await queue.override({ task: "after", rate_limit: { max: 1, per: "1h" } });
  const [, stranded] = await old.many([1, 2]);
  await dueq.drain();
  await expect(stranded, "rate_limit", /1 per 1h\. An override/);
  const job = await task(undefined, { expire_at: "1h" });
  await queue.pause({ task: "after" });
  await expect(job, "paused", /^The task is paused\.$/);
  await expect(stranded, "paused", /The task "after", which has taken over/);
  await queue.resume({ task: "after" });
  await queue.pause({ until: "1h" });
  await expect(job, "paused", /The queue is paused until/);
  await sql("update dueq.jobs set expire_at = now() where expire_at is not null");
  await expect(job, "expired", /will not start/);
});

dbTest("where only drains come, their limits count while they are recent, and no batch is waited for", async (t) => {
  const { dueq, sql } = t;
  const { expect } = asking(t);
  const [, held] = await dueq.task({ name: "rated", rate_limit: { max: 1, per: "1h" } }, () => {}).many([1, 2]);
  const bulk = dueq.batch({ name: "bulk", size: 50, wait: "1h" }, () => {});
  await dueq.drain();
  await expect(held, "rate_limit", /1 per 1h/);
  await expect(await bulk(1), "no_worker", /waits for the next drain/);
  await sql("update dueq.workers set seen_at = seen_at - interval '1h'");
  await expect(held, "no_worker", /next drain\. The last .* came at/);
});

dbTest("plain messages wait for a consumer, their time or the end of a pause", async (t) => {
  const { expect } = asking(t);
  const inbox = t.dueq.queue("inbox");
  const [first, second] = [await inbox.put(1), await inbox.put(2)];
  await expect(await inbox.put(3, { schedule_at: "1h" }), "scheduled", /due at/);
  await expect(first, "no_worker", /No consumer/);
  await t.sql("update dueq.jobs set state = 'running', wake_at = now() + interval '1h' where id = $1", [first.id]);
  await expect(second, "workers_busy", /Consumers hold 1/);
  await t.sql("update dueq.jobs set wake_at = now() where id = $1", [first.id]);
  await expect(first, "lease_expired", /next consumer/);
  await inbox.pause();
  await expect(second, "paused", /queue is paused/);
});

dbTest("long waits include jobs that nothing has made ready, and leave out fresh ones", async ({ dueq, sql }) => {
  await dueq.task({ name: "fresh" }, () => {})();
  await dueq.task({ name: "overdue", schedule_at: "1h" }, () => {}).many([1, 2]);
  await sql("update dueq.jobs set wake_at = now() - interval '1h' where state = 'scheduled'");
  const waits = await longWaits(engineOf(dueq), null, 600_000);
  assert.deepEqual(waits.map(({ task, count, reason }) => [task, count, reason]), [["overdue", 2, "no_worker"]]);
});

dbTest("heartbeats do not store an unchanged description of 1,000 tasks again", async ({ dueq, sql, schema }) => {
  for (let n = 0; n < 1000; n++) dueq.task({ name: crypto.randomUUID(), concurrency: 1 + n }, () => {});
  await dueq.work({ poll: "20ms" });
  const heartbeats = async () => Number((await sql("select heartbeat from dueq.workers"))[0].heartbeat);
  const [{ toast }] = await sql(
    "select reltoastrelid::regclass::text as toast from pg_class where oid = $1::text::regclass",
    [
      `${schema}.workers`,
    ],
  );
  const chunks = () => sql(`select distinct chunk_id::text from ${toast} order by 1`);
  const [before, count] = [await chunks(), await heartbeats()];
  await until(async () => await heartbeats() > count + 2);
  assert.ok(before.length > 0);
  assert.deepEqual(await chunks(), before);
});

dbTest("beside free slots, a limit that has less room than there are jobs is the reason", async (t) => {
  const { expect } = asking(t);
  const task = t.dueq.task({ name: "rated", rate_limit: { max: 3, per: "1h" } }, () => {});
  await task();
  await t.dueq.drain();
  // A worker that is alive, and between two claims.
  await t.sql("update dueq.workers set mode = 'work', stopped_at = null, expires_at = now() + interval '1h'");
  const [job] = await task.many([undefined, undefined]);
  await expect(job, "workers_busy", /slots free, so it should start/);
  await task();
  await expect(job, "rate_limit", /3 per 1h/);
});

dbTest("a worker that is stopping, or a drain that has used its max_jobs, counts as no worker", async (t) => {
  const { explain, expect } = asking(t);
  for (const mode of ["drain", "work"]) {
    const dueq = t.open();
    const end = gate();
    t.defer(end.open);
    const begun = gate();
    const slow = dueq.task({ name: mode }, () => (begun.open(), end.opened));
    await slow();
    const worker = mode === "work" ? await dueq.work({ concurrency: 5 }) : undefined;
    const draining = worker ? undefined : dueq.drain({ max_jobs: 1, concurrency: 5 });
    await begun.opened;
    const ended = draining ?? worker.stop();
    const second = await slow();
    await until(async () => /takes no more jobs/.test((await explain(second)).detail));
    await expect(second, "no_worker", worker ? /is stopping/ : /next drain/);
    end.open();
    await ended;
  }
});
