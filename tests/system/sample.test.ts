// Every later version must open and run what the first one stored.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { defineSampleTasks, EVERY_TAG, SAMPLE_FILE, SAMPLE_KEY } from "../../scripts/snapshots/sample.ts";
import { engineOf } from "../../src/client.ts";
import { tables } from "../../src/store/schema/migrations/001.ts";
import { type Fixture, serverTest } from "../support/harness.ts";

const sample = readFileSync(SAMPLE_FILE, "utf8").trim().split("\n").map((line) => JSON.parse(line));

/** Installs the first migration alone and loads the rows. The Dueq then upgrades the schema as it would a user's. */
async function restore({ open, schema }: Fixture) {
  const dueq = open({ keys: [SAMPLE_KEY] });
  await (await engineOf(dueq).store.connection()).transaction(async (tx) => {
    await tx.query(`create schema ${schema}; ${tables.replaceAll("@schema@", schema)}`);
    await tx.query(`insert into ${schema}.migrations values (1)`);
    for (const { table, row } of sample) {
      const columns = Object.keys(row).map((column) => `"${column}"`);
      await tx.query(
        `insert into ${schema}.${table} (${columns})
        select ${columns} from jsonb_populate_record(null::${schema}.${table}, $1::text::jsonb)`,
        [JSON.stringify(row)],
      );
    }
    await tx.query(`select setval('${schema}.job_ids', 1000)`);
  });
  const acts: unknown[] = [];
  const tasks = defineSampleTasks(dueq, (what) => (acts.push(what), what));
  const find = async (payload: string) => (await dueq.jobs()).find((job) => job.payload === payload)!;
  return { dueq, tasks, acts, find };
}

serverTest("the stored sample opens whole", async (fixture) => {
  const { dueq, tasks, find } = await restore(fixture);
  const jobs = await dueq.jobs();
  const byState = Object.entries(Object.groupBy(jobs, ({ state }) => state))
    .map(([state, jobs]) => [state, jobs.map(({ payload }) => typeof payload === "string" ? payload : "tags").sort()]);
  assert.deepEqual(Object.fromEntries(byState), {
    scheduled: ["asleep", "late child", "parent", "retrying", "scheduled", "secret asleep"],
    ready: ["held", "past the limit", "ready", "secret message", "secret ready", "signed ready", "waiting"],
    running: ["leased", "running"],
    completed: ["acknowledged", "done child", "secret done", "tags", "within the limit"],
    failed: ["failed", "secret failed"],
    cancelled: ["cancelled"],
  });
  const tagged = jobs.find(({ payload }) => typeof payload === "object")!;
  assert.deepEqual([tagged.payload, await dueq.job(tagged.id).result()], [EVERY_TAG, EVERY_TAG]);
  for (const what of ["failed", "secret failed"]) assert.equal((await find(what)).errors[0].message, `It ${what}.`);
  for (const what of ["asleep", "secret asleep"]) assert.deepEqual((await find(what)).progress, { done: 1 });
  assert.deepEqual([(await find("secret done")).result, (await find("acknowledged")).result], ["secret done", "read"]);
  assert.deepEqual((await dueq.schedules()).map(({ name }) => name), ["command", "interval", "once", "task:cron"]);
  for (const task of [tasks.plain, tasks.secret]) assert.ok((await task("again", { unique_key: "one" })).duplicate);
  assert.equal(await dueq.erase({ subject: "ada" }), 1);
});

serverTest("the stored sample runs to its end, and repeats no step", async (fixture) => {
  const { dueq, acts, find } = await restore(fixture);
  assert.equal((await dueq.drain({ run_sql: true })).failed, 0);
  assert.deepEqual(acts.splice(0).sort(), [
    ...["asleep", "cron tick", "interval tick", "late child", "past the limit", "ready", "retrying", "running"],
    ...["scheduled", "secret asleep", "secret ready", "secret tick", "signed ready"],
  ]);
  assert.deepEqual((await find("parent")).result, ["done child", "late child"]);
  for (const what of ["asleep", "secret asleep"]) assert.deepEqual((await find(what)).result, [`${what} step`, what]);
  assert.deepEqual((await dueq.jobs({ task: "dueq.sql" })).map(({ state }) => state), ["completed"]);

  await dueq.queue("paused").resume();
  assert.equal(await dueq.retry({ state: "failed" }), 2);
  await dueq.drain();
  assert.deepEqual(acts.sort(), ["failed", "held", "secret failed"]);

  for (const name of ["inbox", "vault"]) {
    for await (const { data } of dueq.queue(name).messages({ until_empty: true })) acts.push(data);
  }
  assert.deepEqual(acts.slice(3), ["leased", "waiting", "secret message"]);
  const left = (await dueq.jobs()).filter(({ state }) => state !== "completed");
  assert.deepEqual(left.map(({ payload }) => payload), ["cancelled"]);
});
