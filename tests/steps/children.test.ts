import assert from "node:assert/strict";
import postgres from "postgres";
import * as v from "valibot";
import { PermanentError } from "../../mod.ts";
import { aborted, citus, dbTest, gate, serverTest, sleep, until, url } from "../support/harness.ts";

const range = (length) => Array.from({ length }, (_, index) => index);
const states = async (dueq) => (await dueq.jobs()).map(({ task, state }) => `${task} ${state}`);
const fanOut = (job, task, count, options?) => range(count).map((n) => job.call(`${n}`, task, n, options));
const keys = [btoa("k".repeat(32))];

dbTest("a child in another queue is enqueued once, across retries of its parent", async ({ dueq }) => {
  const ran = [];
  const child = dueq.queue("other").task({ name: "child", unique_key: () => "same" }, (n) => (ran.push(n), BigInt(n)));
  const parent = dueq.task({ name: "parent", retry_in: "0s" }, async (_, job) => {
    const results = await Promise.all(fanOut(job, child, 3, { priority: 4 }));
    if (job.attempt < 3) throw new Error("again");
    return results;
  });
  const job = await parent();
  await dueq.drain({ concurrency: 1 });
  assert.deepEqual([await job.result(), ran], [[0n, 1n, 2n], [0, 1, 2]]);
  const children = await dueq.jobs({ parent_id: job.id });
  assert.deepEqual(children.map(({ queue, priority }) => [queue, priority]), Array(3).fill(["other", 4]));
});

dbTest("workers of different queues wake each other", async ({ open }) => {
  const [job] = await Promise.all(["default", "other"].map(async (queue) => {
    const dueq = open();
    const child = dueq.queue("other").task({ name: "child" }, (n) => n + 1);
    const parent = dueq.task({ name: "parent" }, async (n, job) => job.call("b", child, await job.call("a", child, n)));
    await dueq.work({ queues: [queue], poll: "1h" });
    return queue === "default" && parent(1);
  }));
  assert.equal(await job.result(), 3);
});

dbTest("a child that fails, is cancelled or is erased throws in its parent", async ({ dueq }) => {
  const child = dueq.task({ name: "child", subject: (fate) => fate, retry_in: "0s" }, (fate) => {
    if (fate === "fails") throw new RangeError("too far");
    return fate;
  });
  const parent = dueq.task({ name: "parent" }, async (_, job) => {
    const ends = await Promise.allSettled([
      job.call("a", child, "fine"),
      job.call("b", child, "fails"),
      job.call("c", child, "cancelled", { schedule_at: "1h" }),
      job.call("d", child, "erased", { schedule_at: "1h" }),
    ]);
    return ends.map(({ value, reason }) => value ?? `${reason.code} ${reason.cause?.name} ${reason.message}`);
  });
  const job = await parent();
  await dueq.drain();
  await dueq.job((await job.info()).steps[2].id).cancel();
  await dueq.drain();
  assert.equal((await job.info()).state, "scheduled");
  await dueq.erase({ subject: "erased" });
  await dueq.drain();
  const [fine, failed, cancelled, erased] = await job.result();
  assert.equal(fine, "fine");
  assert.match(failed, /^child_failed RangeError .*"child"\) failed: too far/);
  assert.match(cancelled, /^child_failed .* was cancelled/);
  assert.match(erased, /^child_failed .* was erased/);
});

dbTest("a failure that the parent has yet to await is no unhandled rejection", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, (n) => n === 1 ? Promise.reject(new PermanentError("no")) : n);
  const parent = dueq.task({ name: "parent" }, async (_, job) => {
    const [slow, failing] = [job.call("slow", child, 0, { schedule_at: "1h" }), job.call("failing", child, 1)];
    return [await slow, await failing.catch(({ code }) => code)];
  });
  const job = await parent();
  await dueq.drain();
  await dueq.retry({ task: "child", state: "scheduled" });
  await dueq.drain();
  assert.deepEqual(await job.result(), [0, "child_failed"]);
});

dbTest("one failure ends the wait for a wide fan-out", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, () => Promise.reject(new PermanentError("no")));
  const parent = dueq.task(
    { name: "parent", max_retries: 0 },
    (_, job) => Promise.all([...fanOut(job, child, 30, { schedule_at: "1h" }), job.call("now", child)]),
  );
  const job = await parent();
  await dueq.drain();
  assert.equal((await job.info()).state, "failed");
});

dbTest("a call with bad input throws, and the calls beside it keep their order", async ({ open }) => {
  const dueq = open({ keys });
  const ran = [];
  const input = v.pipeAsync(v.number(), v.checkAsync((n) => sleep(20 - 5 * n).then(() => n !== 2)));
  const child = dueq.task({ name: "child", input, ordered: true, seal: "encrypt" }, (n) => (ran.push(n), n));
  const parent = dueq.task(
    { name: "parent", seal: "encrypt" },
    (_, job) => Promise.all(fanOut(job, child, 4).map((call) => call.catch(({ code }) => code))),
  );
  const job = await parent();
  await dueq.drain();
  assert.deepEqual([await job.result(), ran], [[0, 1, "invalid_input", 3], [0, 1, 3]]);
});

dbTest("a race has the same winner in every replay", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, (name) => name);
  const winners = [];
  const parent = dueq.task({ name: "parent" }, async (_, job) => {
    const late = job.call("late", child, "late", { schedule_at: "1h" });
    const chain = job.call("early", child, "early").then((name) => job.step("chain", () => name));
    const steps = [job.step("slow", () => sleep(30).then(() => "slow")), job.step("quick", () => "quick")];
    const first = await Promise.race(steps);
    winners.push([first, await Promise.race([late, chain])].join());
    await late;
    const timeout = job.sleep("timeout", "20ms").then(() => "timeout");
    const slow = job.call("too slow", child, "too slow", { schedule_at: "1h" });
    winners.push(await Promise.race([slow, timeout]));
    await slow;
  });
  const job = await parent();
  await dueq.work();
  for (const count of [1, 2]) {
    await until(() => new Set(winners).size >= count);
    await until(() => dueq.retry({ task: "child", state: "scheduled" }));
  }
  await job.result();
  assert.deepEqual([...new Set(winners)], ["quick,early", "timeout"]);
});

dbTest("a child that beat its timeout still has when the timeout has passed", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, () => "child");
  const parent = dueq.task(
    { name: "parent" },
    (_, job) => Promise.race([job.sleep("timeout", "1s").then(() => "timeout"), job.call("child", child)]),
  );
  const job = await parent();
  await dueq.drain({ max_jobs: 2, concurrency: 1 });
  const deadline = (await job.info()).steps.find(({ kind }) => kind === "sleep").until;
  const [{ finished_at }] = await dueq.jobs({ task: "child" });
  await until(() => new Date() > deadline);
  await dueq.drain();
  assert.equal(await job.result(), finished_at && finished_at < deadline ? "child" : "timeout");
});

dbTest("a sealed parent that returns does not wait for the loser of its race", async ({ open }) => {
  const dueq = open({ keys });
  const parent = dueq.task(
    { name: "parent", seal: "encrypt" },
    (_, job) => Promise.race([job.sleep("timeout", "1h"), job.step("quick", () => "x".repeat(100_000))]),
  );
  await parent.many(range(10));
  assert.equal((await dueq.drain({ concurrency: 1 })).completed, 10);
});

dbTest("cancelling reaches grandchildren, and retrying revives them", async ({ dueq }) => {
  const [started, stopped] = [gate(), gate()];
  const ran = [];
  const leaf = dueq.queue("other").task({ name: "leaf" }, async (n, { signal, attempt }) => {
    ran.push(n);
    if (n === 1 && attempt === 1) stopped.open(await (started.open(), aborted(signal)));
    return n;
  });
  const middle = dueq.task(
    { name: "middle" },
    async (_, job) => [await job.call("a", leaf, 0), await job.call("b", leaf, 1)],
  );
  const job = await dueq.task({ name: "top" }, (_, job) => job.call("middle", middle))();
  await dueq.work();
  await started.opened;
  assert.equal(await job.cancel(), true);
  await stopped.opened;
  assert.deepEqual(await states(dueq), ["top cancelled", "middle cancelled", "leaf completed", "leaf cancelled"]);
  assert.equal(await job.retry(), true);
  assert.deepEqual([await job.result(), ran], [[0, 1], [0, 1, 1]]);
});

dbTest("cancelling reaches what a finished child left running", async ({ dueq }) => {
  const leaf = dueq.task({ name: "leaf" }, () => {});
  const middle = dueq.task(
    { name: "middle" },
    (_, job) => Promise.race([job.call("late", leaf, 0, { schedule_at: "1h" }), job.call("early", leaf, 0)]),
  );
  const top = dueq.task({ name: "top" }, (_, job) => job.call("middle", middle).then(() => job.sleep("nap", "1h")));
  const job = await top();
  await dueq.drain();
  await job.cancel();
  assert.deepEqual(await states(dueq), ["top cancelled", "middle completed", "leaf cancelled", "leaf completed"]);
});

dbTest("a grandchild's failure fails the family, and one retry mends it", async ({ dueq }) => {
  let broken = true;
  const leaf = dueq.task(
    { name: "leaf", keep_failed: "0s" },
    () => broken ? Promise.reject(new PermanentError("x")) : 7,
  );
  const middle = dueq.task({ name: "middle", max_retries: 0 }, (_, job) => job.call("leaf", leaf));
  const job = await dueq.task({ name: "top", max_retries: 0 }, (_, job) => job.call("middle", middle))();
  await dueq.drain();
  await dueq.prune();
  assert.deepEqual(await states(dueq), ["top failed", "middle failed", "leaf failed"]);
  broken = false;
  await job.retry();
  await dueq.drain();
  assert.equal(await job.result(), 7);
});

dbTest('under keep "0s" children last as long as their parent, and no longer', async ({ dueq }) => {
  const results = [];
  const leaf = dueq.task({ name: "leaf", keep: "0s" }, (n) => n);
  const middle = dueq.task({ name: "middle", keep: "0s" }, (_, job) => Promise.all(fanOut(job, leaf, 2)));
  const top = dueq.task({ name: "top" }, async (_, job) => {
    results.push(await Promise.race([job.call("middle", middle), job.call("loser", leaf, 9, { schedule_at: "1h" })]));
  });
  await top(undefined, { keep: "0s" });
  await dueq.drain();
  assert.deepEqual(results, [[0, 1]]);
  assert.deepEqual((await dueq.jobs()).map(({ payload, parent_id }) => [payload, parent_id]), [[9, null]]);
  await dueq.retry({ state: "scheduled" });
  await top();
  await dueq.drain();
  await dueq.cancel({ task: "leaf" });
  await dueq.prune();
  assert.equal((await dueq.jobs()).length, 5);
  await dueq.prune({ older_than: "0s" });
  assert.deepEqual(await dueq.jobs(), []);
});

dbTest("erasing a parent's subject removes the family", async ({ dueq }) => {
  const leaf = dueq.queue("other").task({ name: "leaf" }, (_, job) => job.sleep("nap", "1h"));
  const top = dueq.task({ name: "top" }, (_, job) => Promise.all(fanOut(job, leaf, 2)));
  await top(undefined, { subject: "ada" });
  await dueq.drain();
  assert.deepEqual([await dueq.erase({ subject: "ada" }), await dueq.jobs()], [3, []]);
});

dbTest("a parent joins 1,000 children at concurrency 1 in two runs", async ({ dueq }) => {
  let runs = 0;
  const child = dueq.task({ name: "child" }, (n) => n);
  // The priority would put the parent ahead of its children each time that it woke.
  const parent = dueq.task(
    { name: "parent", priority: 1 },
    (_, job) => (runs++, Promise.all(fanOut(job, child, 1000))),
  );
  const job = await parent();
  await dueq.drain({ concurrency: 1 });
  assert.deepEqual([await job.result(), runs], [range(1000), 2]);
});

for (const isolation of ["read committed", "repeatable read"]) {
  serverTest(`children that end together never leave their parent asleep, under ${isolation}`, async (fixture) => {
    const { dueq, open, defer } = fixture;
    await dueq.migrate();
    const parents = [];
    for (const _ of range(3)) {
      const sql = postgres(url, { max: 3, connection: { default_transaction_isolation: isolation } });
      defer(() => sql.end());
      const worker = open({ sql });
      const child = worker.queue("other").task({ name: "child" }, (n) => n);
      parents.push(worker.task({ name: "parent" }, (count, job) => Promise.all(fanOut(job, child, count))));
      await worker.work({ concurrency: 2, poll: "100ms" });
    }
    for (const count of [1, 2, 17, 18, 3, 17, 1, 20, 17, 17]) {
      assert.deepEqual(await (await parents[0](count)).result({ timeout: "30s" }), range(count));
    }
  });
}

dbTest("a child's large result reaches its parent", async ({ dueq }) => {
  const large = Array.from({ length: 500 }, () => crypto.randomUUID()).join();
  const child = dueq.task({ name: "child" }, () => large);
  const job = await dueq.task({ name: "parent" }, (_: void, { call }) => call("it", child, undefined))();
  await dueq.drain();
  assert.equal(await job.result(), large);
});

serverTest(
  "a suspension above read committed does not miss a child that has ended since its snapshot",
  async ({ dueq, sql, schema }) => {
    const child = dueq.queue("other").task({ name: "child" }, () => {});
    const { id } = await dueq.task({ name: "parent" }, (_, job) => job.call("it", child))();
    await dueq.drain({ queues: ["default"] });
    await sql(
      `update dueq.jobs set state = 'running', token = 1, waits_for = null, wake_at = now() + '1h' where id = ${id}`,
    );
    const [{ id: childId }] = await dueq.jobs({ task: "child" });
    const suspending = dueq.transaction(async (tx) => {
      await tx.query("set transaction isolation level repeatable read; select 1");
      await dueq.drain({ queues: ["other"] });
      await tx.query(`select ${schema}.postpone('default', ${id}, 1, null, '{${childId}}', '{}')`);
    });
    await assert.rejects(suspending, /could not serialize/);
  },
  citus && "Citus has no snapshot across nodes",
);
