import assert from "node:assert/strict";
import * as current from "../../../mod.ts";
import { firstRelease } from "../../../scripts/releases.ts";
import { citus, serverTest, until, url } from "../../support/harness.ts";
import { start } from "../../support/process.ts";
import { untouched } from "./support.ts";

// An open transaction holds the upgrade at each of its steps in turn.
for (const step of ["its tables", "its functions", "an index"]) {
  serverTest(`an upgrade that is killed at ${step} finishes at the next start`, async (fixture) => {
    const { schema, sql, session, open, install } = untouched(fixture);
    const old = await install(await firstRelease());
    const enqueue = old.task({ name: "task" }, () => {});
    await enqueue(1, { unique_key: "one" });
    const blocker = await session.reserve();
    fixture.defer(() => blocker.release());
    const block = {
      "its tables": `lock table ${schema}.jobs in access share mode`,
      "its functions": `comment on view ${schema}.stats is 'locked'`,
      "an index": "set transaction isolation level repeatable read; select 1",
    }[step];
    await blocker.unsafe(`begin; ${block}`);
    const upgrade = start(["bun", "src/cli/bin.ts", "migrate", "--no-tasks", "--schema", schema], {
      env: { DATABASE_URL: `${url}?application_name=${schema}` },
    });
    fixture.defer(upgrade.kill);
    const backends = `from pg_stat_activity where application_name = '${schema}'`;
    const awaited = step === "an index" ? "virtualxid" : "relation";
    await until(async () => (await sql(`select ${backends} and wait_event = '${awaited}'`)).length);
    await upgrade.kill();
    await sql(`select pg_terminate_backend(pid, 10000) ${backends}`);
    await blocker.unsafe("rollback");
    const state = () => sql("select to_json(migrations) as row from dueq.migrations order by version desc limit 1");
    const [{ row }] = await state();
    const reached = { "its tables": [1, undefined], "its functions": [2, null], "an index": [2, 2] }[step];
    assert.deepEqual([row.version, row.revision, row.indexed ?? false], [...reached, false]);
    await enqueue(2);
    if (row.revision !== 2) {
      // Until its functions are replaced, 0.1.0 works as before, also by lanes.
      await old.queue("limited").task({ name: "limited", concurrency: 1 }, () => {})();
      assert.equal((await old.drain({ queues: ["limited"] })).completed, 1);
    }

    const dueqs = [open(current), open(current), open(current)];
    for (const dueq of dueqs) dueq.task({ name: "task" }, () => {});
    const reports = await Promise.all(dueqs.map((dueq) => dueq.drain()));
    assert.equal(reports.reduce((sum, { completed }) => sum + completed, 0), 2);
    await until(async () => (await state())[0].row.indexed, 100_000);
    assert.deepEqual(
      await sql(`select from pg_index where indrelid = '${schema}.jobs'::regclass and not indisvalid`),
      [],
    );
  }, citus && "it looks inside one server");
}
