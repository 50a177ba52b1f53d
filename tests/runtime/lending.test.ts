// A handler that awaits a result lends its slot to what it waits for, and to nothing else.
import assert from "node:assert/strict";
import { CLEAN, ending } from "../support/faults.ts";
import { citus, dbTest, gate, serverTest, sleep, until } from "../support/harness.ts";

const WAIT = { timeout: "20s" } as const;

for (const where of ["another worker", "the same worker"]) {
  dbTest(`concurrency bounds handlers that await a job of ${where}`, async ({ dueq }) => {
    let [running, most] = [0, 0];
    const child = dueq.queue("children").task({ name: "child" }, () => sleep(10));
    const parent = dueq.task({ name: "parent" }, async (_: number) => {
      most = Math.max(most, ++running);
      await (await child()).result(WAIT);
      running--;
    });
    const jobs = await parent.many(Array(8).keys());
    if (where === "another worker") await dueq.work({ queues: ["children"], concurrency: 1 });
    await dueq.work({ concurrency: 2, ...(where === "another worker" && { queues: ["default"] }) });
    for (const job of jobs) assert.deepEqual(await ending(job), CLEAN);
    assert.equal(most, 2);
  });
}

dbTest("one slot serves an awaited job that awaits others, and their children", async ({ dueq }) => {
  const leaf = dueq.queue("leaves").task({ name: "leaf" }, (n: number) => n * 2);
  const flow = dueq.task({ name: "flow" }, (n: number, { call }) => call("leaf", leaf, n));
  const middle = dueq.task({ name: "middle" }, async () => {
    return await Promise.all((await flow.many([1, 2, 3])).map((job) => job.result(WAIT)));
  });
  const job = await dueq.task({ name: "top", max_retries: 0 }, async () => (await middle()).result(WAIT))();
  await dueq.drain({ concurrency: 1 });
  assert.deepEqual(await job.result(), [2, 4, 6]);
});

dbTest("a lent slot obeys a pause and the order of a key", async ({ dueq }) => {
  const ran: string[] = [];
  const child = dueq.queue("children").task({ name: "child", ordered: true }, (name: string) => void ran.push(name));
  await dueq.queue("children").pause();
  await child("unrelated", { key: "other" });
  await child.many(["first", "second"], { key: "k" });
  const awaited = await child("awaited", { key: "k" });
  const waiting = gate();
  const job = await dueq.task({ name: "parent" }, async () => {
    waiting.open();
    await awaited.result(WAIT);
    return [...ran];
  })();
  await dueq.work({ concurrency: 1 });
  await waiting.opened;
  await sleep(100);
  assert.deepEqual(ran, []);
  await dueq.queue("children").resume();
  assert.deepEqual(await job.result(WAIT), ["first", "second", "awaited"]);
});

dbTest("lent slots obey a task's concurrency and rate limit", async ({ dueq }) => {
  let [running, most, started] = [0, 0, 0];
  const limits = { concurrency: 1, rate_limit: { max: 3, per: "1h" } } as const;
  const child = dueq.task({ name: "child", ...limits }, async () => {
    started++;
    most = Math.max(most, ++running);
    await sleep(10);
    running--;
  });
  await dueq.task({ name: "parent" }, async (_: number) => (await child()).result(WAIT)).many(Array(4).keys());
  await dueq.work({ concurrency: 4 });
  await until(async () => (await dueq.jobs({ task: "parent", state: "completed" })).length >= 3);
  await sleep(100);
  assert.deepEqual([most, started], [1, 3]);
});

dbTest("a drain runs awaited jobs past max_jobs, and starts no others", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, () => 1);
  await dueq.task({ name: "parent" }, async (_: number) => (await child()).result(WAIT)).many(Array(6).keys());
  const { completed, released, more } = await dueq.drain({ max_jobs: 3, budget: "30s" });
  assert.deepEqual({ completed, released, more }, { completed: 6, released: 0, more: true });
});

for (const [transactional, concurrency] of [[false, 22], [true, 22], [true, 60]] as const) {
  const kind = transactional ? "transactional" : "plain";
  serverTest(`handlers that hold every connection get a ${kind} job's result, at ${concurrency}`, async ({ dueq }) => {
    const full = gate();
    let begun = 0;
    const child = dueq.task({ name: "child", transactional }, () => 1);
    const parent = dueq.task({ name: "parent", transactional: true, max_retries: 0 }, async (_: number) => {
      if (++begun === 20) full.open();
      await full.opened;
      return (await child()).result(WAIT);
    });
    await parent.many(Array(24).keys());
    const { completed, failed } = await dueq.drain({ concurrency });
    assert.deepEqual([completed, failed], [48, 0]);
  }, citus && "needs more connections than the cluster has");
}
