// Envelopes that encrypt or sign stored JSON. docs/security.md gives the format.
import { Buffer } from "node:buffer";
import { TAG } from "../codec/encode.ts";
import { DueqError } from "../base/errors.ts";
import { MAX_NESTING } from "../base/limits.ts";
import { isRecord } from "../base/rules.ts";
import { bufferFromBase64, fromBase64, toBase64 } from "../base/text.ts";
import { type Cipher, cipherOf } from "./cipher.ts";

/** "encrypt" hides a job's content and proves who made it. "sign" only proves that, and leaves it readable. */
export type Seal = "encrypt" | "sign";

/** What an envelope is bound to, such as queue, task and field. It opens in no other place. */
export type Binding = readonly (string | null)[];

export interface SealKey {
  /** Derived from the key, and safe to store. */
  readonly id: string;
  readonly cipher: Cipher;
  readonly mac: CryptoKey;
}

const KEY_BYTES = 32;
const NONCE_BYTES = 12;
const utf8 = (text: string): Uint8Array<ArrayBuffer> => Buffer.from(text);
const decoder = new TextDecoder();

/** A new random key, in base64. */
export function generateKey(): string {
  return toBase64(crypto.getRandomValues(new Uint8Array(KEY_BYTES)));
}

export function keyBytes(value: unknown, field: string): Uint8Array<ArrayBuffer> {
  const bytes = fromBase64(typeof value === "string" ? value.trim() : value);
  if (bytes?.length === KEY_BYTES) return bytes;
  const message = `${field} must be ${KEY_BYTES} bytes in base64. Make a key with "dueq keygen".`;
  throw new DueqError("invalid_option", message, { field });
}

export async function importKey(bytes: Uint8Array<ArrayBuffer>): Promise<SealKey> {
  const { subtle } = crypto;
  const root = await subtle.importKey("raw", bytes, "HKDF", false, ["deriveBits"]);
  const derive = (purpose: string): Promise<ArrayBuffer> =>
    subtle.deriveBits({ name: "HKDF", hash: "SHA-256", salt: utf8("dueq"), info: utf8(purpose) }, root, 256);
  const hmac = { name: "HMAC", hash: "SHA-256" };
  return {
    id: toBase64(new Uint8Array(await derive("id"), 0, 6)),
    cipher: await cipherOf(new Uint8Array(await derive("encrypt"))),
    mac: await subtle.importKey("raw", await derive("sign"), hmac, false, ["sign", "verify"]),
  };
}

/** How parsed JSON claims to be sealed, if it does. */
export function sealOf(stored: unknown): Seal | undefined {
  const kind = isRecord(stored) ? stored[TAG] : undefined;
  return kind === "encrypted" ? "encrypt" : kind === "signed" ? "sign" : undefined;
}

/** JSON text in, the envelope's JSON text out. A promise only where the runtime's cipher needs one. */
export function seal(json: string, mode: Seal, key: SealKey, place: Binding): string | Promise<string> {
  if (mode === "sign") return sign(json, key, place);
  const nonce = crypto.getRandomValues(Buffer.allocUnsafe(NONCE_BYTES));
  const envelopeOf = (data: Uint8Array): string =>
    `{"${TAG}":"encrypted","key":"${key.id}","nonce":"${toBase64(nonce)}","data":"${toBase64(data)}"}`;
  const data = key.cipher.encrypt(nonce, boundBytes(place), utf8(json));
  return data instanceof Promise ? data.then(envelopeOf) : envelopeOf(data);
}

async function sign(json: string, key: SealKey, place: Binding): Promise<string> {
  const mac = new Uint8Array(await crypto.subtle.sign("HMAC", key.mac, signedBytes(JSON.parse(json), place)));
  return `{"${TAG}":"signed","key":"${key.id}","mac":"${toBase64(mac)}","value":${json}}`;
}

/** The parsed JSON inside an envelope. Anything but an untouched envelope of this key and place is refused. */
export async function unseal(stored: unknown, key: SealKey, place: Binding): Promise<unknown> {
  const mode = sealOf(stored);
  if (!mode) throw new DueqError("broken_seal", "The stored content is not sealed, and this job's content must be.");
  const { key: id, mac, value, nonce, data } = stored as Record<string, unknown>;
  try {
    if (id === key.id && mode === "encrypt") {
      const plain = await key.cipher.decrypt(nonceOf(nonce), boundBytes(place), bufferFromBase64(data)!);
      return JSON.parse(decoder.decode(plain));
    }
    if (id === key.id && await crypto.subtle.verify("HMAC", key.mac, fromBase64(mac)!, signedBytes(value, place))) {
      return value;
    }
  } catch {
    // Every way of failing to open gets the same answer.
  }
  throw new DueqError("broken_seal", "The sealed content was altered, or was moved from another queue, task or job.");
}

/** A stand-in for a key or a subject: equal for equal text, and unreadable without the secret. */
export async function blind(text: string, secret: SealKey, purpose: string): Promise<string> {
  const mac = await crypto.subtle.sign("HMAC", secret.mac, utf8(JSON.stringify([purpose, text])));
  return toBase64(new Uint8Array(mac, 0, 24));
}

/** The payloads of one task all have the same binding, so its bytes are kept. */
let lastBound = { text: "", bytes: utf8("") };

function boundBytes(place: Binding): Uint8Array<ArrayBuffer> {
  const text = JSON.stringify(place);
  if (text !== lastBound.text) lastBound = { text, bytes: utf8(text) };
  return lastBound.bytes;
}

function nonceOf(stored: unknown): Uint8Array<ArrayBuffer> {
  const nonce = bufferFromBase64(stored);
  if (nonce?.length !== NONCE_BYTES) throw new RangeError("Wrong nonce length");
  return nonce;
}

function signedBytes(value: unknown, place: Binding): Uint8Array<ArrayBuffer> {
  return utf8(canonical([place, value], 0));
}

/** jsonb reorders keys and respells numbers, so the signature covers sorted keys and parsed numbers. */
function canonical(value: unknown, depth: number): string {
  // A tag takes up to three levels of JSON for one level of the value.
  if (depth > 4 * MAX_NESTING) throw new RangeError("Nested too deep");
  // JSON.stringify would spell an overflowed number as null, and so let one stand in for the other.
  if (typeof value === "number") return Object.is(value, -0) ? "-0" : `${value}`;
  if (Array.isArray(value)) return `[${value.map((item) => canonical(item, depth + 1))}]`;
  if (!isRecord(value)) return JSON.stringify(value);
  return `{${Object.keys(value).sort().map((key) => `${JSON.stringify(key)}:${canonical(value[key], depth + 1)}`)}}`;
}
