import assert from "node:assert/strict";
import { allFinished, dbTest, gate, serverTest, until } from "../support/harness.ts";

const byFirst = { unique_key: ([key]) => key };

dbTest("keep gives the unfinished job that holds the key, in any state", async ({ dueq }) => {
  const seen = [];
  const task = dueq.task({ name: "task", ...byFirst, retry_in: "1h" }, async (_, { attempt }) => {
    seen.push(await task(["a", "running"]));
    if (attempt === 1) throw new Error("again");
  });
  const first = await task(["a", "first"]);
  seen.push(await task(["a", "ready"]));
  await dueq.drain();
  seen.push(await task(["a", "scheduled"]));
  await first.retry();
  await dueq.drain();
  assert.deepEqual(seen.map(({ id, duplicate }) => [id, duplicate]), Array(4).fill([first.id, true]));
  assert.deepEqual((await first.info()).payload, ["a", "first"]);
  assert.deepEqual([first.duplicate, (await task(["a", "later"])).duplicate], [false, false]);
});

dbTest("a unique key belongs to its queue and task", async ({ dueq }) => {
  const options = { unique_key: "same" };
  const jobs = [
    await dueq.task({ name: "one" }, () => {})(null, options),
    await dueq.task({ name: "two" }, () => {})(null, options),
    await dueq.queue("default").put(null, options),
    await dueq.queue("other").put(null, options),
  ];
  assert.deepEqual(jobs.map((job) => job.duplicate), [false, false, false, false]);
});

dbTest("replace overwrites a waiting job's payload and times", async ({ dueq }) => {
  const ran = [];
  const task = dueq.task({ name: "task", ...byFirst, on_duplicate: "replace" }, (input) => ran.push(input));
  const first = await task(["a", 1]);
  const [schedule_at, expected_at] = [new Date("2100-01-01Z"), new Date("2100-01-02Z")];
  const second = await task(["a", 2], { schedule_at, expected_at });
  await dueq.drain();
  const info = await first.info();
  assert.deepEqual([second.id, second.duplicate, ran], [first.id, true, []]);
  assert.deepEqual([info.payload, info.schedule_at, info.expected_at], [["a", 2], schedule_at, expected_at]);
  await task(["a", 3]);
  await dueq.drain();
  assert.deepEqual(ran, [["a", 3]]);
});

dbTest("replace makes a new job beside one that runs or sleeps, and neither collides later", async ({ dueq }) => {
  const ran = [];
  const task = dueq.task({ name: "task", ...byFirst, on_duplicate: "replace", retry_in: "0s" }, async ([, n], job) => {
    ran.push(n);
    if (n === 2) await job.sleep("nap", "1h");
    if (n !== 1 || job.attempt > 1) return;
    await task(["a", 2]);
    throw new Error("again");
  });
  await task(["a", 1]);
  await dueq.drain({ concurrency: 1 });
  assert.equal((await task(["a", 3])).duplicate, false);
  await dueq.drain();
  assert.deepEqual(ran.sort(), [1, 2, 3]);
});

dbTest("a retried job takes its key back, unless a newer job holds it", async ({ dueq }) => {
  const task = dueq.task({ name: "task", ...byFirst }, () => {});
  const old = await task(["a"]);
  await old.cancel();
  await old.retry();
  assert.equal((await task(["a"])).id, old.id);
  await old.cancel();
  const newer = await task(["a"]);
  assert.equal(await old.retry(), true);
  assert.equal((await task(["a"])).id, newer.id);
  assert.equal((await dueq.drain()).completed, 2);
});

for (const [on_duplicate, kept] of Object.entries({ keep: ["b0", "c1", "a3"], replace: ["b2", "c4", "a3"] })) {
  dbTest(`many applies ${on_duplicate} within the list and against stored jobs`, async ({ dueq }) => {
    const task = dueq.task({ name: "task", ...byFirst, on_duplicate }, () => {});
    const held = await task("b0");
    const jobs = await task.many(["c1", "b2", "a3", "c4"]);
    assert.deepEqual(jobs.map((job) => job.duplicate), [false, true, false, true]);
    assert.deepEqual([jobs[1].id, jobs[3].id], [held.id, jobs[0].id]);
    assert.deepEqual((await dueq.jobs()).map((job) => job.payload), kept);
  });
}

serverTest("a producer waits for the transaction that holds its key, and takes it on a rollback", async ({ dueq }) => {
  const task = dueq.task({ name: "task", ...byFirst }, () => {});
  const [inserted, end] = [gate(), gate()];
  const rolledBack = assert.rejects(dueq.transaction(async (tx) => {
    inserted.open(await task(["a", 1], { tx }));
    throw await end.opened;
  }));
  await inserted.opened;
  const waiting = task(["a", 2]);
  await task(["b", 3]);
  end.open(new Error("undo"));
  await rolledBack;
  assert.deepEqual((await (await waiting).info()).payload, ["a", 2]);
});

serverTest("producers race on a few keys while workers drain them", async ({ dueq, open, logs }) => {
  await dueq.migrate();
  const keys = ["a", "b", "c"];
  const lastStart = {};
  const lastReplace = {};
  let tick = 0;
  const tasks = await Promise.all([0, 1, 2].map(async () => {
    const dueq = open();
    const task = dueq.task({ name: "task", ...byFirst, retry_in: "0s", keep: "0s" }, ([key], { attempt }) => {
      lastStart[key] = ++tick;
      if (attempt === 1 && tick % 5 === 0) throw new Error("again");
    });
    await dueq.work({ concurrency: 2 });
    return task;
  }));
  await Promise.all([...tasks, ...tasks].map(async (task, producer) => {
    for (let round = 0; round < 25; round++) {
      const own = round % 4 === 0 ? (producer % 2 ? keys : keys.toReversed()) : [keys[(round + producer) % 3]];
      const on_duplicate = round % 3 === 1 ? "keep" : "replace";
      for (const key of on_duplicate === "replace" ? own : []) lastReplace[key] = ++tick;
      const jobs = await task.many(own.map((key) => [key]), { on_duplicate });
      assert.ok(jobs.length === own.length && jobs.every(({ id }) => /^\d+$/.test(id)));
    }
  }));
  await until(() => allFinished(dueq));
  for (const key of keys) assert.ok(lastStart[key] > lastReplace[key], key);
  assert.deepEqual(logs.filter((line) => line.startsWith("error")), []);
});
