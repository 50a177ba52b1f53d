import assert from "node:assert/strict";
import { engineOf } from "../../src/client.ts";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest, gate, refusal, serverTest, until } from "../support/harness.ts";
import { defineThorough, MARKER, spreadMarker } from "../support/sealed.ts";

const [OLD, NEW] = [generateKey(), generateKey()];
const DONE = { running: 0, unreadable: 0, missing_keys: [], done: true };

for (const seal of ["encrypt", "sign"] as const) {
  dbTest(`${seal}: after reseal, the new key alone opens every part, and finds every subject`, async ({ open }) => {
    const old = open({ keys: [OLD] });
    await spreadMarker(old, seal);
    await old.queue("plain").put(1);
    const before = await old.jobs();
    const both = open({ keys: [NEW, OLD] });
    assert.deepEqual(await both.reseal(), { ...DONE, moved: 5 });
    assert.deepEqual(await both.reseal(), { ...DONE, moved: 0 });

    const dueq = open({ keys: [NEW] });
    assert.deepEqual(await dueq.jobs(), before);
    const { thorough } = defineThorough(dueq, seal);
    assert.equal((await thorough(MARKER)).duplicate, true);
    assert.equal(await dueq.erase({ subject: MARKER }), 4);
  });
}

dbTest("a schedule stored under the old key fires under the new one", async ({ open }) => {
  const define = (keys: string[]) => {
    const dueq = open({ keys });
    dueq.task({ name: "a", seal: "encrypt" }, (input: unknown) => input);
    return dueq;
  };
  await define([OLD]).schedule("s", { task: "a", input: 7n, at: "0s" });
  await define([NEW, OLD]).reseal();
  const dueq = define([NEW]);
  await dueq.drain();
  assert.deepEqual((await dueq.jobs()).map(({ result }) => result), [7n]);
});

for (const limits of [{}, { concurrency: 5 }]) {
  dbTest(
    `a worker that lacks a key leaves those jobs and warns (${JSON.stringify(limits)})`,
    async ({ open, logs }) => {
      const [behind, ahead] = [[OLD], [NEW, OLD]].map((keys) => {
        const dueq = open({ keys });
        const queue = dueq.queue("q", { seal: "encrypt" });
        return { dueq, queue, task: queue.task({ name: "a", ...limits }, (n: number) => n) };
      });
      const [job] = [await ahead.task(1), await behind.task(2), await ahead.queue.put(3), await behind.queue.put(4)];
      assert.equal((await behind.dueq.drain()).completed, 1);
      assert.deepEqual([(await behind.queue.get())!.data, await behind.queue.get({ wait: "0s" })], [4, null]);
      const { id } = await engineOf(ahead.dueq).keyring.newest();
      assert.equal(logs.filter((line) => line.startsWith("warn") && line.includes(id)).length, 2);
      const { state, attempt, errors, payload } = (await behind.dueq.job(job.id).info())!;
      assert.deepEqual([state, attempt, errors, payload], ["ready", 0, [], undefined]);
      await ahead.dueq.drain();
      assert.deepEqual([await job.result(), (await ahead.queue.get())!.attempt], [1, 1]);
      await assert.rejects(behind.dueq.job(job.id).result(), refusal("missing_key"));
    },
  );
}

dbTest("uniqueness and limits hold between processes on both sides of a rotation", async ({ open }) => {
  const [old, both] = [[OLD], [NEW, OLD]].map((keys) => {
    const dueq = open({ keys });
    const limits = { key: () => "tenant", rate_limit: { max: 1, per: "1h" } };
    return { dueq, task: dueq.task({ name: "a", seal: "encrypt", ...limits }, (n: number) => n) };
  });
  const raced = await Promise.all([old.task(1, { unique_key: "k" }), both.task(1, { unique_key: "k" })]);
  assert.equal(raced[0].id, raced[1].id);
  const job = await both.task(2, { unique_key: "k", on_duplicate: "replace" });
  await old.task(3);
  assert.equal((await both.dueq.jobs({ key: "tenant" })).length, 2);
  assert.equal((await both.dueq.drain()).completed, 1);
  assert.equal(await job.result(), 2);
});

dbTest("erasure finds the jobs of keys that were first used apart, also once one is retired", async ({ open }) => {
  for (const key of [OLD, NEW]) await open({ keys: [key] }).queue("q", { seal: "encrypt" }).put(1, { subject: "ada" });
  await open({ keys: [NEW, OLD] }).reseal();
  assert.equal(await open({ keys: [NEW] }).erase({ subject: "ada" }), 2);
});

dbTest("reseal reports what runs, was altered or lacks its key, and waits for what runs", async ({ open, sql }) => {
  const stranger = open({ keys: [generateKey()] });
  await stranger.queue("other", { seal: "encrypt" }).put(0);
  const queue = open({ keys: [OLD] }).queue("q", { seal: "sign" });
  const [, altered] = await queue.putMany([1, 2, 3]);
  await sql(`update dueq.jobs set payload = payload || '{"value": 9}' where id = ${altered.id}`);
  const message = (await queue.get())!;
  const dueq = open({ keys: [NEW, OLD] });
  const left = { unreadable: 2, missing_keys: [(await engineOf(stranger).keyring.newest()).id], done: false };
  assert.deepEqual(await dueq.reseal({ wait: "0s" }), { ...left, moved: 1, running: 1 });

  const looked = gate();
  const waiting = dueq.reseal({ on_progress: () => looked.open() });
  await looked.opened;
  await message.ack("result");
  assert.deepEqual(await waiting, { ...left, moved: 1, running: 0 });
  assert.equal(await open({ keys: [NEW] }).job(message.id).result(), "result");
  assert.deepEqual((await dueq.queue("q", { seal: "sign" }).getMany(9)).map(({ data }) => data), [3]);
});

dbTest("reseal stops at its signal, and a second call does the rest", async ({ open }) => {
  await open({ keys: [OLD] }).queue("q", { seal: "encrypt" }).putMany(Array(520).keys());
  const dueq = open({ keys: [NEW, OLD] });
  const stop = new AbortController();
  const first = await dueq.reseal({ signal: stop.signal, on_progress: () => stop.abort() });
  assert.deepEqual([first.moved, first.done], [500, false]);
  assert.deepEqual(await dueq.reseal(), { ...DONE, moved: 20 });
});

dbTest("reseal never overwrites what changed after it was read", async ({ open }) => {
  const queue = open({ keys: [OLD] }).queue("q", { seal: "encrypt" });
  const job = await queue.put("stale", { unique_key: "k" });
  const dueq = open({ keys: [NEW, OLD] });
  const { keyring } = engineOf(dueq);
  const find = keyring.find;
  keyring.find = async (id) => {
    keyring.find = find;
    await queue.put("fresh", { unique_key: "k", on_duplicate: "replace" });
    return await keyring.find(id);
  };
  assert.deepEqual(await dueq.reseal(), { ...DONE, moved: 1 });
  assert.equal((await open({ keys: [NEW] }).job(job.id).info())!.payload, "fresh");
});

serverTest("a rotation with reseal under running workers loses nothing", async ({ open }) => {
  const deploy = (keys: string[]) => {
    const dueq = open({ keys });
    return { dueq, ...defineThorough(dueq, "encrypt") };
  };
  const inputs = (from: number) => Array.from({ length: 30 }, (_, n) => `input ${from + n}`);
  const [old, both, last] = [deploy([OLD]), deploy([NEW, OLD]), deploy([NEW])];
  await old.thorough.many(inputs(0));
  const retiring = await old.dueq.work({ concurrency: 2 });
  await both.dueq.work({ concurrency: 2 });
  await Promise.all([
    old.thorough.many(inputs(30)),
    both.thorough.many(inputs(60)),
    both.dueq.reseal({ wait: "0s" }),
  ]);
  await retiring.stop();
  assert.equal((await both.dueq.reseal()).done, true);
  await last.dueq.work({ concurrency: 10 });
  const jobs = await until(async () => {
    const [{ completed, failed }] = await last.dueq.stats();
    return (failed > 0 || completed === 180) && await last.dueq.jobs({ task: "thorough" });
  }, 100_000);
  assert.deepEqual(jobs.map(({ result }) => result).sort(), [0, 30, 60].flatMap(inputs).sort());
  for (const { payload, errors } of jobs) assert.deepEqual(errors.map(({ message }) => message), [payload]);
});

dbTest("a worker that lacks the key of a child leaves the parent at no cost", async ({ open, logs }) => {
  const deploy = (keys: string[]) => {
    const dueq = open({ keys });
    const child = dueq.task({ name: "child", seal: "encrypt" }, () => 7);
    const parent = dueq.queue("parents").task(
      { name: "parent", seal: "encrypt", max_retries: 0 },
      (_: void, { call }) => call("it", child, undefined),
    );
    return { dueq, parent };
  };
  const [old, both] = [deploy([OLD]), deploy([NEW, OLD])];
  const { id } = await old.parent();
  for (const queue of ["parents", "default"]) await both.dueq.drain({ queues: [queue] });
  assert.equal((await old.dueq.drain()).failed, 0);
  assert.ok(logs.some((line) => /^warn: .*can open its children/.test(line)));
  await both.dueq.work();
  assert.equal(await both.dueq.job(id).result(), 7);
  assert.equal((await both.dueq.job(id).info())!.attempt, 1);
});
