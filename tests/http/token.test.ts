import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Hono } from "hono";
import { Dueq, PermanentError } from "../../mod.ts";
import { freePort } from "../../scripts/postgres.ts";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest, refusal, serverTest } from "../support/harness.ts";
import { client, eventsOf, SECRET } from "../support/http.ts";

const GET = { secret: null };
const POST = { secret: null, method: "POST" };
const BOTH = { follow: true, send: "approval", expires: "1h" };

/** A job that has stored a step and its progress, and waits for an approval. */
async function waitingJob(dueq, options = {}) {
  const task = dueq.task({ name: "approve", ...options }, async (_: string, job) => {
    await job.step("prepare", () => "PRIVATE step");
    await job.progress("half way");
    const { value } = await job.receive("approval");
    if (value === "no") throw new PermanentError("PRIVATE error");
    return value;
  });
  const job = await task("PRIVATE payload");
  await dueq.drain();
  const handler = dueq.handler({ secret: SECRET });
  return { task, job, handler, http: client(handler) };
}

/** Follows the job to its end with a token, and sends `value` with it after the first event. */
async function followAndSend(dueq, { job, handler, http }, value: string) {
  const token = await handler.token(job.id, BOTH);
  const response = await http.send(`/jobs/${job.id}/events?token=${token}`, GET);
  assert.equal(response.headers.get("access-control-allow-origin"), "*");
  const events = [];
  for await (const { data } of eventsOf(response)) {
    events.push(data);
    if (events.length > 1) continue;
    const body = JSON.stringify(value);
    assert.deepEqual(await http.ok(`/jobs/${job.id}/send/approval?token=${token}`, { ...POST, body }), { sent: true });
    await dueq.drain();
  }
  return events;
}

dbTest("a token follows state, progress and result, and sends on its topic", async ({ dueq }) => {
  const waiting = await waitingJob(dueq);
  const events = await followAndSend(dueq, waiting, "yes");
  const { id } = waiting.job;
  assert.deepEqual(events[0], { id, state: "scheduled", progress: "half way" });
  assert.deepEqual(events.at(-1), { id, state: "completed", progress: "half way", result: "yes" });
});

dbTest("a token's stream shows that the job failed, and not why", async ({ dueq }) => {
  const events = await followAndSend(dueq, await waitingJob(dueq), "no");
  assert.equal(events.at(-1).state, "failed");
  assert.doesNotMatch(JSON.stringify(events), /PRIVATE/);
});

dbTest("of an encrypted job a token shows only the state, and what it sends is sealed", async ({ open, sql }) => {
  const dueq = open({ keys: [generateKey()] });
  const waiting = await waitingJob(dueq, { seal: "encrypt" });
  const events = await followAndSend(dueq, waiting, "PRIVATE answer");
  assert.deepEqual(events.at(-1), { id: waiting.job.id, state: "completed" });
  assert.doesNotMatch(JSON.stringify([events, await sql("select content from dueq.entries")]), /PRIVATE|half way/);
  assert.equal(await waiting.job.result(), "PRIVATE answer");
});

dbTest("a token opens nothing else, and no GET sends", async ({ dueq, sql }) => {
  const { task, job, handler, http } = await waitingJob(dueq);
  const other = await task("", { schedule_at: "1h" });
  const snapshot = () =>
    sql("select jobs::text from dueq.jobs union all select entries::text from dueq.entries order by 1");
  const before = await snapshot();
  const token = await handler.token(job.id, BOTH);
  const own = `/jobs/${job.id}`;
  for (const path of ["/jobs", own, `${own}/cancel`, `${own}/retry`, "/run", "/stats", "/metrics", "/tasks/approve"]) {
    for (const method of ["GET", "POST", "OPTIONS"]) {
      const response = await http.send(`${path}?token=${token}`, { ...GET, method });
      assert.deepEqual([path, response.status, response.headers.has("access-control-allow-origin")], [
        path,
        401,
        false,
      ]);
    }
  }
  assert.equal((await http.send(`/dashboard?token=${token}`, GET)).status, 401);
  await http.refused(401, own, { secret: token });
  for (const method of ["GET", "PUT", "DELETE"]) {
    await http.refused(405, `${own}/send/approval?token=${token}`, { ...GET, method });
  }
  assert.equal((await http.send(`${own}/send/approval?token=${token}`, { ...GET, method: "HEAD" })).status, 405);
  await http.refused(403, `${own}/send/payment?token=${token}`, POST);
  await http.refused(403, `/jobs/${other.id}/send/approval?token=${token}`, POST);
  await http.refused(403, `/jobs/${other.id}/events?token=${token}`, GET);
  const onlyFollow = await handler.token(job.id, { follow: true, expires: "1h" });
  await http.refused(403, `${own}/send/approval?token=${onlyFollow}`, POST);
  const onlySend = await handler.token(job.id, { send: "approval", expires: "1h" });
  await http.refused(403, `${own}/events?token=${onlySend}`, GET);
  assert.deepEqual(await snapshot(), before);
});

dbTest("a token that is altered, expired, or made for another schema or secret is refused", async ({ dueq, open }) => {
  const { job, handler, http } = await waitingJob(dueq);
  const codeOf = async (token: string) =>
    (await http.refused(401, `/jobs/${job.id}/send/approval?token=${token}`, POST)).code;
  const token = await handler.token(job.id, BOTH);
  const [body, signature] = token.split(".");
  const prolonged = Buffer.from(JSON.stringify({ id: job.id, send: "approval", expires: 9e15 })).toString("base64url");
  const altered = [...token].map((char, at) => token.slice(0, at) + (char === "A" ? "B" : "A") + token.slice(at + 1));
  const foreign = [
    await open({ schema: "elsewhere" }).handler({ secret: SECRET }).token(job.id, BOTH),
    await dueq.handler({ secret: "another" }).token(job.id, BOTH),
  ];
  for (const bad of ["", body, `${body}.`, `${prolonged}.${signature}`, SECRET, ...altered, ...foreign]) {
    assert.equal(await codeOf(bad), "invalid_token");
  }
  assert.equal(await codeOf(await handler.token(job.id, { ...BOTH, expires: new Date(0) })), "token_expired");
});

dbTest("a token holds while its secret is listed, and a producer's secret signs none", async ({ dueq }) => {
  const { job } = await waitingJob(dueq);
  const status = async (options, token: string) =>
    (await client(dueq.handler(options)).send(`/jobs/${job.id}/send/approval?token=${token}`, POST)).status;
  const old = await dueq.handler({ secret: "old" }).token(job.id, BOTH);
  const rotating = { secret: ["new", "old"] };
  assert.equal(await status(rotating, old), 200);
  assert.equal(await status({ secret: "new" }, old), 401);
  assert.equal(await status({ secret: "new" }, await dueq.handler(rotating).token(job.id, BOTH)), 200);
  assert.equal(await status({ ...rotating, producer_secret: "old" }, old), 401);
  assert.equal(await status({}, old), 401);
});

dbTest("the stream ends when its token expires", async ({ dueq }) => {
  const { job, handler, http } = await waitingJob(dueq);
  // On a busy machine a short token may expire before the stream's first event, so longer ones are tried.
  for (let lifetimeMs = 200;; lifetimeMs *= 2) {
    const token = await handler.token(job.id, { follow: true, expires: `${lifetimeMs}ms` });
    const path = `/jobs/${job.id}/events?token=${token}`;
    const text = await (await http.send(path, GET)).text();
    assert.equal((await http.refused(401, path, GET)).code, "token_expired");
    if (text.includes('"state":"scheduled"')) break;
    assert.ok(lifetimeMs < 30_000, text);
  }
});

dbTest("a holder's Idempotency-Key holds for its own sends, and takes no key of the application", async ({ dueq }) => {
  const job = await dueq.task({ name: "two" }, async (_: void, { receive }) => [
    await receive("first", { topic: "approval" }),
    await receive("second", { topic: "approval" }),
  ])();
  const handler = dueq.handler({ secret: SECRET });
  const path = `/jobs/${job.id}/send/approval?token=${await handler.token(job.id, BOTH)}`;
  for (const body of ["1", "2"]) await client(handler).ok(path, { ...POST, body, headers: { "idempotency-key": "k" } });
  await job.send("approval", 3, { unique_key: "k" });
  await dueq.drain();
  assert.deepEqual(await job.result({ timeout: "0s" }), [{ value: 1 }, { value: 3 }]);
});

dbTest("a preflight passes, and another origin can read a refusal, under any mount", async ({ dueq }) => {
  const { job, handler } = await waitingJob(dueq);
  const based = dueq.handler({ secret: SECRET, base_path: "/api" });
  const http = client(new Hono().mount("/queue", handler.fetch).all("/api/*", (c) => based.fetch(c.req.raw)));
  for (const base of ["/queue", "/api"]) {
    const path = `${base}/jobs/${job.id}/send/approval?token=`;
    const { status, headers } = await http.send(`${path}stale`, { ...GET, method: "OPTIONS" });
    assert.deepEqual([status, headers.get("access-control-allow-methods")], [204, "POST"]);
    assert.match(headers.get("access-control-allow-headers"), /^(?!.*authorization).*content-type.*idempotency-key/i);
    const refused = await http.send(`${path}stale`, POST);
    assert.deepEqual([refused.status, refused.headers.get("access-control-allow-origin")], [401, "*"]);
    await http.ok(path + await handler.token(job.id, BOTH), POST);
  }
});

serverTest("a token needs no database, and its holder is not told where that is", async ({ defer, logs }) => {
  const logger = { ...console, error: (line: string) => logs.push(line) };
  const dueq = new Dueq({ url: `postgres://user@127.0.0.1:${await freePort()}/db`, logger });
  defer(() => dueq.close());
  const handler = dueq.handler({ secret: SECRET });
  const token = await handler.token("1", BOTH);
  for (const [path, init] of [["events", GET], ["send/approval", POST]]) {
    assert.doesNotMatch((await client(handler).refused(503, `/jobs/1/${path}?token=${token}`, init)).detail, /127/);
  }
  assert.match(logs.join(), /127\.0\.0\.1/);
});

dbTest("a token is refused when it would allow nothing, never end, or have no secret", async ({ dueq }) => {
  const { token } = dueq.handler({ secret: SECRET });
  await assert.rejects(token("1", { expires: "1h" }), refusal("invalid_option", /follow: true/));
  await assert.rejects(token("1", { follow: true }), refusal("invalid_option", /expires must be/));
  await assert.rejects(token("1", { send: true, expires: "1h" }), refusal("invalid_option", /send must be/));
  await assert.rejects(token("1", { ...BOTH, cancel: true }), refusal("invalid_option", /"cancel" is not/));
  await assert.rejects(token(1, BOTH), refusal("invalid_option", /id must be/));
  await assert.rejects(dueq.handler().token("1", BOTH), refusal("invalid_option", /DUEQ_SECRET/));
});
