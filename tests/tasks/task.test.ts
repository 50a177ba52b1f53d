import assert from "node:assert/strict";
import * as v from "valibot";
import { context, PermanentError } from "../../mod.ts";
import { aborted, dbTest, gate, refusal, until } from "../support/harness.ts";

dbTest("a call enqueues, a drain runs it, and the handle gives the result", async ({ dueq }) => {
  const double = dueq.task({ name: "double" }, (n: number) => n * 2);
  const job = await double(21);
  assert.equal((await job.info())?.state, "ready");
  assert.deepEqual(await dueq.drain(), {
    completed: 1,
    retried: 0,
    failed: 0,
    released: 0,
    more: false,
    next_at: null,
  });
  assert.equal(await job.result(), 42);
  const info = (await job.info())!;
  assert.deepEqual([info.state, info.attempt, info.payload, info.task, info.queue], [
    "completed",
    1,
    21,
    "double",
    "default",
  ]);
});

dbTest("undefined and null stay apart, as payloads and as results", async ({ dueq }) => {
  const echo = dueq.task({ name: "echo" }, (value: unknown) => value);
  const jobs = [...await echo.many([undefined, null]), await echo(undefined), await echo(null)];
  await dueq.drain();
  assert.deepEqual(await Promise.all(jobs.map((job) => job.result())), [undefined, null, undefined, null]);
});

dbTest(
  "a schema's transform reaches the handler once, and the stored payload is what was given",
  async ({ dueq, sql }) => {
    const input = v.pipe(v.number(), v.transform((n) => n + 1));
    const task = dueq.task({ name: "add", input }, (n) => n);
    const job = await task(1);
    assert.deepEqual(await sql("select payload::text from dueq.jobs"), [{ payload: "1" }]);
    await dueq.drain();
    assert.equal(await job.result(), 2);
    assert.equal(await task.run(1), 2);
  },
);

dbTest("bad input is refused at enqueue, by its path and without its value", async ({ dueq }) => {
  const task = dueq.task({ name: "mail", input: v.object({ to: v.pipe(v.string(), v.email()) }) }, () => {});
  const error = await task({ to: "hunter2" }).catch((error) => error);
  assert.deepEqual([error.code, error.field], ["invalid_input", "input.to"]);
  assert.doesNotMatch(error.message, /hunter2/);
  await assert.rejects(task.many([{ to: "a@example.com" }, { to: "" }]), refusal("invalid_input", /at index 1/));
  assert.deepEqual(await dueq.jobs(), []);
});

dbTest("a stored payload that fails validation fails at once", async ({ dueq, sql }) => {
  dueq.task({ name: "count", input: v.number() }, () => assert.fail("ran"));
  await sql(`select dueq.enqueue('count', '"seven"')`);
  assert.equal((await dueq.drain()).failed, 1);
  assert.equal((await dueq.jobs())[0].errors[0].code, "invalid_input");
});

dbTest("a throw costs a retry, and the last one fails the job and calls on_failure", async ({ dueq }) => {
  const seen: unknown[] = [];
  const on_failure = (job, error) => seen.push([job.state, job.errors.length, error.message]);
  const task = dueq.task({ name: "flaky", max_retries: 2, retry_in: "0s", on_failure }, () => {
    throw new Error(`attempt ${context().attempt}`);
  });
  const job = await task();
  const report = await dueq.drain();
  assert.deepEqual([report.retried, report.failed], [2, 1]);
  assert.deepEqual(seen, [["failed", 3, "attempt 3"]]);
  await assert.rejects(job.result(), refusal("job_failed", /attempt 3/));
  assert.equal(await job.retry(), true);
  assert.equal((await dueq.drain()).retried, 2);
});

dbTest("PermanentError skips the retries", async ({ dueq }) => {
  await dueq.task({ name: "no" }, () => Promise.reject(new PermanentError("no")))();
  const report = await dueq.drain();
  assert.deepEqual([report.retried, report.failed], [0, 1]);
});

dbTest("a timeout fires the signal and costs a retry, even if the handler never ends", async ({ dueq }) => {
  const reason = gate<unknown>();
  const task = dueq.task({ name: "hang", retry_in: "1h" }, async (_: void, { signal }) => {
    reason.open(await aborted(signal));
    await new Promise(() => {});
  });
  const job = await task(undefined, { timeout: "20ms" });
  const report = await dueq.drain();
  assert.equal((await reason.opened).code, "timeout");
  assert.equal(report.retried, 1);
  assert.ok(Math.abs(+report.next_at! - +(await job.info())!.schedule_at!) < 60_000);
});

dbTest("cancel stops a job that runs in another Dueq", async ({ dueq, open }) => {
  const [started, stopped] = [gate(), gate()];
  const job = await dueq.task({ name: "long" }, async (_: void, { signal }) => {
    started.open();
    await aborted(signal);
    stopped.open();
  })();
  await dueq.work({ poll: "1h", lease: "1h" });
  await started.opened;
  assert.equal(await open().job(job.id).cancel(), true);
  await stopped.opened;
  await assert.rejects(job.result(), refusal("job_cancelled"));
  assert.equal(await job.cancel(), false);
});

dbTest("keep of zero deletes a job as it completes, set on the task or on the call", async ({ dueq }) => {
  const gone = dueq.task({ name: "gone", keep: "0s" }, () => {});
  const kept = dueq.task({ name: "kept" }, () => {});
  const jobs = [
    await gone(),
    await gone(undefined, { keep: "1h" }),
    await kept(),
    await kept(undefined, { keep: "0s" }),
  ];
  assert.equal((await dueq.drain()).completed, 4);
  assert.deepEqual((await dueq.jobs()).map((job) => job.id), [jobs[1].id, jobs[2].id]);
});

dbTest("a large payload and a large result travel whole", async ({ dueq }) => {
  const text = "é".repeat(400_000);
  const task = dueq.task({ name: "echo" }, (value: { text: string; at: Date }) => value);
  const job = await task({ text, at: new Date(5) });
  await dueq.drain();
  assert.deepEqual(await job.result(), { text, at: new Date(5) });
  await assert.rejects(task({ text: text + text, at: new Date() }), refusal("limit_exceeded", /max_payload/));
});

dbTest("events come in order, with the job", async ({ dueq }) => {
  const seen: string[] = [];
  for (const event of ["started", "completed", "retried", "failed"] as const) {
    dueq.on(event, (job) => seen.push(`${event} ${job.state} ${job.attempt} ${job.result}`));
  }
  await dueq.task({ name: "twice", retry_in: "0s" }, (_: void, job) => job.attempt === 1 ? assert.fail() : "done")();
  await dueq.drain();
  assert.deepEqual(seen, [
    "started running 1 undefined",
    "retried ready 1 undefined",
    "started running 2 undefined",
    "completed completed 2 done",
  ]);
});

dbTest("a worker wakes at the next due time, without a poll", async ({ dueq }) => {
  const task = dueq.task({ name: "later" }, () => "ran");
  await dueq.work({ poll: "1h" });
  const job = await task(undefined, { schedule_at: "150ms" });
  assert.equal(await job.result({ timeout: "30s" }), "ran");
  const info = await until(() => job.info());
  assert.ok(info.started_at! >= info.schedule_at!);
});
