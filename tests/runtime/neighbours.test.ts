// What one job, deploy or database does must not cost another.
import assert from "node:assert/strict";
import postgres from "postgres";
import { engineOf } from "../../src/client.ts";
import { CLEAN, ending } from "../support/faults.ts";
import { citus, dbTest, gate, serverTest, until, url } from "../support/harness.ts";

serverTest("a task with a lease starts although another Dueq's database hangs", async ({ dueq, open, defer }) => {
  const other = open();
  other.queue("other").task({ name: "other" }, () => {});
  await other.work();
  const answers = gate();
  defer(answers.open);
  const database = await engineOf(other).store.connection();
  const value = database.value.bind(database);
  database.value = (...args) => answers.opened.then(() => value(...args));
  const job = await dueq.task({ name: "job", lease: "1m" }, () => 1)();
  await dueq.work();
  assert.equal(await job.result({ timeout: "20s" }), 1);
});

serverTest("a serializable job completes during another's slow commit", async ({ dueq, schema, defer }) => {
  const job = await dueq.task({ name: "job", transactional: true, timeout: "800ms" }, async (_: void, { tx }) => {
    await tx.query("set transaction isolation level serializable");
  })();
  const [locked, committed] = [gate(), gate()];
  const slow = dueq.transaction(async (tx) => {
    await tx.query(`select ${schema}.lock_completions()`);
    locked.open();
    await committed.opened;
  });
  defer(() => slow);
  defer(committed.open);
  await locked.opened;
  await dueq.drain();
  assert.deepEqual(await ending(job), CLEAN);
}, citus && "Citus has no serializable transactions across nodes");

dbTest("a renamed cron task catches up the tick between the deploys", async ({ dueq: old, open, sql }) => {
  const cron = "0 0 1 1 *";
  old.task({ name: "old", cron }, () => {});
  await old.drain();
  await sql("update dueq.schedules set next_at = '2020-01-01T00:00Z'");
  const fresh = open();
  fresh.task({ name: "new", cron, formerly: [{ name: "old" }] }, () => {});
  assert.equal((await fresh.drain()).completed, 1);
  assert.deepEqual((await fresh.schedules()).map(({ name }) => name), ["task:new"]);
  assert.equal((await fresh.drain()).completed, 0);
});

dbTest("a renamed cron task makes one job a tick while both deploys run", async ({ dueq: old, open, sql }) => {
  const cron = "0 0 1 1 *";
  old.task({ name: "old", cron }, () => {});
  const worker = await old.work({ poll: "1h" });
  await until(async () => (await sql("select from dueq.schedules where next_at is not null")).length === 1);
  const fresh = open();
  fresh.task({ name: "new", cron, formerly: [{ name: "old" }] }, () => {});
  await fresh.drain();
  await sql("update dueq.schedules set next_at = '2020-01-01T00:00Z'");
  await fresh.drain();
  await old.drain();
  assert.equal((await fresh.jobs()).length, 1);
  await worker.stop();
  await fresh.drain();
  assert.equal((await fresh.jobs()).length, 1);
  assert.deepEqual((await fresh.schedules()).map(({ name }) => name), ["task:new"]);
});

serverTest("an enqueue in a transaction holds back the retry of a job with steps", async ({ dueq }) => {
  const task = dueq.task({ name: "job", retry_in: "1h" }, async (_: number, { step, attempt }) => {
    await step("first", () => 1);
    if (attempt === 1) throw new Error("once");
  });
  const job = await task(1, { unique_key: "k" });
  await dueq.drain();
  await job.retry();
  await dueq.transaction(async (tx) => {
    assert.ok((await task(1, { unique_key: "k", tx })).duplicate);
    assert.equal((await dueq.drain()).completed, 0);
  });
  assert.equal((await dueq.drain()).completed, 1);
});

serverTest("work warns of a transactional task on a borrowed pool of one", async ({ open, defer, logs }) => {
  for (const max of [2, 1]) {
    const sql = postgres(url, { max, onnotice() {} });
    defer(() => sql.end());
    const dueq = open({ sql });
    dueq.task({ name: "job", transactional: true }, () => {});
    await (await dueq.work()).stop();
    assert.equal(logs.some((line) => /^warn: .*max: 1/.test(line)), max === 1);
  }
});
