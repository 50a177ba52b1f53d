// Storing what a step threw, so that a replay can throw it again.
import { DueqError, isInstance, PermanentError } from "../../base/errors.ts";
import { describeFailure } from "../../base/failure.ts";
import { MAX_ERROR } from "../../base/limits.ts";
import type { Codec } from "../../codec/codec.ts";
import type { StoredThrow } from "../../jobs/history.ts";

interface StoredError extends StoredThrow {
  /** The thrown value itself, encoded, if the codec takes it: plain data, or a class from the `types` option. */
  whole?: unknown;
  /** The name of the error's class. */
  class?: string;
  stack?: string;
  /** Its own properties, each encoded. */
  fields?: Record<string, unknown>;
  cause?: StoredError;
  /** Those of an AggregateError. */
  errors?: StoredError[];
  /** Something was left out. */
  partial?: true;
}

const MAX_DEPTH = 3;
const MAX_AGGREGATED = 10;
const OWN_PLACE = ["name", "message", "stack", "cause"];
const KNOWN_CLASSES = {
  Error,
  TypeError,
  RangeError,
  SyntaxError,
  URIError,
  EvalError,
  ReferenceError,
  AggregateError,
};

/** The prototypes of errors by the name of their class: the built-in ones, and all that a step has thrown in this process. */
const prototypes = new Map<string, object | null>(
  Object.entries({ ...KNOWN_CLASSES, DueqError, PermanentError }).map(([name, type]) => [name, type.prototype]),
);

/** Never throws. */
export function storeError(codec: Codec, thrown: unknown, depth = 0): StoredError {
  const { name, message, stack } = describeFailure(thrown);
  try {
    const whole = encodeSmall(codec, thrown, 2 * MAX_ERROR);
    if (whole !== undefined) return { name, message, whole: JSON.parse(whole) };
    if (isInstance(thrown, Error)) return { name, message, stack, ...partsOf(codec, thrown, depth) };
  } catch {
    // A getter or a proxy has thrown, and what was read first is all there is.
  }
  return { name, message, partial: true };
}

/** `exact` is false if a handler could tell the copy from the original by its class or a missing property. */
export function restoreError(codec: Codec, given: StoredThrow): { error: unknown; exact: boolean } {
  let exact = true;
  const restore = (stored: StoredError): unknown => {
    if ("whole" in stored) return codec.decode(stored.whole);
    if (stored.class === "DOMException") return new DOMException(stored.message, stored.name);
    const prototype = prototypes.get(stored.class!);
    if (!prototype || stored.partial) exact = false;
    const error = Object.setPrototypeOf(new Error(stored.message), prototype ?? Error.prototype);
    const define = (key: string, value: unknown, enumerable: boolean): void =>
      Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
    define("name", stored.name, false);
    if (stored.stack) define("stack", stored.stack, false);
    if (stored.cause) define("cause", restore(stored.cause), false);
    if (stored.errors) define("errors", stored.errors.map(restore), false);
    for (const [key, value] of Object.entries(stored.fields ?? {})) define(key, codec.decode(value), true);
    return error;
  };
  try {
    return { error: restore(given), exact };
  } catch {
    // A class has been taken out of the types option.
    return { error: restore({ name: given.name, message: given.message }), exact: false };
  }
}

/** `thrown` and all that it wraps as a `cause` or in an AggregateError. */
export function causesOf(thrown: unknown, found: Set<unknown> = new Set()): Set<unknown> {
  if (found.has(thrown) || found.size > 10_000) return found;
  found.add(thrown);
  try {
    const { cause, errors } = Object(thrown);
    if (cause !== undefined) causesOf(cause, found);
    if (thrown instanceof AggregateError) { for (const each of errors) causesOf(each, found); }
  } catch {
    // What cannot be read wraps nothing.
  }
  return found;
}

function partsOf(codec: Codec, error: Error, depth: number): Partial<StoredError> {
  const parts: Partial<StoredError> = { class: classOf(error) };
  const fields: [string, unknown][] = [];
  let room = MAX_ERROR;
  for (const [key, value] of Object.entries(error)) {
    if (OWN_PLACE.includes(key)) continue;
    const json = encodeSmall(codec, value, room);
    if (json === undefined) parts.partial = true;
    else fields.push([key, JSON.parse(json)]);
    room -= key.length + (json?.length ?? 0);
  }
  if (fields.length > 0) parts.fields = Object.fromEntries(fields);
  const errors: unknown[] = error instanceof AggregateError ? error.errors : [];
  if (depth === MAX_DEPTH) {
    return error.cause === undefined && errors.length === 0 ? parts : { ...parts, partial: true };
  }
  if (error.cause !== undefined) parts.cause = storeError(codec, error.cause, depth + 1);
  if (errors.length > 0) {
    parts.errors = errors.slice(0, MAX_AGGREGATED).map((each) => storeError(codec, each, MAX_DEPTH));
  }
  if (errors.length > MAX_AGGREGATED) parts.partial = true;
  return parts;
}

/** Names an error's class, and notes its prototype. A name that two classes share stands for neither. */
function classOf(error: Error): string | undefined {
  const prototype = Object.getPrototypeOf(error);
  // A minifier may have renamed dueq's own classes.
  for (const [name, known] of prototypes) if (known === prototype) return name;
  const name = prototype.constructor.name;
  if (Object.hasOwn(KNOWN_CLASSES, name)) return undefined;
  prototypes.set(name, prototypes.has(name) ? null : prototype);
  return name;
}

function encodeSmall(codec: Codec, value: unknown, limit: number): string | undefined {
  try {
    const json = codec.encode(value, "error");
    return json.length <= limit ? json : undefined;
  } catch {
    return undefined;
  }
}
