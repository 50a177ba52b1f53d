// The codec, errors and retry policies against the real jsonb and the real SQL.
import assert from "node:assert/strict";
import fc from "fast-check";
import { retryPolicy } from "../../src/base/retry.ts";
import { anyValue, nest, seeded } from "../support/arbitraries.ts";
import { dateOf } from "../../src/base/stored-time.ts";
import { dbTest, refusal } from "../support/harness.ts";

dbTest("every value comes back from jsonb, to the handler and as a result", async ({ dueq }) => {
  const everyCodeUnit = Array.from({ length: 0x10000 }, (_, unit) => String.fromCharCode(unit)).join("");
  const edges = [everyCodeUnit, { [everyCodeUnit]: 1 }, Number.MAX_VALUE, Number.MIN_VALUE, 1e21, 0.1, nest(100)];
  const values = [...edges, ...fc.sample(anyValue, seeded(200))];
  const seen: unknown[] = [];
  const echo = dueq.task({ name: "echo" }, (value: unknown) => (seen.push(value), value));
  // Both ways in: one statement for all, and the batcher.
  const jobs = [...await echo.many(values), ...await Promise.all(values.map((value) => echo(value)))];
  await dueq.drain({ concurrency: 1 });
  assert.deepEqual(seen, [...values, ...values]);
  for (const [index, value] of values.entries()) assert.deepEqual(await jobs[index].result(), value);
});

dbTest("tags written in SQL are read, and a bad one fails its job at once and alone", async ({ dueq, sql }) => {
  const seen: unknown[] = [];
  dueq.task({ name: "read" }, (value: unknown) => void seen.push(value));
  const bad = [
    { $dueq: "function", value: "globalThis.reached = true" },
    { $dueq: "custom", value: ["__proto__", {}] },
    { $dueq: "bigint", value: "9".repeat(500_000) },
    { inner: [{ $dueq: "set", value: 1 }] },
  ];
  for (const payload of bad) await sql("select dueq.enqueue('read', $1::text::jsonb)", [JSON.stringify(payload)]);
  await sql(
    `select dueq.enqueue('read', jsonb_build_object('$dueq', 'date', 'value', '2030-01-01 12:00+02'::timestamptz))`,
  );
  const { completed, failed, retried } = await dueq.drain();
  assert.deepEqual({ completed, failed, retried }, { completed: 1, failed: bad.length, retried: 0 });
  assert.deepEqual(seen, [new Date("2030-01-01T10:00Z")]);
  assert.equal((await dueq.jobs({ state: "failed" })).length, bad.length);
});

dbTest("max_payload bounds an input, and a result", async ({ open }) => {
  const dueq = open({ max_payload: 100 });
  const grow = dueq.task({ name: "grow" }, (text: string) => text + text);
  await assert.rejects(grow("x".repeat(99)), refusal("limit_exceeded", /Task "grow": input.*max_payload, 100 bytes/));
  const job = await grow("x".repeat(98));
  assert.equal((await dueq.drain()).failed, 1);
  assert.match((await job.info())!.errors[0].message, /result is larger than max_payload/);
});

dbTest("whatever a handler throws is recorded in at most 16 KiB", async ({ dueq, sql }) => {
  const circle: Record<string, unknown> = {};
  circle.self = circle;
  const huge = Object.assign(new Error("\x01".repeat(200_000)), { name: "😀".repeat(9000) });
  const thrown = [undefined, null, 7n, Symbol("s"), "a\0\ud800", circle, Object.create(null), huge];
  const fail = dueq.task({ name: "fail", max_retries: 0 }, (index: number) => Promise.reject(thrown[index]));
  await fail.many(thrown.keys());
  assert.equal((await dueq.drain()).failed, thrown.length);
  const sizes = await sql("select octet_length((errors -> 0)::text) as size from dueq.jobs");
  assert.deepEqual(sizes.map(({ size }) => size > 0 && size <= 16 * 1024), thrown.map(() => true));
});

dbTest("the latest 20 errors are kept", async ({ dueq }) => {
  const job = await dueq.task({ name: "fail", max_retries: 24, retry_in: "0s" }, (_, { attempt }) => {
    throw new RangeError(`run ${attempt}`);
  })();
  await dueq.drain();
  const { state, errors } = (await job.info())!;
  assert.equal(state, "failed");
  assert.deepEqual(
    errors.map(({ attempt, name, message }) => [attempt, name, message]),
    Array.from({ length: 20 }, (_, index) => [index + 6, "RangeError", `run ${index + 6}`]),
  );
});

dbTest("each form of retry_in gives its waits, also at attempt 2,000", async ({ sql }) => {
  const waits = async (retry_in: unknown, retries: number[]) =>
    (await sql(
      `select extract(epoch from dueq.backoff($1::text::jsonb, retry::integer))::float8 as seconds
      from jsonb_array_elements($2::text::jsonb) retry`,
      [JSON.stringify(retry_in ? retryPolicy(retry_in, "retry_in") : {}), JSON.stringify(retries)],
    )).map(({ seconds }) => seconds);
  const retries = [1, 2, 3, 2000, 2 ** 31 - 1];
  const century = 36_525 * 86_400;
  const expected = [
    ["10s", [10, 10, 10, 10, 10]],
    [["1s", "1m"], [1, 60, 60, 60, 60]],
    [{ base: "5s", jitter: false }, [5, 15, 45, 3600, 3600]],
    [{ base: "2h", jitter: false }, [7200, 7200, 7200, 7200, 7200]],
    [{ base: "1s", factor: 1.5, max: "2s", jitter: false }, [1, 1.5, 2, 2, 2]],
    [{ base: "1s", factor: 1, jitter: false }, [1, 1, 1, 1, 1]],
    [{ base: "0s" }, [0, 0, 0, 0, 0]],
    [{ base: "1ms", factor: 1000, max: "36525d", jitter: false }, [0.001, 1, 1000, century, century]],
  ];
  for (const [retry_in, seconds] of expected) assert.deepEqual(await waits(retry_in, retries), seconds);
  const jittered = await waits(undefined, new Array(100).fill(2000));
  assert.ok(jittered.every((seconds) => seconds >= 2700 && seconds <= 3600) && new Set(jittered).size > 1);
});

dbTest("a job that fails for the 2,000th time waits for the cap", async ({ dueq, sql }) => {
  const options = { name: "fail", max_retries: 5000, retry_in: { base: "1s", factor: 10, max: "2h", jitter: false } };
  const job = await dueq.task(options, () => assert.fail("again"))();
  await sql("update dueq.jobs set attempt = 1999, retries = 1999");
  assert.equal((await dueq.drain()).retried, 1);
  const { state, attempt, schedule_at, errors } = (await job.info())!;
  assert.deepEqual([state, attempt], ["scheduled", 2000]);
  assert.equal(Math.round((+schedule_at! - +errors[0].at) / 60_000), 120);
});

dbTest("the first and last instants are read back in any session time zone", async ({ sql }) => {
  for (const zone of ["UTC", "America/New_York", "Asia/Kathmandu"]) {
    for (const instant of ["0001-01-01T00:00:00.000Z", "1850-06-01T12:00:00.500Z", "9999-12-31T23:59:59.999Z"]) {
      const [{ stored }] = await sql(
        "select to_jsonb($2::text::timestamptz) #>> '{}' as stored from set_config('timezone', $1, true)",
        [zone, instant],
      );
      assert.equal(dateOf(stored)!.toISOString(), instant, stored);
    }
  }
});
