// What "replace" and "keep" do to a holder that is about to run, runs, or has run.
import assert from "node:assert/strict";
import { story } from "../support/faults.ts";
import { dbTest, gate, serverTest, until } from "../support/harness.ts";

const REPLACING = { name: "write", unique_key: () => "row", on_duplicate: "replace", retry_in: "0s" };

for (const ending of ["throws", "snoozes"]) {
  dbTest(`a job that is replaced while it runs, and then ${ending}, does not run again`, async ({ dueq }) => {
    const runs = [];
    const write = dueq.task(REPLACING, async (value, job) => {
      runs.push(value);
      if (runs.length > 1) return;
      await write("new");
      if (ending === "snoozes") job.snooze("0s");
      throw new Error("late");
    });
    const old = await write("old");
    await dueq.drain();
    assert.deepEqual(runs, ["old", "new"]);
    const { state, errors } = await story(old);
    assert.deepEqual([state, errors], ["cancelled", ending === "throws" ? ["late"] : []]);
    assert.equal(await old.retry(), true);
    assert.equal((await dueq.drain()).completed, 1);
  });
}

for (const ending of ["nack", "release", "expiry"]) {
  dbTest(`a message that is replaced while it is held does not come again after ${ending}`, async ({ dueq, sql }) => {
    const queue = dueq.queue("rows");
    const options = { unique_key: "row", on_duplicate: "replace", retry_in: "0s" };
    const old = await queue.put("old", options);
    const held = await queue.get();
    await queue.put("new", options);
    if (ending === "expiry") await sql("update dueq.jobs set wake_at = '2000-01-01' where state = 'running'");
    else assert.equal(await held[ending](), true);
    assert.equal(await queue.size(), 1);
    assert.deepEqual((await queue.getMany(5)).map((message) => message.data), ["new"]);
    assert.equal((await old.info()).state, "cancelled");
  });
}

dbTest("a job with steps that waits for a retry is cancelled when it is replaced", async ({ dueq }) => {
  const write = dueq.task({ ...REPLACING, retry_in: "1h" }, async (_, job) => {
    await job.step("read", () => 1);
    throw new Error("again");
  });
  const old = await write("old");
  await dueq.drain();
  assert.equal((await write("new")).duplicate, false);
  assert.equal((await old.info()).state, "cancelled");
});

dbTest("replace takes the options that the call gives, keeps the others, and starts afresh", async ({ dueq, sql }) => {
  const write = dueq.task({ ...REPLACING, retry_in: "1h" }, () => Promise.reject(new Error("again")));
  const job = await write("old", { priority: 1, max_retries: 5, timeout: "1m", max_stalls: 7 });
  await dueq.drain();
  assert.equal((await write("new", { priority: 9, max_retries: 0, timeout: "2m" })).id, job.id);
  const stored = () =>
    sql("select priority, max_retries, timeout::text, max_stalls, attempt, retries, started_at, errors from dueq.jobs");
  const fresh = { attempt: 0, retries: 0, started_at: null, errors: null };
  assert.deepEqual(await stored(), [{ priority: 9, max_retries: 0, timeout: "00:02:00", max_stalls: 7, ...fresh }]);
  await write("newer");
  assert.equal((await stored())[0].priority, 9);
  await dueq.drain();
  assert.deepEqual(await story(job), { state: "failed", attempt: 1, stalls: 0, errors: ["again"] });
});

for (const limits of [{}, { ordered: true }]) {
  const kind = limits.ordered ? "an ordered" : "a waiting";
  serverTest(`${kind} holder does not start before the commit of a transaction that kept it`, async (fixture) => {
    const { dueq, open, sql, schema, defer } = fixture;
    await sql("create table dueq.account as select 1 as version");
    const seen = [];
    const define = (dueq) =>
      dueq.task({ name: "sync", unique_key: () => "account", ...limits }, async () => {
        seen.push((await sql("select version from dueq.account"))[0].version);
      });
    const sync = define(dueq);
    const worker = open();
    define(worker);
    const other = worker.task({ name: "other" }, () => {});
    const holder = await sync();
    const [kept, commit] = [gate(), gate()];
    const update = dueq.transaction(async (tx) => {
      await tx.query(`update ${schema}.account set version = 2`);
      kept.open(await sync(undefined, { tx }));
      await commit.opened;
    });
    defer(commit.open);
    assert.equal((await kept.opened).id, holder.id);
    assert.equal((await sync()).id, holder.id);
    await worker.work();
    await (await other()).result();
    commit.open();
    await update;
    await until(() => seen.length > 0);
    assert.deepEqual(seen, [2]);
  });
}

dbTest("calls with one key that are made together apply in their order", async ({ dueq }) => {
  const write = dueq.task(REPLACING, () => {});
  const jobs = await Promise.all(Array.from({ length: 20 }, (_, value) => write(value)));
  assert.deepEqual(jobs.map((job) => job.duplicate), [false, ...Array(19).fill(true)]);
  assert.deepEqual((await dueq.jobs()).map((job) => job.payload), [19]);
});
