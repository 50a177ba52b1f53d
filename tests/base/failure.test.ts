import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { DueqError } from "../../mod.ts";
import { describeFailure } from "../../src/base/failure.ts";
import { isStorable } from "../../src/base/text.ts";
import { anyString, anyValue, seeded } from "../support/arbitraries.ts";

function assertStorable(thrown: unknown) {
  const failure = describeFailure(thrown);
  assert.ok(new TextEncoder().encode(JSON.stringify(failure)).length <= 16 * 1024 - 100);
  assert.ok(Object.values(failure).every((part) => typeof part === "string" && isStorable(part)));
}

test("an error keeps its name, message, stack and causes", () => {
  const { name, message, stack } = describeFailure(new TypeError("outer", { cause: new RangeError("inner") }));
  assert.deepEqual([name, message], ["TypeError", "outer"]);
  assert.match(stack!, /Caused by: RangeError: inner/);
  assert.deepEqual(describeFailure(new DueqError("timeout", "late")), {
    name: "DueqError",
    message: "late",
    code: "timeout",
  });
});

test("what is no error still says something", () => {
  const circle: Record<string, unknown> = { status: 503, id: 7n };
  circle.self = circle;
  const messages = ["text", undefined, circle, new AggregateError([new Error("a"), "b"])].map(describeFailure);
  assert.deepEqual(messages.map(({ message }) => message), [
    "text",
    "undefined",
    '{"status":503,"id":"7","self":"…"}',
    "a; b",
  ]);
});

test("any value, and any text of any length, fits and can be stored", () => {
  const long = fc.tuple(anyString, fc.nat(20_000)).map(([text, times]) => text.repeat(times));
  fc.assert(fc.property(anyValue, assertStorable), seeded(300));
  fc.assert(fc.property(fc.record({ name: long, message: long, stack: long }), assertStorable), seeded(60));
});

test("a value that fights back is described all the same", () => {
  const revoked = Proxy.revocable({}, {});
  revoked.revoke();
  const traps = new Proxy({}, new Proxy({}, { get: () => () => assert.fail("trap") }));
  const ownCause = new Error("again");
  ownCause.cause = ownCause;
  const ownMember = new AggregateError([]);
  ownMember.errors.push(ownMember, ownMember);
  let doubling: unknown = 1;
  for (let level = 0; level < 60; level++) doubling = [doubling, doubling];
  for (const thrown of [revoked.proxy, traps, ownCause, ownMember, doubling, new Array(2 ** 31), { toJSON() {} }]) {
    assertStorable(thrown);
  }
});
