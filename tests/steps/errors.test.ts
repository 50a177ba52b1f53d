// The copy of an error that a replay throws.
import assert from "node:assert/strict";
import { test } from "node:test";
import { PermanentError } from "../../mod.ts";
import { Codec } from "../../src/codec/codec.ts";
import { restoreError, storeError } from "../../src/tasks/steps/stored-error.ts";

const codec = new Codec({}, 1_000_000);
const copyOf = (thrown) => restoreError(codec, JSON.parse(JSON.stringify(storeError(codec, thrown))));

test("whatever is thrown can be stored and thrown again", () => {
  for (const value of ["text", undefined, null, 5n, { code: 7 }]) assert.deepEqual(copyOf(value).error, value);
  assert.ok(copyOf(new PermanentError("x")).error instanceof PermanentError);
  assert.ok(copyOf(new AggregateError([new RangeError("a")], "b")).error.errors[0] instanceof RangeError);
  assert.equal(copyOf(new DOMException("late", "TimeoutError")).error.name, "TimeoutError");
  assert.ok(
    copyOf(new Proxy({}, { get: () => assert.fail(), getPrototypeOf: () => assert.fail() })).error instanceof Error,
  );
});

test("a copy is an instance of the original's classes and of no other, and has what its getters gave", () => {
  class ApiError extends Error {
    #status = 402;
    get status() {
      return this.#status;
    }
  }
  class CardError extends ApiError {
    describe() {
      return `card ${this.status}`;
    }
  }
  class OtherError extends ApiError {}
  const { error, misled } = copyOf(new CardError("declined"));
  assert.deepEqual([OtherError, TypeError, ApiError, CardError, Error].map((type) => error instanceof type), [
    false,
    false,
    true,
    true,
    true,
  ]);
  assert.deepEqual([error.describe(), misled()], ["card 402", false]);
  assert.deepEqual([new Error("x"), new OtherError("x"), 7, null].map((value) => value instanceof ApiError), [
    false,
    true,
    false,
    false,
  ]);
});

test("a copy keeps the status of a response, and not its headers", () => {
  const response = new Response("", { status: 404, headers: { authorization: "secret" } });
  const stored = storeError(
    codec,
    Object.assign(new Error("Not found"), { response, request: { _header: "secret", send() {} } }),
  );
  assert.doesNotMatch(JSON.stringify(stored), /secret/);
  assert.equal(restoreError(codec, stored).error.response.status, 404);
});

test("a copy knows when the handler has read what it lacks", () => {
  const circular = new Error("round");
  const { error, misled } = copyOf(Object.assign(circular, { cause: circular, code: "E1", huge: "x".repeat(100_000) }));
  assert.deepEqual([error.message, error.code, misled()], ["round", "E1", false]);
  assert.deepEqual([error.huge, misled()], [undefined, true]);
});
