import assert from "node:assert/strict";
import { MAX_SENT_BYTES } from "../../src/base/limits.ts";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest, until } from "../support/harness.ts";
import { client, SECRET } from "../support/http.ts";

const POST = { method: "POST" };

/** A task that gives the first `count` values that it is sent on a topic. */
function collector(dueq, topic: string, options = {}) {
  return dueq.task({ name: "collect", ...options }, async (count: number, job) => {
    const values = [];
    while (values.length < count) values.push((await job.receive(`value ${values.length}`, { topic })).value);
    return values;
  });
}

dbTest("the body is the value, and a repeated Idempotency-Key delivers nothing more", async ({ dueq }) => {
  const topic = "a/b ü?%41";
  const job = await collector(dueq, topic)(4);
  const http = client(dueq.handler({ secret: SECRET }));
  const path = `/jobs/${job.id}/send/${encodeURIComponent(topic)}`;
  await http.ok("/run");
  const headers = { "idempotency-key": "first" };
  assert.deepEqual(await http.ok(path, { body: { z: 1, a: 2 }, headers }), { sent: true });
  assert.deepEqual(await http.ok(path, { body: "0", headers }), { sent: true });
  await job.send(topic, "the same key from code", { unique_key: "first" });
  await http.ok(path, POST);
  await http.ok(path, { body: "null" });
  await http.ok(path, { body: { $dueq: "date", value: "2030-01-01T00:00:00Z" } });
  await http.ok("/run");
  assert.deepEqual(await job.result({ timeout: "0s" }), [{ z: 1, a: 2 }, undefined, null, new Date("2030-01-01Z")]);
  assert.deepEqual(await http.ok(path, POST), { sent: false });
});

dbTest("a send that cannot be kept is refused with its cause", async ({ dueq, open }) => {
  const job = await collector(dueq, "go")(1);
  const http = client(dueq.handler({ secret: SECRET, producer_secret: "producer" }));
  const path = `/jobs/${job.id}/send/go`;
  for (const id of ["999", "x"]) await http.refused(404, `/jobs/${id}/send/go`, POST);
  await http.refused(401, path, { ...POST, secret: null });
  await http.refused(403, path, { ...POST, secret: "producer" });
  await http.refused(405, path);
  assert.match((await http.refused(400, path, { body: "{approved: true}" })).detail, /double quotes/);
  await http.refused(400, path, { body: { $dueq: "date", value: 5 } });
  await http.refused(400, path, { ...POST, headers: { "idempotency-key": "" } });
  await http.refused(400, `/jobs/${job.id}/send/%00`, POST);
  await http.refused(413, path, { body: JSON.stringify("x".repeat(MAX_SENT_BYTES)) });
  await http.refused(400, `/jobs/${(await dueq.queue("mail").put(1)).id}/send/go`, POST);
  const sealed = await collector(open({ keys: [generateKey()] }), "go", { seal: "encrypt" })(1);
  assert.equal((await http.refused(500, `/jobs/${sealed.id}/send/go`, POST)).code, "missing_key");
  await http.ok("/run");
  assert.equal((await job.info()).suspended, true);
});

dbTest("a job is found by its unique key, and shows its timeline in the stored format", async ({ dueq }) => {
  const order = dueq.task({ name: "order" }, async (_: void, job) => {
    await job.step("price", () => 5n);
    await job.receive("payment");
  });
  await order(undefined, { unique_key: "other" });
  const { id } = await order(undefined, { unique_key: "order 7" });
  const http = client(dueq.handler({ secret: SECRET }));
  await http.ok("/run");
  const [job, ...others] = await http.ok("/jobs?unique_key=order%207");
  assert.deepEqual([job.id, job.unique_key, job.suspended, job.tick, others], [id, "order 7", true, null, []]);
  assert.deepEqual(job.timeline.map(({ name, state, value }) => [name, state, value]), [
    ["price", "completed", { $dueq: "bigint", value: "5" }],
    ["payment", "waiting", undefined],
  ]);
});

dbTest("with drain_on_enqueue, a send resumes its job with no tick", async ({ dueq }) => {
  collector(dueq, "go");
  const http = client(dueq.handler({ secret: SECRET, drain_on_enqueue: true }));
  const job = dueq.job((await http.ok("/tasks/collect", { body: { input: 1 } })).id);
  await until(async () => (await job.info()).suspended);
  await http.ok(`/jobs/${job.id}/send/go`, { body: "7" });
  assert.deepEqual(await job.result({ timeout: "30s" }), [7]);
});

dbTest("a retry of a suspended job says that it only replays, and the wait stands", async ({ dueq }) => {
  const child = dueq.task({ name: "child", schedule_at: "1h" }, () => {});
  const waits = {
    sleep: (job) => job.sleep("nap", "1h"),
    receive: (job) => job.receive("approval"),
    call: (job) => job.call("child", child, undefined),
    step: (job) => job.step("flaky", () => Promise.reject(new Error("No.")), { max_retries: 1, retry_in: "1h" }),
  };
  const waiter = dueq.task({ name: "waiter" }, (kind: string, job) => waits[kind](job));
  const http = client(dueq.handler({ secret: SECRET }));
  for (const job of await waiter.many(Object.keys(waits))) {
    await http.ok("/run");
    const before = await job.info();
    const { detail, ...answer } = await http.ok(`/jobs/${job.id}/retry`, POST);
    assert.deepEqual(answer, { retried: true, replayed: true });
    assert.match(detail, /replayed.*does not shorten the wait/);
    await http.ok("/run");
    const after = await job.info();
    assert.deepEqual([after.suspended, after.schedule_at, after.timeline], [true, before.schedule_at, before.timeline]);
  }
  assert.deepEqual(await http.ok(`/jobs/${(await child()).id}/retry`, POST), { retried: true });
});

dbTest("so does a retry of a job that 0.1.0 put to sleep", async ({ dueq, sql }) => {
  const { id } = await dueq.task({ name: "sleeper" }, () => {})(undefined, { schedule_at: "2999-01-01T00:00:00Z" });
  await sql(`update dueq.jobs set steps = '[{"sleep": "nap", "until": "2999-01-01T00:00:00.000Z"}]'`);
  assert.equal((await client(dueq.handler({ secret: SECRET })).ok(`/jobs/${id}/retry`, POST)).replayed, true);
});
