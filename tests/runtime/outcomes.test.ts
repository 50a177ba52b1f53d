import assert from "node:assert/strict";
import { behindProxy, CLEAN, ending, holdOpen, story } from "../support/faults.ts";
import { citus, dbTest, gate, refusal, serverTest, until } from "../support/harness.ts";

/** Leases never expire and polls never come, so only the worker's own retry can mend anything. */
const UNAIDED = { lease: "1h", poll: "1h" };

for (const mishap of ["drop", "lose answer"] as const) {
  serverTest(`a completion is recorded once after "${mishap}"`, async (fixture) => {
    const { proxy, dueq } = await behindProxy(fixture);
    let runs = 0;
    const job = await dueq.task({ name: "once" }, () => ++runs)();
    const struck = proxy.ambush(/"kind":"complete"/, mishap);
    await dueq.drain(UNAIDED);
    await struck;
    assert.deepEqual([await story(job), await job.result(), runs], [CLEAN, 1, 1]);
  });

  serverTest(`a failure costs one retry after "${mishap}"`, async (fixture) => {
    const { proxy, dueq } = await behindProxy(fixture);
    const task = dueq.task({ name: "flaky", max_retries: 1, retry_in: "0s" }, (_: void, { attempt }) => {
      if (attempt === 1) throw new Error("once");
    });
    const job = await task();
    const struck = proxy.ambush(/"kind":"fail_many"/, mishap);
    await dueq.work(UNAIDED);
    await struck;
    assert.deepEqual(await ending(fixture.dueq.job(job.id)), { ...CLEAN, attempt: 2, errors: ["once"] });
  });

  serverTest(`a transactional effect happens once after "${mishap}" at the commit`, async (fixture) => {
    const { proxy, dueq } = await behindProxy(fixture);
    const task = dueq.task(
      { name: "pay", transactional: true, retry_in: "0s" },
      async (_: void, { tx }) => void await tx.query(`insert into ${fixture.schema}.effects default values`),
    );
    const job = await task();
    await fixture.sql("create table dueq.effects ()");
    const struck = proxy.ambush(/commit\0/, mishap);
    await dueq.drain(UNAIDED);
    await struck;
    const { state, attempt } = await story(job);
    assert.deepEqual([state, attempt], ["completed", mishap === "drop" ? 2 : 1]);
    assert.equal((await fixture.sql("select from dueq.effects")).length, 1);
  });
}

serverTest("the jobs of a claim whose answer was lost come back at no cost", async (fixture) => {
  const { proxy, dueq } = await behindProxy(fixture);
  const jobs = await dueq.task({ name: "claimed" }, (_: number) => {}).many([1, 2, 3]);
  const struck = proxy.ambush(/\.record_and_claim\(/, "lose answer");
  await dueq.work(UNAIDED);
  await struck;
  for (const { id } of jobs) assert.deepEqual(await ending(fixture.dueq.job(id)), CLEAN);
});

serverTest("an outcome whose row is locked waits, and holds up no other", async (fixture) => {
  const { dueq } = fixture;
  const finish = gate();
  let started = 0;
  const task = dueq.task({ name: "held" }, (_: number) => (started++, finish.opened));
  const [locked, free] = await task.many([1, 2]);
  await dueq.work(UNAIDED);
  await until(() => started === 2);
  const commit = await holdOpen(
    fixture,
    `select from dueq.jobs where queue = 'default' and id = ${locked.id} for update`,
  );
  finish.open();
  assert.deepEqual([await ending(free), await ending(await task(3))], [CLEAN, CLEAN]);
  assert.equal((await story(locked)).state, "running");
  await commit();
  assert.deepEqual(await ending(locked), CLEAN);
}, citus && "Citus does not pass lock_timeout on to its worker nodes");

dbTest("what cannot be stored fails its own job, bounded, and spares the batch", async ({ dueq, sql }) => {
  const cycle: Record<string, unknown> = {};
  cycle.self = cycle;
  const revoked = Proxy.revocable({}, {});
  revoked.revoke();
  const thrown = [
    undefined,
    Symbol("x"),
    1n,
    cycle,
    revoked.proxy,
    new Error("\0\ud800".repeat(1e6)),
    Object.create(null),
  ];
  const returned = [() => {}, cycle, new WeakMap(), "x".repeat(2 ** 21)];
  const task = dueq.task({ name: "odd", max_retries: 0 }, ([how, index]: [string, number]) => {
    if (how === "throw") throw thrown[index];
    return how === "return" ? returned[index] : "\0\ud800";
  });
  const inputs = (how: string, list: unknown[]) => list.map((_, index): [string, number] => [how, index]);
  const [good] = await task.many([["good", 0], ...inputs("throw", thrown), ...inputs("return", returned)]);
  const { completed, failed } = await dueq.drain({ concurrency: 20 });
  assert.deepEqual([completed, failed, await good.result()], [1, thrown.length + returned.length, "\0\ud800"]);
  const [{ max }] = await sql("select max(octet_length(errors::text)) from dueq.jobs");
  assert.ok(max < 17_000, `an error took ${max} bytes`);
});

dbTest("a result that the database refuses for ever fails its job alone", async ({ dueq, sql }) => {
  const jobs = await dueq.task({ name: "echo" }, (n: number) => n).many([1, 0, 2]);
  await sql("alter table dueq.jobs add check (1 / result::integer >= 0)");
  await dueq.drain();
  const refused = { ...CLEAN, state: "failed", errors: ["database_error"] };
  assert.deepEqual(await Promise.all(jobs.map(story)), [CLEAN, refused, CLEAN]);
}, citus && "changes the jobs table");

serverTest("a drain that cannot record an outcome says so, and the job runs again", async (fixture) => {
  const { proxy, dueq } = await behindProxy(fixture);
  const { id } = await dueq.task({ name: "cut" }, () => proxy.down())();
  await assert.rejects(dueq.drain({ lease: "500ms" }), refusal("database_unreachable"));
  fixture.dueq.task({ name: "cut" }, () => {});
  await fixture.dueq.work({ poll: "20ms" });
  assert.deepEqual(await ending(fixture.dueq.job(id)), { ...CLEAN, attempt: 2, stalls: 1, errors: ["lease_lost"] });
});

serverTest("a job whose transaction cannot begin says so, and runs later at no cost", async (fixture) => {
  const { proxy, dueq } = await behindProxy(fixture);
  await dueq.migrate();
  const job = await dueq.task({ name: "pay", transactional: true }, () => {})();
  void proxy.ambush(/begin\0/, "drop");
  await dueq.work();
  assert.deepEqual(await ending(job), CLEAN);
  assert.match(fixture.logs.join("\n"), /warn: Task "pay": its transaction could not begin/);
});
