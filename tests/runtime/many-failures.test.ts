// Failures of one claim are recorded together. Each job must still end as it would alone.
import assert from "node:assert/strict";
import { PermanentError } from "../../mod.ts";
import { holdOpen, story } from "../support/faults.ts";
import { citus, dbTest, gate, serverTest, until } from "../support/harness.ts";

const range = (count: number) => Array.from({ length: count }, (_, n) => n);

dbTest("jobs that throw together each get their own error, wait and end", async ({ dueq }) => {
  const task = dueq.task({ name: "throws", retry_in: "1h" }, (how: string) => {
    throw new (how === "permanent" ? PermanentError : Error)(`it's "${how}"`);
  });
  const jobs = {
    usual: await task("usual"),
    permanent: await task("permanent"),
    last: await task("last", { max_retries: 0 }),
    later: await task("later", { retry_in: ["5h", "6h"] }),
    soon: await task("soon", { retry_in: "0s", max_retries: 2 }),
    unkept: await task("unkept", { max_retries: 0, keep_failed: "0s" }),
    unique: await task("unique", { max_retries: 0, unique_key: "key" }),
  };
  const { retried, failed } = await dueq.drain({ concurrency: 20 });
  assert.deepEqual([retried, failed], [4, 5]);
  const seen = {};
  for (const [how, job] of Object.entries(jobs)) {
    const info = await job.info();
    const hours = info?.state === "scheduled" ? Math.round((+info.schedule_at - +info.started_at) / 3_600_000) : null;
    seen[how] = info && [info.state, hours, info.errors.map(({ attempt }) => attempt)];
    for (const { message, worker } of info?.errors ?? []) {
      assert.deepEqual([message, worker], [`it's "${how}"`, info.worker]);
    }
  }
  assert.deepEqual(seen, {
    usual: ["scheduled", 1, [1]],
    permanent: ["failed", null, [1]],
    last: ["failed", null, [1]],
    later: ["scheduled", 5, [1]],
    soon: ["failed", null, [1, 2, 3]],
    unkept: null,
    unique: ["failed", null, [1]],
  });
  assert.equal((await task("again", { unique_key: "key" })).duplicate, false);
});

dbTest("the retries of jobs that threw together are spread by jitter", async ({ dueq, sql }) => {
  await dueq.task({ name: "throws", retry_in: { base: "1000s" } }, (_: number) => assert.fail()).many(range(50));
  await dueq.drain({ concurrency: 50 });
  const rows = await sql(`select extract(epoch from wake_at - (errors -> 0 ->> 'at')::timestamptz)::float8 as wait
    from dueq.jobs where wake_at = schedule_at`);
  const waits = rows.map(({ wait }) => wait);
  assert.equal(waits.length, 50);
  assert.ok(Math.min(...waits) >= 750 && Math.max(...waits) <= 1000 && new Set(waits).size > 35, `${waits}`);
});

serverTest("a failure whose row is locked holds up no other of its claim", async (fixture) => {
  const throwing = gate();
  let started = 0;
  const jobs = await fixture.dueq.task({ name: "throws", max_retries: 0 }, async (_: number) => {
    started++;
    await throwing.opened;
    assert.fail();
  }).many(range(4));
  await fixture.dueq.work({ lease: "1h", poll: "1h" });
  await until(() => started === 4);
  const commit = await holdOpen(
    fixture,
    `select from dueq.jobs where queue = 'default' and id = ${jobs[1].id} for update`,
  );
  throwing.open();
  const states = async () => `${await Promise.all(jobs.map(async (job) => (await story(job)).state))}`;
  await until(async () => await states() === "failed,running,failed,failed");
  await commit();
  await until(async () => await states() === "failed,failed,failed,failed");
}, citus && "the wait for a lock has no limit there");

dbTest("a stored stack has the handler's frames, and not the worker's", async ({ dueq }) => {
  function chargeCard() {
    throw new Error("declined");
  }
  const job = await dueq.task({ name: "throws", max_retries: 0 }, () => void chargeCard())();
  await dueq.drain();
  const [{ stack }] = (await job.info()).errors;
  assert.match(stack, /declined\n.*chargeCard/);
  assert.doesNotMatch(stack, /runDueqJob|Slots|slots\.ts/);
});

dbTest("jobs of one claim that have been retried more and less often each take their own next wait", async (t) => {
  const options = { name: "throws", retry_in: ["1h", "2h", "3h"], max_retries: 3 };
  const jobs = await t.dueq.task(options, (_: number) => assert.fail()).many(range(8));
  // The first job's attempts suggest that it is on its last try, but they were handed back or stalled.
  await t.sql(`update dueq.jobs set attempt = 3, retries = (id - ${jobs[0].id}) % 4`);
  await t.dueq.drain({ concurrency: 20 });
  const hours = await t.sql(`select case when state = 'scheduled'
    then round(extract(epoch from wake_at - started_at) / 3600)::text else state end as next from dueq.jobs order by id`);
  assert.deepEqual(hours.map(({ next }) => next), ["1", "2", "3", "failed", "1", "2", "3", "failed"]);
});
