// Logical replication brings a table's rows, and leaves its sequence where it was.
import assert from "node:assert/strict";
import { examine } from "../../src/cli/doctor.ts";
import { engineOf } from "../../src/client.ts";
import { dbTest, serverTest } from "../support/harness.ts";
import { login } from "../support/roles.ts";

const PRODUCERS = {
  "a plain job": (dueq) => dueq.task({ name: "job" }, () => {})(),
  "a unique job": (dueq) => dueq.queue("default").put(0, { unique_key: "a" }),
  "a list in another queue": async (dueq) => (await dueq.queue("other").putMany([0, 0]))[0],
};

for (const [what, enqueue] of Object.entries(PRODUCERS)) {
  dbTest(`${what} gets a new id when the sequence is set back under its connection`, async ({ dueq, sql }) => {
    await dueq.queue("default").putMany([1, 2, 3, 4, 5]);
    await sql("alter sequence dueq.job_ids restart");
    assert.ok(Number((await enqueue(dueq)).id) > 5);
  });

  serverTest(`${what} from a producer's new connection mends a sequence that is behind`, async (fixture) => {
    await fixture.dueq.queue("default").putMany([1, 2, 3, 4, 5]);
    await fixture.sql("select setval('" + fixture.schema + ".job_ids', 2)");
    assert.ok(Number((await enqueue((await login(fixture, "producer")).dueq)).id) > 5);
  });
}

dbTest("a unique job whose id was taken behind the sequence's back gets another", async ({ dueq, sql }) => {
  const queue = dueq.queue("default");
  await queue.put(1);
  await sql("update dueq.jobs set id = id + 1");
  assert.ok(Number((await queue.put(2, { unique_key: "a" })).id) > 2);
});

dbTest("doctor notices a sequence that is behind, and its remedy works", async ({ dueq, sql }) => {
  const finding = async () => (await examine(engineOf(dueq), 60_000)).find(({ check }) => check === "ids");
  await dueq.migrate();
  assert.equal((await finding()).status, "ok");
  await dueq.queue("default").put(1);
  assert.equal((await finding()).status, "ok");
  await sql("alter sequence dueq.job_ids restart");
  const { status, remedy } = await finding();
  assert.equal(status, "problem");
  await sql(remedy.split("run: ")[1]);
  assert.equal((await finding()).status, "ok");
});
