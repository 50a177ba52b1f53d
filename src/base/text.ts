import { Buffer } from "node:buffer";
import { isBuiltIn } from "./realms.ts";

const UNSTORABLE = /[\0\p{Surrogate}]/u;
const ALL_UNSTORABLE = new RegExp(UNSTORABLE, "gu");
const UNPRINTABLE = /[\p{Cc}\p{Surrogate}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** PostgreSQL stores neither NUL nor half of a surrogate pair. */
export function isStorable(text: string): boolean {
  return !UNSTORABLE.test(text);
}

/** Control characters, and those that reorder text, as escapes that JSON also reads. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export function byteLength(text: string): number {
  return Buffer.byteLength(text);
}

/** Storable text that takes at most `bytes` as a JSON string. */
export function clip(text: string, bytes: number): string {
  // A character takes at most six bytes, as an escape.
  if (6 * text.length + 2 <= bytes && isStorable(text)) return text;
  const clean = (part: string): string => part.replace(ALL_UNSTORABLE, "\ufffd");
  let clipped = clean(text.slice(0, bytes));
  while (byteLength(JSON.stringify(clipped)) > bytes) clipped = clean(clipped.slice(0, clipped.length * 0.9)) + "…";
  return clipped;
}

export function toBase64(bytes: Uint8Array): string {
  const buffer = Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  return buffer.toString("base64");
}

/** Undefined unless the text is exactly the base64 of some bytes. */
export function fromBase64(text: unknown): Uint8Array<ArrayBuffer> | undefined {
  const bytes = bufferFromBase64(text);
  return bytes && new Uint8Array(bytes);
}

/** The same without a copy, for bytes that are used at once: their memory may be shared with other buffers. */
export function bufferFromBase64(text: unknown): Uint8Array<ArrayBuffer> | undefined {
  if (typeof text !== "string") return undefined;
  const bytes = Buffer.from(text, "base64");
  return bytes.toString("base64") === text ? bytes : undefined;
}

/** A short rendering of an option's value for an error message. Never give it a payload or a secret. */
export function describeValue(value: unknown): string {
  if (typeof value === "string") {
    // A database URL in the wrong place is a common mistake, and holds a password.
    const text = value.slice(0, 1000).replace(/(:\/\/[^:/]*:).*@|(password\s*=\s*).*/gis, maskPassword);
    return printable(JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}…` : text));
  }
  if (typeof value === "bigint") return BigInt.asIntN(128, value) === value ? `${value}n` : "a huge bigint";
  if (typeof value === "function") return "a function";
  if (Array.isArray(value)) return value.length === 0 ? "an empty list" : "a list";
  if (isBuiltIn(value, "Date")) return Number.isNaN(value.getTime()) ? "an invalid Date" : value.toISOString();
  return typeof value === "object" && value !== null ? "an object" : String(value);
}

function maskPassword(_match: string, user: string | undefined, keyword: string | undefined): string {
  return user ? `${user}***@` : `${keyword}***`;
}

/** ` Did you mean "…"?` when one of `known` is close to `word`, and nothing otherwise. */
export function suggest(word: string, known: Iterable<string>): string {
  const plain = (text: string): string => text.slice(0, 64).toLowerCase().replace(/[-_ ]/g, "");
  let best = { name: "", distance: Math.min(3, word.length / 2) };
  for (const name of known) {
    const distance = editDistance(plain(word), plain(name));
    if (distance < best.distance) best = { name, distance };
  }
  return best.name && ` Did you mean ${printable(JSON.stringify(best.name))}?`;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const substitution = row[j]! + (a[i] === b[j] ? 0 : 1);
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, substitution));
    }
    row = next;
  }
  return row[b.length]!;
}
