import assert from "node:assert/strict";
import { dbTest, refusal, serverTest } from "../support/harness.ts";
import { login } from "../support/roles.ts";

serverTest("a number that is huge when printed truncates the change, whoever writes it", async (fixture) => {
  const { dueq, sql, schema } = fixture;
  const writer = await login(fixture);
  await sql(`create table dueq.notes (body jsonb);
    grant usage on schema ${schema} to ${writer.name}; grant insert on dueq.notes to ${writer.name}`);
  await dueq.watch({ name: "notes", table: `${schema}.notes`, task: "note" });
  for (const write of [writer.sql, sql]) {
    await write(`insert into dueq.notes values ('{"n": 1e100000}'), ('{"n": 1e20}')`);
  }
  const changes = (await dueq.jobs()).map(({ payload }) => [payload.truncated, payload.new]);
  assert.deepEqual(changes, Array(2).fill([[true, null], [undefined, { body: { n: 1e20 } }]]).flat());
});

dbTest("a watch's jobs have their task's priority and times", async ({ dueq, sql, schema }) => {
  const expected_at = new Date("2100-01-01Z");
  dueq.task({ name: "note", priority: 5, schedule_at: "1h500ms", expected_at }, () => {});
  await sql("create table dueq.notes (id integer)");
  await dueq.watch({ name: "notes", table: `${schema}.notes`, task: "note" });
  await sql("insert into dueq.notes values (1)");
  const [job] = await dueq.jobs();
  assert.deepEqual(
    [job.state, job.priority, job.schedule_at - job.enqueued_at, job.expected_at],
    ["scheduled", 5, 3_600_500, expected_at],
  );
});

dbTest("a watch refuses what its trigger could not apply", async ({ dueq, sql, schema }) => {
  await sql("create table dueq.notes (id integer)");
  for (const option of ["key", "unique_key", "subject"]) {
    dueq.task({ name: option, [option]: () => "a" }, () => {});
    await assert.rejects(
      dueq.watch({ name: "notes", table: `${schema}.notes`, task: option }),
      refusal("unsupported", new RegExp(`derives ${option} from its input`)),
    );
  }
  for (const options of ['{"priority": 9999999999}', '{"schedule_at": "2020-13-01 00:00Z"}', '{"key": "a"}', "[]"]) {
    const call = `select dueq.watch('notes', '${schema}.notes', task => 'note', options => '${options}')`;
    await assert.rejects(sql(call), /priority|out of range|JSON object/);
  }
  assert.equal(await dueq.unwatch("notes"), false);
});
