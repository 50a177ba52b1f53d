// A list of jobs with unique keys is stored by one statement. It must end as the same calls would, made one by one.
import assert from "node:assert/strict";
import fc from "fast-check";
import { holdOpen } from "../support/faults.ts";
import { citus, dbTest, serverTest, until } from "../support/harness.ts";

const byFirst = { unique_key: ([key]) => key };

dbTest("many gives the same duplicates and payloads as single calls, whoever holds the keys", async ({ dueq }) => {
  const keys = fc.array(fc.constantFrom("a", "b", "c", "é", 'd"', "e"), { maxLength: 6 });
  const cases = fc.sample(fc.tuple(keys, keys, keys, fc.constantFrom("keep", "replace")), { seed: 7, numRuns: 12 });
  for (const [index, [held, taken, added, on_duplicate]] of cases.entries()) {
    const endings = [];
    for (const together of [true, false]) {
      const task = dueq.task({ name: `task ${index} ${together}`, ...byFirst }, (_: [string, unknown]) => {});
      for (const key of taken) await (await task([key, "taken"], { unique_for: "1h" })).cancel();
      for (const key of held) await task([key, "held"]);
      const inputs = added.map((key, n) => [key, n]);
      const jobs = together ? await task.many(inputs, { on_duplicate }) : [];
      if (!together) { for (const input of inputs) jobs.push(await task(input, { on_duplicate })); }
      const stored = await dueq.jobs({ task: `task ${index} ${together}`, state: "ready" });
      endings.push([
        await Promise.all(jobs.map(async (job) => [job.duplicate, (await job.info()).payload])),
        stored.map(({ payload }) => `${payload}`).sort(),
      ]);
    }
    assert.deepEqual(endings[0], endings[1], JSON.stringify(cases[index]));
  }
});

serverTest("lists that race for the same keys in opposite orders store each key once", async ({ dueq, open, sql }) => {
  await dueq.migrate();
  const tasks = [open(), open(), open()].map((each) => each.task({ name: "task", ...byFirst }, (_: [string]) => {}));
  for (let round = 0; round < 4; round++) {
    const inputs = Array.from({ length: 200 }, (_, n) => [`${round} ${n}`]);
    const [up, down] = await Promise.all(tasks.map((task, n) => task.many(n === 1 ? inputs.toReversed() : inputs)));
    assert.deepEqual(up.map(({ id }) => id), down.map(({ id }) => id).reverse());
  }
  assert.deepEqual(await sql("select count(*)::int from dueq.jobs"), [{ count: 800 }]);
});

serverTest("a list that waits for a holder has taken no higher key meanwhile", async (fixture) => {
  const task = fixture.dueq.task({ name: "task", ...byFirst }, (_: [string]) => {});
  const holder = await task(["a"]);
  const commit = await holdOpen(fixture, `select from dueq.jobs where id = ${holder.id} for update`);
  const waiting = fixture.dueq.transaction((tx) => task.many([["a"], ["b"]], { tx }));
  const lockWaits = "select from pg_locks where not granted and locktype = 'transactionid'";
  await until(async () => (await fixture.sql(lockWaits)).length > 0);
  const higher = await task(["b"]);
  await commit();
  assert.deepEqual((await waiting).map(({ id }) => id), [holder.id, higher.id]);
}, citus && "the locks are on other nodes");
