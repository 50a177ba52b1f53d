import assert from "node:assert/strict";
import fc from "fast-check";
import * as v from "valibot";
import { MAX_HTTP_JOBS } from "../../src/http/routes/enqueue.ts";
import { JOB_QUERY, OPTION_SCHEMAS } from "../../src/http/openapi/shapes.ts";
import { MAX_HTTP_BODY_BYTES, MAX_NAME, MAX_NESTING, MAX_PAYLOAD } from "../../src/base/limits.ts";
import { dbTest } from "../support/harness.ts";
import { client, SECRET } from "../support/http.ts";

const RUNS = { seed: 5, numRuns: 500 };
const JSONL = { "content-type": "application/x-ndjson" };

const edge = fc.constantFrom<unknown>(
  ...["", "\0", "\ud800", "0s", "1ms", "1h", "-1h", "99999999d", "PT5M", "keep", "replace", "😀".repeat(MAX_NAME)],
  ...["0000-01-01T00:00:00Z", "9999-12-31T23:59:59-23:59", "+275760-09-13T00:00:00Z", "2030-02-30T00:00:00Z"],
  ...[0, -1, 1, 1.5, 2 ** 31 - 1, 2 ** 31, -(2 ** 31), 1e308, 5e-324, null, true, [], ["1s"], { base: "0s" }],
);
const tag = fc.record({
  $dueq: fc.constantFrom(
    "date",
    "bigint",
    "map",
    "set",
    "bytes",
    "url",
    "object",
    "string",
    "json",
    "custom",
    "number",
  ),
  value: fc.oneof(edge, fc.jsonValue({ maxDepth: 2 })),
});
const value = fc.oneof(edge, tag, fc.jsonValue({ maxDepth: 3, stringUnit: "binary" }));
const field = fc.constantFrom(...Object.keys(OPTION_SCHEMAS), "tx", "__proto__", "constructor");
const job = fc.tuple(value, fc.array(fc.tuple(field, edge), { maxLength: 2 }))
  .map(([input, options]) => JSON.stringify(Object.fromEntries([["input", input], ...options])));
const damaged = fc.tuple(job, fc.nat(), fc.string({ maxLength: 2 }))
  .map(([text, at, put]) => text.slice(0, at % text.length) + put + text.slice(at % text.length + 1));
const body = fc.oneof(
  { weight: 6, arbitrary: job },
  damaged,
  fc.array(job, { maxLength: 3 }).map((jobs) => `[${jobs}]`),
  fc.array(fc.oneof(job, damaged), { maxLength: 3 }).map((jobs) => jobs.join("\n")),
  fc.uint8Array(),
);

dbTest("any body is stored whole or refused with a 4xx", async ({ dueq, sql, logs }) => {
  dueq.task({ name: "any" }, () => {});
  dueq.task({ name: "keyed", input: v.any(), key: (input) => input.user.id, concurrency: 1 }, () => {});
  const http = client(dueq.handler({ secret: SECRET }));
  const stored = new Set();
  const task = fc.constantFrom("any", "any", "any", "keyed");
  await fc.assert(
    fc.asyncProperty(task, body, fc.constantFrom({}, {}, JSONL), async (task, body, headers) => {
      const response = await http.send(`/tasks/${task}`, { body, headers });
      const answer = await response.json();
      if (response.status === 202) return [answer].flat().forEach(({ id }) => stored.add(id));
      assert.ok(response.status >= 400 && response.status < 500 && answer.field, JSON.stringify(answer));
    }),
    RUNS,
  );
  assert.ok(stored.size > 20);
  assert.deepEqual(await sql("select count(*)::integer as count from dueq.jobs"), [{ count: stored.size }]);
  assert.equal((await http.ok("/jobs?limit=1000")).length, stored.size);
  await http.ok("/run");
  assert.deepEqual(logs.filter((line) => line.startsWith("error")), []);
});

dbTest("no method, path or query gives a 500", async ({ dueq }) => {
  const http = client(dueq.handler({ secret: SECRET }));
  const words = [
    "jobs",
    "tasks",
    "dashboard",
    "events",
    "cancel",
    "1",
    "",
    "%",
    "%00",
    "%ff",
    "%ed%a0%80",
    "9".repeat(19),
  ];
  const word = fc.oneof(fc.constantFrom(...words), fc.string().map(encodeURIComponent));
  const path = fc.oneof(fc.constant(["jobs"]), fc.array(word, { maxLength: 3 }));
  const query = fc.array(fc.tuple(fc.constantFrom(...Object.keys(JOB_QUERY), "__proto__"), word), { maxLength: 2 });
  await fc.assert(
    fc.asyncProperty(fc.constantFrom("GET", "GET", "POST", "PUT", "HEAD"), path, query, async (method, path, query) => {
      const response = await http.send(`/${path.join("/")}?${query.map((pair) => pair.join("=")).join("&")}`, {
        method,
      });
      const text = await response.text();
      assert.ok(response.status < 500, text);
    }),
    RUNS,
  );
});

dbTest("each limit admits what is within it, and refuses one more and ten times as much", async ({ dueq }) => {
  dueq.task({ name: "any" }, () => {});
  const http = client(dueq.handler({ secret: SECRET }));
  const nested = (depth: number) => `${"[".repeat(depth)}0${"]".repeat(depth)}`;
  const limits: [field: string, limit: number, body: (size: number) => unknown][] = [
    ["input", MAX_PAYLOAD, (size) => ({ input: "x".repeat(size - 2) })],
    ["input", MAX_NESTING, (size) => `{"input":${nested(size)}}`],
    ["unique_key", MAX_NAME, (size) => ({ unique_key: "k".repeat(size) })],
  ];
  for (const [field, limit, body] of limits) {
    await http.ok("/tasks/any", { body: body(limit) });
    assert.equal((await http.refused(413, "/tasks/any", { body: body(limit + 1) })).field, field);
    assert.equal((await http.refused(413, "/tasks/any", { body: body(limit * 10) })).code, "limit_exceeded");
  }
  await http.ok("/tasks/any", { body: "{}".padEnd(MAX_HTTP_BODY_BYTES) });
  await http.refused(413, "/tasks/any", { body: "{}".padEnd(MAX_HTTP_BODY_BYTES + 1) });
  for (const count of [MAX_HTTP_JOBS + 1, MAX_HTTP_JOBS * 10]) {
    await http.refused(413, "/tasks/any", { body: Array(count).fill({}) });
    await http.refused(413, "/tasks/any", { body: "{}\n".repeat(count), headers: JSONL });
  }
  for (const body of [`{"input":${nested(1e5)}}`, `{"input":{"$dueq":"json","value":${nested(1e3)}}}`, nested(1e5)]) {
    assert.ok([400, 413].includes((await http.send("/tasks/any", { body })).status));
  }
  assert.equal((await dueq.jobs()).length, 4);
});

dbTest("a body of ten times the limit is not read, whatever its length claims", async ({ dueq }) => {
  dueq.task({ name: "any" }, () => {});
  const http = client(dueq.handler({ secret: SECRET }));
  const chunk = new Uint8Array(MAX_HTTP_BODY_BYTES / 16).fill(32);
  const chunksRead = async (status: number, init: object) => {
    let count = 0;
    const body = new ReadableStream({ pull: (stream) => ++count > 160 ? stream.close() : stream.enqueue(chunk) });
    await http.refused(status, "/tasks/any", { body, ...init });
    return count;
  };
  // A stream pulls a chunk or two ahead of its reader.
  assert.ok(await chunksRead(413, { headers: { "content-length": `${MAX_HTTP_BODY_BYTES * 10}` } }) <= 2);
  assert.ok(await chunksRead(413, { headers: { "content-length": "2" } }) <= 19);
  assert.ok(await chunksRead(413, {}) <= 19);
  assert.ok(await chunksRead(401, { secret: null }) <= 2);
});
