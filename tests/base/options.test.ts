// What a refusal says, and what it never says.
import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import * as v from "valibot";
import { Dueq, DueqError } from "../../mod.ts";
import { type Schema, validate } from "../../src/base/schema.ts";
import { seeded } from "../support/arbitraries.ts";
import { refusal } from "../support/harness.ts";

const define = (options: object) => new Dueq().task({ name: "mail", ...options }, () => {});

test("a bad option is named, with its rule, its value and the nearest spelling", () => {
  const cases = [
    [{ retry_in: 10 }, "retry_in", /^Task "mail": retry_in must be a duration such as "10s", got 10\.$/],
    [{ maxRetries: 1 }, "maxRetries", /"maxRetries" is not an option\. Did you mean "max_retries"\?/],
    [{ prioirty: 1 }, "prioirty", /Did you mean "priority"\?/],
    [{ delay: "1s" }, "delay", /The options are .*schedule_at/],
    [{ priority: 1.5 }, "priority", /a whole number from -2147483647 to 2147483647, got 1\.5/],
    [{ max_retries: "3" }, "max_retries", /got "3"/],
    [{ max_retries: 3n }, "max_retries", /got 3n/],
    [{ timeout: "0s" }, "timeout", /at least "1ms", got "0s"/],
    [{ seal: "encrypted" }, "seal", /one of "encrypt", "sign", got "encrypted"\. Did you mean "encrypt"\?/],
    [{ retry_in: [] }, "retry_in", /at least one item/],
    [{ retry_in: ["1s", 2] }, "retry_in[1]", /got 2/],
    [{ retry_in: new Array(10_000).fill("1s") }, "retry_in", /at most 1000 waits/],
    [{ retry_in: { factor: 2 } }, "retry_in.base", /got undefined/],
    [{ retry_in: { base: "1s", factor: 0.5 } }, "retry_in.factor", /from 1 to 1000, got 0\.5/],
    [{ retry_in: { base: "1s", jiter: true } }, "retry_in.jiter", /Did you mean "jitter"\?/],
    [{ rate_limit: { max: 1 } }, "rate_limit.per", /a duration/],
    [{ input: {} }, "input", /Standard Schema/],
  ] as const;
  for (const [options, field, message] of cases) {
    assert.throws(() => define(options), { ...refusal("invalid_option", message), field });
  }
});

test("a Date in the place of options is refused, not ignored", async () => {
  await assert.rejects(
    define({})(undefined, new Date(0) as never),
    refusal("invalid_option", /a plain object, got 1970/),
  );
});

test("a name holds 255 characters", () => {
  assert.equal(define({ name: "😀".repeat(255) }).name.length, 510);
  for (const name of ["x".repeat(256), "x".repeat(2550)]) {
    assert.throws(() => define({ name }), refusal("limit_exceeded", /limit of 255 characters/));
  }
  assert.throws(() => define({ name: "a\0" }), refusal("invalid_option", /NUL/));
});

test("any value for any option gives a task or a short DueqError", () => {
  const names = "name input priority expected_at retry_in timeout keep cron seal key concurrency rate_limit".split(" ");
  const anything = fc.anything({ withBigInt: true, withDate: true, withMap: true, withNullPrototype: true });
  const settles = (name: string, value: unknown) => {
    try {
      return typeof define({ [name]: value }) === "function";
    } catch (error) {
      return error instanceof DueqError && error.message.length < 500;
    }
  };
  fc.assert(fc.property(fc.constantFrom(...names), anything, settles), seeded(2000));
});

test("a password or a key in the wrong place is not repeated", async () => {
  const silent = { name: "DueqError", message: /^(?!.*(hunter2|4711))/s };
  const url = "postgres://app:hunter2@db.example.com/app";
  const misplaced = [
    url,
    "hunter2",
    { sql: url },
    { logger: url },
    { migrate: "host=db password=hunter2" },
    {
      keys: "hunter2",
    },
    { keys: ["hunter2"] },
    { url: new URL(url) },
    { schema: url.repeat(2) },
    { databaseUrl: url },
  ];
  for (const options of misplaced) assert.throws(() => new Dueq(options as never), silent);
  for (const options of [{ subject: 4711 }, { key: "hunter2".repeat(99) }, { unique_key: "hunter2\0" }]) {
    await assert.rejects(define({})(undefined, options as never), silent);
  }
});

test("no message of Valibot's repeats the input", () => {
  const text = (action: v.GenericValidation<string>) => [v.pipe(v.string(), action), "hunter2"];
  const cases = [
    ...[v.email(), v.url(), v.uuid(), v.regex(/^x$/), v.startsWith("another"), v.endsWith("another")].map(text),
    ...[v.value("a"), v.notValue("hunter" + 2, "taken"), v.maxValue("a"), v.check(() => false), v.isoDate()].map(text),
    text(v.email(({ received }) => `Ugyldig e-post: ${received} mottatt`)),
    [v.pipe(v.string(), v.parseJson()), "hunter2"],
    [v.pipe(v.string(), v.transform(JSON.parse)), "hunter2"],
    [v.number(), "a\nreceived hunter2"],
    [v.string(), 4711],
    [v.string(), 4711n],
    [v.pipe(v.number(), v.maxValue(1)), 4711],
    [v.pipe(v.date(), v.maxValue(new Date(0))), new Date("4711-01-01Z")],
    [v.picklist(["a", "b"]), "hunter2"],
    [v.union([v.number(), v.boolean()]), "hunter2"],
    [v.variant("kind", [v.object({ kind: v.literal("a") })]), { kind: "hunter2" }],
    [v.pipe(v.array(v.string()), v.checkItems(() => false)), ["hunter2"]],
    [v.set(v.number()), new Set(["hunter2"])],
    [v.map(v.any(), v.number()), new Map([[Object.create(null), "hunter2"]])],
  ] as [Schema, unknown][];
  for (const [schema, input] of cases) {
    assert.throws(() => validate(schema, input), refusal("invalid_input", /^input(?!.*(hunter2|4711))/s));
  }
});

test("other libraries' ways of quoting the input are cut off", () => {
  const messages = [
    'must be a number (was "hunter2")',
    "Invalid enum value. Expected 'a', received 'hunter2'",
    'Expected number, actual "hunter2"',
  ];
  for (const message of messages) {
    const schema = {
      "~standard": { version: 1, vendor: "other", validate: () => ({ issues: [{ message }] }) },
    } as const;
    assert.throws(
      () => validate(schema, "hunter2"),
      refusal("invalid_input", /^input is not valid \((?!.*hunter2).{9}/),
    );
  }
});

test("a refusal of input names the first five paths, and what was wanted", async () => {
  const order = v.object({ to: v.string(), code: v.pipe(v.string(), v.minLength(6)), lines: v.array(v.number()) });
  assert.throws(() => validate(order, { code: "abc", lines: new Array(1000).fill("x") }), {
    field: "input.to",
    message:
      /input\.to .*undefined.*input\.code .*>=6 but received 3.*lines\[2\] .*number but received a string.*997 more/,
  });
  const slow = v.pipeAsync(v.string(), v.checkAsync((text) => Promise.resolve(text === "yes")));
  assert.equal(await validate(slow, "yes"), "yes");
  await assert.rejects(validate(slow, "no") as Promise<unknown>, refusal("invalid_input"));
});
