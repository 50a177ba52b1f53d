import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import postgres from "postgres";
import { dbTest, serverTest, url } from "../support/harness.ts";

dbTest("jobs of every size get their own payloads, also when they are fetched ahead", async ({ dueq }) => {
  const sizes = [0, 2500, 20_000, 3, 70_000, 4000];
  const inputs = Array.from({ length: 360 }, (_, n) => ({
    n,
    text: `\n"é${randomBytes(sizes[n % sizes.length]).toString("base64")}`,
    at: new Date(n),
  }));
  const seen = [];
  await dueq.task({ name: "large" }, (input: typeof inputs[number]) => void seen.push(input)).many(inputs);
  const { completed } = await dueq.drain({ concurrency: 20 });
  assert.equal(completed, inputs.length);
  assert.deepEqual(seen.sort((a, b) => a.n - b.n), inputs);
});

serverTest("a large payload of any JSON type arrives as it is, whatever the pool's own transforms", async (t) => {
  const text = randomBytes(20_000).toString("base64");
  const inputs = [text, JSON.stringify({ text }), [text, null], { snake_case: text, payload: null }];
  const sql = postgres(url, { transform: postgres.camel });
  t.defer(() => sql.end());
  for (const dueq of [t.dueq, t.open({ sql })]) {
    const seen = [];
    await dueq.task({ name: "large" }, (input: unknown) => void seen.push(input)).many(inputs);
    await dueq.drain({ concurrency: 1 });
    assert.deepEqual(seen, inputs);
  }
});
