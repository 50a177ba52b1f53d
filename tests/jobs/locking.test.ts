// Changes to jobs that others are changing too.
import assert from "node:assert/strict";
import { holdOpen } from "../support/faults.ts";
import { citus, dbTest, type Fixture, refusal, serverTest, until } from "../support/harness.ts";

const ON_SHARDS = "the locks are on the shards";

/** Resolves once a statement waits for a transaction that has locked a row of this test's jobs. */
function someoneWaits({ sql, schema }: Fixture) {
  return until(async () =>
    (await sql(`select from pg_locks where locktype = 'tuple' and relation = '${schema}.jobs'::regclass`))[0]
  );
}

/** Running jobs under the token 7: each root has the child root + 10, which has the child root + 20. */
async function plantTrees({ sql }: Fixture, roots: number[]) {
  const rows = roots.flatMap((root) => [`(${root}, null)`, `(${root + 10}, ${root})`, `(${root + 20}, ${root + 10})`]);
  await sql(
    `insert into dueq.jobs (id, parent_id, enqueued_at, priority, state, queue, task, token, wake_at, steps, size)
    select id, parent::bigint, now(), 0, 'running', 'q', 'task', 7, 'infinity', '[]', 0
    from (values ${rows}) planted (id, parent)`,
  );
}

const CHANGES = {
  complete: "dueq.complete('q', 7, '{21}', null, null)",
  fail: `dueq.fail('q', 21, 7, '{}', null, '{"final": true}')`,
  stall: `dueq.record_stall('q', 21, 7, '{}', '{"max_stalls": 1}')`,
  release: "dueq.release('q', 7, '{11,21}', null)",
  postpone: "dueq.postpone('q', 11, 7, null, '{21}')",
  cancel: "dueq.cancel(21)",
  retry: "dueq.retry(21)",
  erase: "dueq.erase_job(11)",
};

serverTest("every change to a descendant waits for the root before it locks anything", async (fixture) => {
  for (const [name, call] of Object.entries(CHANGES)) {
    await plantTrees(fixture, [1]);
    const commit = await holdOpen(fixture, "select from dueq.jobs where id = 1 for update");
    const change = fixture.sql(`select ${call}`);
    await someoneWaits(fixture);
    assert.equal((await fixture.sql("select from dueq.jobs for update skip locked")).length, 2, name);
    await commit();
    await change;
    await fixture.sql("delete from dueq.jobs");
  }
}, citus && ON_SHARDS);

serverTest("a batch of outcomes takes its roots in the order of their ids", async (fixture) => {
  await plantTrees(fixture, [1, 2]);
  const commit = await holdOpen(fixture, "select from dueq.jobs where id = 1 for update");
  const outcomes = [{ kind: "complete", ids: "{22}" }, { kind: "fail", id: 21, error: {} }]
    .map((outcome) => ({ ...outcome, queue: "q", token: 7 }));
  const recording = fixture.sql("select dueq.lock_roots_for($1::text::jsonb)", [JSON.stringify(outcomes)]);
  await someoneWaits(fixture);
  assert.equal((await fixture.sql("select from dueq.jobs for update skip locked")).length, 5);
  await commit();
  await recording;
}, citus && ON_SHARDS);

serverTest("a parent is cancelled while its children complete, and nothing deadlocks", async ({ dueq, sql, logs }) => {
  let onChild = () => {};
  const child = dueq.task({ name: "child" }, () => onChild());
  const parent = dueq.task(
    { name: "parent" },
    (_, job) => Promise.all(Array.from({ length: 300 }, (_, n) => job.call(`child ${n}`, child, n))),
  );
  await dueq.work({ concurrency: 50 });
  for (let round = 0; round < 5; round++) {
    let ran = 0;
    const underWay = new Promise<void>((resolve) => onChild = () => void (++ran === 20 + 40 * round && resolve()));
    const job = await parent();
    await underWay;
    // Unlike job.cancel(), this is not sent again after a deadlock.
    await sql("select dueq.cancel($1::text::bigint)", [job.id]);
    assert.deepEqual(await sql("select id from dueq.jobs where finished_at is null"), []);
  }
  assert.deepEqual(logs.filter((line) => /deadlock/.test(line)), []);
});

serverTest("a bulk change spares a job that stopped matching while it waited for it", async (fixture) => {
  const { dueq } = fixture;
  const [started, waiting] = await dueq.queue("q").putMany([1, 2]);
  const commit = await holdOpen(fixture, "select dueq.consume('q')");
  const cancelling = dueq.cancel({ state: "ready" });
  await until(async () => (await waiting.info()).state === "cancelled");
  await commit();
  assert.equal(await cancelling, 1);
  assert.equal((await started.info()).state, "running");
});

serverTest("a bulk change takes a locked job that still matches once it is free", async (fixture) => {
  const { dueq } = fixture;
  const [, free] = await dueq.queue("q").putMany([1, 2], { subject: "ada" });
  const commit = await holdOpen(fixture, "select from dueq.jobs where queue = 'q' order by id limit 1 for update");
  const erasing = dueq.erase({ subject: "ada" });
  await until(async () => await free.info() === null);
  await commit();
  assert.equal(await erasing, 2);
});

dbTest("cancel, retry and prune refuse a member that is undefined, and {} still means all", async ({ dueq }) => {
  await dueq.queue("q").putMany([1, 2]);
  const undefinedMember = refusal("invalid_option", /is undefined/);
  await assert.rejects(dueq.cancel({ key: undefined }), { ...undefinedMember, field: "key" });
  await assert.rejects(dueq.cancel({ queue: "q", unique_key: undefined }), undefinedMember);
  assert.equal(await dueq.cancel({}), 2);
  await assert.rejects(dueq.retry({ state: "cancelled", task: undefined }), undefinedMember);
  await assert.rejects(dueq.prune({ older_than: "0s", queue: undefined }), undefinedMember);
  assert.equal((await dueq.jobs({ state: "cancelled", key: undefined })).length, 2);
});
