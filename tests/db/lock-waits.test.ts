// An application's open transaction holds up only the calls that need what it holds.
import assert from "node:assert/strict";
import { holdOpen } from "../support/faults.ts";
import { serverTest, until } from "../support/harness.ts";

const THIRTY = Array.from({ length: 30 }, (_, index) => index);

const WAITERS = {
  "enqueues of one unique key": (task) => THIRTY.map(() => task(0, { unique_key: "0" })),
  "enqueues of thirty unique keys": (task) => THIRTY.map((key) => task(0, { unique_key: `${key}` })),
  "lists with a unique key": (task) => THIRTY.map((key) => task.many([1, 2], { unique_key: `${key}` })),
  "cancels": (_, locked) => THIRTY.map(() => locked.cancel()),
};

for (const [what, start] of Object.entries(WAITERS)) {
  serverTest(`other jobs run while ${what} wait for a transaction`, async (fixture) => {
    const { dueq } = fixture;
    const task = dueq.task({ name: "held", schedule_at: "1h" }, () => {});
    const other = dueq.task({ name: "other" }, () => "done");
    const locked = await task(0);
    await dueq.work();
    const commit = await holdOpen(
      fixture,
      `select from dueq.jobs where queue = 'default' for update;
      select dueq.enqueue('held', unique_key => key::text, schedule_at => '2100-01-01') from generate_series(0, 29) key`,
    );
    let settled = 0;
    const waiting = Promise.all(start(task, locked).map((call) => call.finally(() => settled++)));
    assert.equal(await (await other()).result(), "done");
    assert.equal(await (await other(undefined, { unique_key: "free" })).result(), "done");
    assert.equal(settled, 0);
    await commit();
    await waiting;
    assert.equal((await dueq.jobs({ task: "held" })).length, 31);
  });
}

serverTest("a tick that waits for a unique key holds up no other schedule, and is not lost", async (fixture) => {
  const { dueq } = fixture;
  dueq.task({ name: "held", unique_key: () => "only" }, () => {});
  dueq.task({ name: "free" }, () => {});
  await dueq.schedule("held", { task: "held", at: "0s" });
  await dueq.schedule("free", { task: "free", at: "0s" });
  const commit = await holdOpen(fixture, "select dueq.enqueue('held', unique_key => 'only')");
  await dueq.work();
  await until(async () => (await dueq.jobs({ task: "free", state: "completed" })).length === 1);
  const lastTick = async () => (await dueq.schedules()).find(({ name }) => name === "held").last_at;
  assert.equal(await lastTick(), null);
  await commit();
  await until(lastTick);
});

serverTest("a watch that waits for its table does not keep the application from writing to it", async (fixture) => {
  const { dueq, sql, schema } = fixture;
  await sql("create table dueq.notes (id integer)");
  const commit = await holdOpen(fixture, "insert into dueq.notes values (1)");
  const watching = dueq.watch({ name: "notes", table: `${schema}.notes`, task: "note" });
  await until(async () =>
    (await sql(`select from pg_locks where relation = '${schema}.notes'::regclass and not granted`))[0]
  );
  await sql("insert into dueq.notes values (2)");
  await commit();
  await watching;
  await sql("insert into dueq.notes values (3)");
  assert.deepEqual((await dueq.jobs()).map((job) => job.payload.new), [{ id: 3 }]);
});
