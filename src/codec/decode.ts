// Parsed JSON to values: the inverse of encode.ts. Anyone may have written the input, so every tag is checked.
import { type CustomTypes, TAG } from "./encode.ts";
import { DueqError } from "../base/errors.ts";
import { MAX_BIGINT_DIGITS, MAX_NESTING } from "../base/limits.ts";
import { describeValue, fromBase64 } from "../base/text.ts";
import { isDay } from "../base/time.ts";

const KINDS = "undefined json number bigint string date url bytes set map object custom".split(" ");
const NUMBERS = new Map<unknown, number>([["NaN", NaN], ["Infinity", Infinity], ["-Infinity", -Infinity], ["-0", -0]]);

export function decode(json: unknown, types: CustomTypes, depth = 1): unknown {
  if (typeof json !== "object" || json === null) return json;
  const inner = (item: unknown): unknown => {
    if (depth <= MAX_NESTING) return decode(item, types, depth + 1);
    throw new DueqError("limit_exceeded", `The value is nested more than ${MAX_NESTING} deep.`);
  };
  if (Array.isArray(json)) return json.map(inner);
  const record = json as Record<string, unknown>;
  // fromEntries defines its keys, so "__proto__" stays data.
  if (!Object.hasOwn(record, TAG)) {
    return Object.fromEntries(Object.keys(record).map((key) => [key, inner(record[key])]));
  }
  try {
    if (Object.keys(record).some((key) => key !== TAG && key !== "value")) malformed();
    return untag(record[TAG], record.value, types, inner);
  } catch (error) {
    if (error instanceof DueqError) throw error;
    // Whatever is not a known kind may be somebody's data.
    const kind = KINDS.includes(record[TAG] as string) ? ` ${describeValue(record[TAG])}` : "";
    throw new DueqError("invalid_payload", `The value holds a ${TAG} tag${kind} that is not valid.`);
  }
}

function untag(kind: unknown, value: unknown, types: CustomTypes, inner: (item: unknown) => unknown): unknown {
  const text = (): string => typeof value === "string" ? value : malformed();
  const list = (): unknown[] => Array.isArray(value) ? value : malformed();
  const pairs = (): [unknown, unknown][] =>
    list().map((pair) => Array.isArray(pair) && pair.length === 2 ? [inner(pair[0]), inner(pair[1])] : malformed());
  switch (kind) {
    case "undefined":
      return undefined;
    case "json":
      return value;
    case "number":
      return NUMBERS.get(value) ?? malformed();
    case "bigint":
      return bigint(text());
    case "string":
      return text().startsWith('"') ? JSON.parse(text()) : malformed();
    case "date":
      return value === null ? new Date(NaN) : date(text());
    case "url":
      return new URL(text());
    case "bytes":
      return fromBase64(value) ?? malformed();
    case "set":
      return new Set(list().map(inner));
    case "map":
      return new Map(pairs());
    case "object":
      return Object.fromEntries(pairs().map((pair) => typeof pair[0] === "string" ? pair : malformed()));
    case "custom": {
      const [name, data] = list();
      return typeof name === "string" && list().length === 2 ? custom(name, inner(data), types) : malformed();
    }
    default:
      return malformed();
  }
}

function bigint(text: string): bigint {
  const [, digits] = /^-?(\d+)$/.exec(text) ?? malformed();
  if (digits!.length <= MAX_BIGINT_DIGITS) return BigInt(text);
  throw new DueqError("limit_exceeded", `The value holds a bigint of more than ${MAX_BIGINT_DIGITS} digits.`);
}

function custom(name: string, data: unknown, types: CustomTypes): unknown {
  const held = `The value holds a ${describeValue(name)}`;
  if (!Object.hasOwn(types, name)) throw new DueqError("invalid_payload", `${held}, which is not in the types option.`);
  try {
    return types[name]!.decode(data as never);
  } catch (cause) {
    throw new DueqError("invalid_payload", `${held} that its decode function refused.`, { cause });
  }
}

/** Without an offset, Date would read the text in the host's zone. */
function date(text: string): Date {
  const [, day] = /^((?:[+-]\d\d)?\d{4}-\d\d-\d\d)T[\d:.]{5,18}(?:Z|[+-]\d\d:\d\d)$/.exec(text) ?? malformed();
  const parsed = new Date(text);
  return isDay(day!) && !Number.isNaN(parsed.getTime()) ? parsed : malformed();
}

function malformed(): never {
  throw new TypeError("Malformed tag");
}
