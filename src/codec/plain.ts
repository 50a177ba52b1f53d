import { MAX_NESTING } from "../base/limits.ts";

/** What JSON.stringify writes for a tag's key, for NUL and for a lone surrogate. */
const NEEDS_A_TAG = /"\$dueq"|\\u0000|\\ud/;

/**
 * The JSON of a value that needs no tag, by the runtime's own serializer. Undefined for any other value, and for one
 * that is surely longer than `limit`.
 */
export function plainJson(value: unknown, limit: number): string | undefined {
  try {
    if (roomAfter(value, limit, MAX_NESTING) < 0) return undefined;
    const json = JSON.stringify(value);
    return NEEDS_A_TAG.test(json) ? undefined : json;
  } catch {
    // A getter threw. The encoder will meet it again, and knows the path.
    return undefined;
  }
}

/** `room` less a lower bound on the value's length; negative when that is too much or the value is not plain. */
function roomAfter(value: unknown, room: number, depth: number): number {
  if (typeof value === "string") return room - value.length - 2;
  if (typeof value === "number") return Number.isFinite(value) && !Object.is(value, -0) ? room - 1 : -1;
  if (typeof value === "boolean" || value === null) return room - 4;
  if (typeof value !== "object" || depth === 0 || "toJSON" in value) return -1;
  const prototype = Object.getPrototypeOf(value);
  room -= 2;
  if (prototype === Array.prototype && Array.isArray(value)) {
    for (let index = 0; index < value.length && room >= 0; index++) room = roomAfter(value[index], room, depth - 1);
    return room;
  }
  if (prototype !== Object.prototype) return -1;
  for (const key in value) {
    room = roomAfter((value as Record<string, unknown>)[key], room - key.length - 3, depth - 1);
    if (room < 0) break;
  }
  return room;
}
