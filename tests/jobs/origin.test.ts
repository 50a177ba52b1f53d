// What a job records about where it came from.
import assert from "node:assert/strict";
import * as v from "valibot";
import { dbTest } from "../support/harness.ts";

dbTest("only a payload that passed its task's schema is marked as validated", async ({ dueq, sql }) => {
  const checked = dueq.task({ name: "checked", input: v.string() }, () => {});
  const unchecked = dueq.task({ name: "unchecked" }, (_: string) => {});
  await checked("plain");
  await checked("options", { priority: 1 });
  await checked("unique", { unique_key: "a" });
  await checked.many(["first", "second"]);
  await unchecked("no schema");
  await sql(`select dueq.enqueue('checked', '"sql"', unique_key => 'b')`);
  const validated = async () =>
    (await sql("select payload from dueq.jobs where validated order by id")).map((row) => row.payload);
  assert.deepEqual(await validated(), ["plain", "options", "unique", "first", "second"]);

  await sql(`select dueq.enqueue('checked', '"replaced by sql"', unique_key => 'a', on_duplicate => 'replace')`);
  await checked("replaced", { unique_key: "b", on_duplicate: "replace" });
  assert.deepEqual(await validated(), ["plain", "options", "first", "second", "replaced"]);
  assert.deepEqual(await sql("select id from dueq.jobs where enqueued_by is distinct from session_user::text"), []);
});

dbTest("the filter unique_key finds, cancels and retries jobs, sealed or not", async ({ open }) => {
  const dueq = open({ keys: [btoa("k".repeat(32))] });
  const plain = dueq.task({ name: "plain" }, (_: number) => {});
  const sealed = dueq.task({ name: "sealed", seal: "encrypt" }, (_: number) => {});
  const wanted = [await plain(1, { unique_key: "a" }), await sealed(2, { unique_key: "a" })].map((job) => job.id);
  await plain(3, { unique_key: "b" });
  await plain(4, { key: "a" });
  const ids = async (filter: object) => (await dueq.jobs({ unique_key: "a", ...filter })).map((job) => job.id);
  assert.deepEqual(await ids({}), wanted);
  assert.deepEqual(await ids({ task: "sealed" }), [wanted[1]]);
  assert.deepEqual(await ids({ order: "newest", limit: 1 }), [wanted[1]]);
  assert.equal(await dueq.cancel({ unique_key: "a" }), 2);
  assert.deepEqual(await ids({ state: "cancelled" }), wanted);
  assert.equal(await dueq.retry({ unique_key: "a", state: "cancelled" }), 2);
});
