import assert from "node:assert/strict";
import { PermanentError } from "../../mod.ts";
import { aborted, dbTest, embedded, gate, refusal, url } from "../support/harness.ts";

const ids = (jobs) => jobs.map((job) => job.id);

function failing(queue, name = "send") {
  return queue.task({ name }, (message) => {
    if (message) throw new PermanentError(message);
  });
}

dbTest(
  "stats counts every state, late jobs and the oldest ready job, and lists a paused empty queue",
  async ({ dueq }) => {
    assert.deepEqual(await dueq.stats(), []);
    const send = failing(dueq.queue("mail"));
    await send.many(["", "", "", "refused", "refused"], { expected_at: new Date(0) });
    await dueq.drain();
    await (await send("")).cancel();
    await send("", { schedule_at: "1h", expected_at: new Date(0) });
    await send("", { expected_at: "1h" });
    await send("", { schedule_at: new Date(5000), expected_at: new Date(0) });
    await dueq.queue("mail").put("message");
    await dueq.queue("mail").get();
    await dueq.queue("idle").pause();
    const none = { scheduled: 0, ready: 0, running: 0, completed: 0, failed: 0, cancelled: 0, late: 0, estimated: [] };
    const counts = { scheduled: 1, ready: 2, running: 1, completed: 3, failed: 2, cancelled: 1, late: 2 };
    assert.deepEqual(await dueq.stats(), [
      { ...none, queue: "idle", paused: true, oldest_ready_at: null },
      { ...none, ...counts, queue: "mail", paused: false, oldest_ready_at: new Date(5000) },
    ]);
  },
);

dbTest("jobs filters by queue, task, state, key and error", async ({ dueq }) => {
  const [send, print] = [failing(dueq.queue("mail")), failing(dueq.queue('it\'s "100%"'), "print")];
  const sent = await send.many(["", "Order 17 is 100% gone", "Order 4711 is 100% gone\nfor good", "Order lost"]);
  const printed = await print("", { key: 'a,"b"\\' });
  await dueq.drain();
  assert.deepEqual(ids(await dueq.jobs()), ids([...sent, printed]));
  assert.deepEqual(ids(await dueq.jobs({ queue: print.queue })), [printed.id]);
  assert.deepEqual(ids(await dueq.jobs({ task: "send", state: "completed" })), [sent[0].id]);
  assert.deepEqual(ids(await dueq.jobs({ key: 'a,"b"\\' })), [printed.id]);
  assert.deepEqual(ids(await dueq.jobs({ error: "100% GONE" })), ids(sent.slice(1, 3)));
  assert.deepEqual(ids(await dueq.jobs({ error: "permanenterror: order" })), ids(sent.slice(1)));
  assert.deepEqual(ids(await dueq.jobs({ failure: "PermanentError: Order # is #% gone" })), ids(sent.slice(1, 3)));
  assert.deepEqual(await dueq.jobs({ failure: "PermanentError: Order" }), []);
  assert.deepEqual(await dueq.jobs({ queue: "mail", task: "print" }), []);
});

dbTest("jobs pages in both directions", async ({ dueq }) => {
  const all = ids(await failing(dueq).many(Array(7).fill("")));
  assert.deepEqual(ids(await dueq.jobs({ limit: 3, after: all[1] })), all.slice(2, 5));
  assert.deepEqual(ids(await dueq.jobs({ limit: 2, order: "newest" })), [all[6], all[5]]);
  assert.deepEqual(ids(await dueq.jobs({ order: "newest", after: all[2] })), [all[1], all[0]]);
  assert.deepEqual(await dueq.jobs({ after: all[6] }), []);
});

dbTest("a bad filter is refused, and changes nothing", async ({ dueq }) => {
  const job = await failing(dueq)("");
  await assert.rejects(dueq.jobs({ state: "faild" }), refusal("invalid_option", /Did you mean "failed"/));
  await assert.rejects(dueq.jobs({ limit: 0 }), refusal("invalid_option", /limit/));
  await assert.rejects(dueq.jobs({ after: "1 or true" }), refusal("invalid_option", /after/));
  await assert.rejects(dueq.cancel({ qeue: "other" }), refusal("invalid_option", /Did you mean "queue"/));
  await assert.rejects(dueq.cancel({ error: "" }), refusal("invalid_option", /error/));
  await assert.rejects(dueq.cancel(), refusal("invalid_option"));
  await assert.rejects(dueq.retry({ state: "completed" }), refusal("invalid_option", /state/));
  await assert.rejects(dueq.prune({ older_than: 5 }), refusal("invalid_option", /older_than/));
  assert.equal((await job.info()).state, "ready");
});

dbTest("retry takes the failed jobs that match, or those of the state it is given", async ({ dueq }) => {
  const send = failing(dueq);
  const [timeout] = await send.many(["timeout", "refused", ""]);
  await failing(dueq, "print")("timeout");
  await dueq.drain();
  const [later, dropped] = await send.many(["", ""], { schedule_at: "1h" });
  await dropped.cancel();
  assert.equal(await dueq.retry({ task: "send", error: "timeout" }), 1);
  assert.deepEqual(ids(await dueq.jobs({ state: "ready" })), [timeout.id]);
  assert.equal(await dueq.retry({ task: "send" }), 1);
  assert.equal(await dueq.retry({}), 1);
  assert.equal((await later.info()).state, "scheduled");
  assert.equal(await dueq.retry({ state: "scheduled" }), 1);
  assert.equal(await dueq.retry({ state: "cancelled" }), 1);
  assert.equal((await dueq.stats())[0].ready, 5);
});

dbTest("cancel takes scheduled, ready and running jobs, and signals the handler", async ({ dueq }) => {
  const [started, stopped] = [gate(), gate()];
  const hang = dueq.task({ name: "hang" }, (_, { signal }) => (started.open(), aborted(signal).then(stopped.open)));
  await hang();
  await dueq.work({ concurrency: 1 });
  await started.opened;
  await dueq.queue("default").pause();
  await hang(undefined, { schedule_at: "1h" });
  await hang.many(Array(1001).fill(undefined));
  const other = await dueq.queue("default").put("stays");
  assert.equal(await dueq.cancel({ task: "hang" }), 1003);
  await stopped.opened;
  assert.equal(await dueq.cancel({ task: "hang" }), 0);
  assert.equal((await other.info()).state, "ready");
});

dbTest("prune deletes only finished jobs, by retention or by age", async ({ dueq, sql }) => {
  const [send, print] = [failing(dueq.queue("mail")), failing(dueq.queue("paper"), "print")];
  const [expired] = await send.many(["", "", "refused"]);
  await print("");
  await dueq.drain();
  const waiting = await send("");
  assert.equal(await dueq.prune(), 0);
  await sql(`update dueq.jobs set wake_at = '2000-01-01Z' where id = ${expired.id}`);
  assert.equal(await dueq.prune(), 1);
  assert.equal(await dueq.prune({ older_than: "1h" }), 0);
  assert.equal(await dueq.prune({ queue: "mail", older_than: "0s" }), 2);
  assert.equal(await dueq.prune({ older_than: "0s" }), 1);
  assert.deepEqual(ids(await dueq.jobs()), [waiting.id]);
});

dbTest("stats and schedules read early times in a zone whose offset then had seconds", async ({ open, sql }) => {
  const dueq = open(embedded ? {} : { url: `${url}?timezone=Europe/Amsterdam` });
  const early = new Date("1900-01-01Z");
  await dueq.queue("q").put(1, { schedule_at: early });
  dueq.task({ name: "task" }, () => {});
  await dueq.schedule("early", { task: "task", at: early });
  assert.deepEqual((await dueq.stats())[0].oldest_ready_at, early);
  assert.equal((await dueq.drain()).completed, 1);
  assert.equal((await sql("select from dueq.jobs where tick = '1900-01-01Z'")).length, 1);
});
