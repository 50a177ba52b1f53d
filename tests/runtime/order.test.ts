import assert from "node:assert/strict";
import fc from "fast-check";
import { dbTest, until } from "../support/harness.ts";

const HOUR = 3_600_000;
const hours = (n: number | null) => n === null ? null : new Date(Date.UTC(2020, 0, 1) + n * HOUR);

const job = fc.record({
  // "stranger" is unknown to the worker, and "keyed" has a limit that never binds: both change how the claim works.
  task: fc.constantFrom("a", "a", "b", "keyed", "stranger"),
  key: fc.integer({ min: 0, max: 40 }),
  priority: fc.constantFrom(0, 0, 0, 1, -1, 2147483647, -2147483647),
  expected: fc.option(fc.integer({ min: 0, max: 3 }), { freq: 2 }),
  due: fc.option(fc.integer({ min: 0, max: 3 }), { freq: 2 }),
  future: fc.constantFrom(false, false, false, true),
});
const kinds = fc.subarray(["b", "keyed", "stranger"]);

dbTest("one worker at concurrency 1 follows the order of a plain model", async ({ open }) => {
  let round = 0;
  const property = fc.asyncProperty(fc.array(job, { maxLength: 60, size: "max" }), kinds, async (all, allowed) => {
    const jobs = all.filter(({ task }) => task === "a" || allowed.includes(task)).map((job, index) => ({
      ...job,
      index,
    }));
    const [dueq, other] = [open(), open()];
    const queue = `round ${round++}`;
    const ran: number[] = [];
    const run = (index: number) => void ran.push(index);
    const tasks = {
      a: dueq.queue(queue).task({ name: "a" }, run),
      b: dueq.queue(queue).task({ name: "b" }, run),
      keyed: dueq.queue(queue).task({ name: "keyed", concurrency: 1 }, run),
      stranger: other.queue(queue).task({ name: "stranger" }, run),
    };
    for (const { task, index, key, priority, expected, due, future } of jobs) {
      const schedule_at = future ? "1h" : hours(due);
      await tasks[task](index, { key: `${key}`, priority, expected_at: hours(expected), schedule_at });
    }
    await dueq.drain({ concurrency: 1 });
    await Promise.all([dueq.close(), other.close()]);

    const last = (n: number | null) => n ?? 100;
    const model = jobs.filter(({ task, future }) => task !== "stranger" && !future).sort((x, y) =>
      y.priority - x.priority || last(x.expected) - last(y.expected) || last(x.due) - last(y.due) || x.index - y.index
    );
    assert.deepEqual(ran, model.map(({ index }) => index));
  });
  await fc.assert(property, { seed: 20261, numRuns: 12 });
});

dbTest("a job enqueued by a handler overtakes those that wait", async ({ dueq }) => {
  const ran: string[] = [];
  const task = dueq.task({ name: "note" }, async (name: string) => {
    if (ran.push(name) === 50) await task("urgent", { priority: 1 });
  });
  await task.many(Array.from({ length: 100 }, (_, n) => `${n}`));
  await dueq.drain({ concurrency: 1 });
  assert.equal(ran.indexOf("urgent"), 50);
});

dbTest("a retry keeps its id, priority and expected_at", async ({ dueq }) => {
  const job = await dueq.task({ name: "fail", retry_in: "1h" }, () => assert.fail())(undefined, {
    priority: 7,
    expected_at: "2h",
  });
  const before = (await job.info())!;
  await dueq.drain();
  const after = (await job.info())!;
  assert.deepEqual([after.state, after.priority, after.expected_at], ["scheduled", 7, before.expected_at]);
});

dbTest("relative times count from the enqueue, also late in a transaction", async ({ dueq }) => {
  const task = dueq.task({ name: "later" }, () => {});
  const [began, job] = await dueq.transaction(async (tx) => {
    const [{ now }] = await tx.query<{ now: Date }>("select now(), pg_sleep(0.05)");
    return [now, await task(undefined, { tx, schedule_at: "1h", expected_at: "2h" })] as const;
  });
  const { enqueued_at, schedule_at, expected_at } = (await job.info())!;
  assert.ok(+enqueued_at - +began >= 49);
  assert.deepEqual([+schedule_at! - +enqueued_at, +expected_at! - +enqueued_at], [HOUR, 2 * HOUR]);
});

dbTest("a deep queue starves no other", async ({ dueq }) => {
  const ran: string[] = [];
  for (const name of ["deep", "shallow"]) {
    const task = dueq.queue(name).task({ name }, () => void ran.push(name));
    await task.many(Array(name === "deep" ? 50 : 3), { priority: name === "deep" ? 9 : 0 });
  }
  await dueq.drain({ concurrency: 1 });
  assert.equal(ran.length, 53);
  assert.ok(ran.lastIndexOf("shallow") < 8, ran.join());
});

dbTest(
  "a job of an unknown task waits, unattempted and visible, for a worker that knows it",
  async ({ dueq, open }) => {
    const newer = open();
    const job = await newer.task({ name: "new" }, () => "done")();
    await dueq.task({ name: "old" }, () => {})();
    const { completed, more } = await dueq.drain();
    assert.deepEqual([completed, more], [1, false]);
    const [waiting] = await dueq.jobs({ state: "ready" });
    assert.deepEqual([waiting.id, waiting.attempt, waiting.started_at], [job.id, 0, null]);
    await newer.drain();
    assert.equal(await job.result(), "done");
  },
);

dbTest("tasks and queues may have any name", async ({ dueq }) => {
  const names = ["a b", "q\"'\\{},", "NULL", "__proto__", "ｚ", "😀", "é".repeat(255), "$1"];
  const tasks = names.flatMap((name) => [
    dueq.queue(name).task({ name }, () => name),
    dueq.task({ name: `${name.slice(0, 200)}.` }, () => name),
  ]);
  const jobs = await Promise.all(tasks.map((task) => task()));
  await dueq.drain();
  assert.deepEqual(await Promise.all(jobs.map((job) => job.result())), names.flatMap((name) => [name, name]));
});

dbTest("a new worker takes an urgent job whose lease has expired before any other", async ({ dueq, sql }) => {
  const seen = [];
  const task = dueq.task({ name: "note" }, (name: string) => void seen.push(name));
  await task.many(["a", "b"]);
  await task("urgent", { priority: 9 });
  await sql(
    "update dueq.jobs set state = 'running', token = 1, attempt = 1, wake_at = '2000-01-01' where priority = 9",
  );
  await dueq.work({ concurrency: 1 });
  await until(() => seen.length === 3);
  assert.deepEqual(seen, ["urgent", "a", "b"]);
});
