import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { DueqError } from "../../mod.ts";
import { decode } from "../../src/codec/decode.ts";
import { encode } from "../../src/codec/encode.ts";
import { MAX_BIGINT_DIGITS, MAX_PAYLOAD } from "../../src/base/limits.ts";
import { anyJson, anyString, anyValue, nest, seeded } from "../support/arbitraries.ts";
import { refusal } from "../support/harness.ts";

const write = (value: unknown, types = {}, limit = MAX_PAYLOAD) => encode(value, "input", types, limit);
const trip = (value: unknown, types = {}) => decode(JSON.parse(write(value, types)), types);

class Money {
  constructor(readonly cents: bigint) {}
}
const money = {
  Money: {
    is: (value: unknown) => value instanceof Money,
    encode: (value: Money) => value.cents,
    decode: (cents: bigint) => new Money(cents + 0n),
  },
};

test("every value round-trips", () => {
  fc.assert(fc.property(anyValue, (value) => assert.deepEqual(trip(value), value)), seeded(1000));
  assert.ok(Number.isNaN((trip(new Date(NaN)) as Date).getTime()));
  assert.deepEqual(trip([new Date(8.64e15), new Date(-8.64e15)]), [new Date(8.64e15), new Date(-8.64e15)]);
});

test("plain JSON is stored as the same plain JSON", () => {
  const plain = fc.jsonValue({ noUnicodeString: true }).map((value) => JSON.stringify(value));
  fc.assert(fc.property(plain, (json) => assert.equal(write(JSON.parse(json)), json)), seeded(500));
});

test("the native path and the encoder write the same text", () => {
  // A registered type turns the native path off.
  const agree = (value: unknown) => assert.equal(write(value), write(value, money));
  fc.assert(fc.property(fc.oneof(anyJson, anyValue), agree), seeded(1500));
  agree(Object.defineProperty({ a: 1 }, "toJSON", { value: () => 2 }));
  agree([new Array(2), Object.assign([1], { extra: 2 }), Object.create(null), nest(99)]);
});

test("the tags are the documented ones", () => {
  const tags = [
    [undefined, { $dueq: "undefined" }],
    [NaN, { $dueq: "number", value: "NaN" }],
    [-0, { $dueq: "number", value: "-0" }],
    [-12n, { $dueq: "bigint", value: "-12" }],
    ["a\0", { $dueq: "string", value: '"a\\u0000"' }],
    [new Date(0), { $dueq: "date", value: "1970-01-01T00:00:00.000Z" }],
    [new URL("https://example.com"), { $dueq: "url", value: "https://example.com/" }],
    [Uint8Array.of(0, 1, 2, 3).subarray(1), { $dueq: "bytes", value: "AQID" }],
    [new Set([1]), { $dueq: "set", value: [1] }],
    [new Map([[1, 2]]), { $dueq: "map", value: [[1, 2]] }],
    [{ $dueq: "date" }, { $dueq: "object", value: [["$dueq", "date"]] }],
    [new Money(5n), { $dueq: "custom", value: ["Money", { $dueq: "bigint", value: "5" }] }],
  ];
  for (const [value, json] of tags) assert.deepEqual(JSON.parse(write(value, money)), json);
});

test("data that looks like a tag stays data", () => {
  const lookalike = anyValue.map((value) => JSON.parse(write(value)));
  fc.assert(fc.property(lookalike, (value) => assert.deepEqual(trip(value), value)), seeded(300));
});

test("__proto__ stays a key", () => {
  for (const json of ['{"__proto__":{"admin":true}}', '{"$dueq":"object","value":[["__proto__",{"admin":true}]]}']) {
    const value = decode(JSON.parse(json), {}) as { admin?: boolean };
    assert.deepEqual([Object.keys(value), value.admin], [["__proto__"], undefined]);
    assert.deepEqual(Object.keys(trip(value) as object), ["__proto__"]);
  }
});

test("a registered class travels, and a reader without it says so", () => {
  const value = new Map([["due", [new Money(5n)]]]);
  assert.deepEqual(trip(value, money), value);
  const stored = JSON.parse(write(value, money));
  assert.throws(() => decode(stored, {}), refusal("invalid_payload", /"Money", which is not in the types option/));
  const wrong = { $dueq: "custom", value: ["Money", 5] };
  assert.throws(() => decode(wrong, money), refusal("invalid_payload", /"Money" that its decode function refused/));
  assert.throws(() => decode({ $dueq: "custom", value: ["constructor", 1] }, {}), refusal("invalid_payload"));
});

test("what cannot be stored is refused by its path", () => {
  const circle: Record<string, unknown> = {};
  circle.next = [circle];
  const cases = [
    [{ a: [1, () => {}] }, "input.a[1]", /is a function/],
    [{ "a b": Symbol() }, 'input["a b"]', /is a symbol/],
    [circle, "input.next[0]", /refers back/],
    [new Map([["due", new Money(1n)]]), "input.due", /instance of Money.*types option/],
    [[/a/], "input[0]", /instance of RegExp/],
    [{ done: Promise.resolve() }, "input.done", /instance of Promise/],
    [{ toJSON: () => 1 }, "input.toJSON", /is a function/],
    [{ a: Object.defineProperty({}, "b", { enumerable: true, get: () => assert.fail("no") }) }, "input.a.b", /threw/],
  ] as const;
  for (const [value, field, message] of cases) {
    assert.throws(() => write(value), { ...refusal("invalid_payload", message), field });
  }
});

test("a value that appears twice is no cycle", () => {
  const shared = { at: new Date(0) };
  assert.deepEqual(trip([shared, shared]), [shared, shared]);
});

test("the size limit counts bytes, exactly", () => {
  const exact = (value: unknown) => {
    const size = new TextEncoder().encode(write(value)).length;
    assert.equal(write(value, {}, size), write(value));
    assert.throws(() => write(value, {}, size - 1), refusal("limit_exceeded", /max_payload/));
  };
  fc.assert(fc.property(anyValue, exact), seeded(300));
});

test("values far past the size limit are refused", () => {
  let doubling: unknown = 1;
  for (let level = 0; level < 60; level++) doubling = [doubling, doubling];
  const ten = 10 * MAX_PAYLOAD;
  for (const value of ["x".repeat(ten), new Uint8Array(ten), new Array(2 ** 31), doubling, { ["k".repeat(ten)]: 1 }]) {
    assert.throws(() => write(value), refusal("limit_exceeded", /max_payload, 1048576 bytes/));
  }
});

test("nesting stops at 100, in both directions", () => {
  assert.deepEqual(trip(nest(100)), nest(100));
  assert.deepEqual(trip(nest(100, 1n)), nest(100, 1n));
  for (const depth of [101, 1000, 100_000]) {
    assert.throws(() => write(nest(depth)), refusal("limit_exceeded", /more than 100 deep/));
    assert.throws(() => decode(nest(depth), {}), refusal("limit_exceeded", /more than 100 deep/));
  }
  let sets: unknown = 1;
  for (let depth = 0; depth < 1000; depth++) sets = { $dueq: "set", value: [sets] };
  assert.throws(() => decode(sets, {}), refusal("limit_exceeded"));
  const endless = { Money: { ...money.Money, encode: () => new Money(1n) } };
  assert.throws(() => write(new Money(1n), endless), refusal("limit_exceeded"));
});

test("a bigint is limited in digits, in both directions", () => {
  const largest = 10n ** BigInt(MAX_BIGINT_DIGITS) - 1n;
  assert.deepEqual(trip([largest, -largest]), [largest, -largest]);
  for (const n of [largest + 1n, -largest - 1n, 1n << 1_000_000n]) {
    assert.throws(() => write({ n }), refusal("limit_exceeded", /input\.n is a bigint of more than 20000 digits/));
  }
  assert.throws(() => decode({ $dueq: "bigint", value: "9".repeat(10 * MAX_PAYLOAD) }, {}), refusal("limit_exceeded"));
});

test("a malformed tag is refused without being quoted", () => {
  const tags = [
    { $dueq: "hunter2" },
    { $dueq: "undefined", hunter2: 1 },
    { $dueq: "bigint", value: "0x10" },
    { $dueq: "bigint", value: "" },
    { $dueq: "date", value: "2030-01-01T00:00:00" },
    { $dueq: "date", value: "2030-02-30T00:00:00Z" },
    { $dueq: "url", value: "hunter2" },
    { $dueq: "bytes", value: "hunter2!" },
    { $dueq: "string", value: '"hunter2' },
    { $dueq: "map", value: [["hunter2"]] },
    { $dueq: "object", value: [[1, "hunter2"]] },
    { $dueq: "custom", value: ["hunter2"] },
  ];
  for (const tag of tags) assert.throws(() => decode(tag, money), refusal("invalid_payload", /^(?!.*hunter2)/));
});

test("any tag gives a value that can be stored again, or a DueqError", () => {
  const kinds = "undefined json number bigint string date url bytes set map object custom".split(" ");
  const { tag } = fc.letrec((tie) => ({
    tag: fc.record({
      $dueq: fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...kinds) }, anyJson),
      value: fc.oneof({ maxDepth: 3 }, anyString, anyJson, fc.array(tie("tag"), { maxLength: 2 })),
    }),
  }));
  const survives = (json: unknown) => {
    let value;
    try {
      value = decode(json, money);
    } catch (error) {
      return error instanceof DueqError;
    }
    return typeof write(value, money) === "string";
  };
  fc.assert(fc.property(tag, survives), seeded(2000));
});
