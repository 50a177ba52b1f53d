// Tokens that open one job to someone without the secret. A token is its grant as JSON and an HMAC of that, so no
// server keeps state.
import { Buffer } from "node:buffer";
import { DueqError } from "../base/errors.ts";
import { checkOptions, flag, name, refuse } from "../base/rules.ts";
import { moment } from "../base/time.ts";
import { isJobId } from "../store/rows.ts";
import type { Auth } from "./auth.ts";
import { Problem } from "./problem.ts";

/** What a token allows. Its holder can read this. */
export interface Grant {
  id: string;
  follow?: boolean;
  /** The one topic that the holder may send on. */
  send?: string;
  /** Milliseconds since 1970. */
  expires: number;
}

const ALLOW_RULES = { follow: flag, send: name, expires: moment };
/** The grant and a signature of 32 bytes, each in base64url. */
const TOKEN = /^([\w-]{1,4096})\.([\w-]{43})$/;
const encoder = new TextEncoder();

/** Signs with the newest secret. */
export async function issueToken(auth: Auth, schema: string, id: unknown, allow: unknown): Promise<string> {
  if (typeof id !== "string" || !isJobId(id)) refuse("id", "the id of a job, as text", id);
  const { follow, send, expires } = checkOptions("token", allow, ALLOW_RULES);
  if (!follow && send === undefined) {
    throw new DueqError("invalid_option", "token: allow something, with follow: true or a topic as send.");
  }
  if (expires === undefined) refuse("expires", 'a Date, or a duration such as "1h"', expires);
  const [secret] = await auth.adminSecrets();
  if (secret === undefined) {
    const message = "token: there is no secret to sign with. Set DUEQ_SECRET, or pass the secret option.";
    throw new DueqError("invalid_option", message, { field: "secret" });
  }
  const expiresMs = typeof expires === "number" ? Date.now() + expires : Date.parse(expires);
  const grant: Grant = { id, follow, send, expires: expiresMs };
  const body = Buffer.from(JSON.stringify(grant)).toString("base64url");
  const signature = await crypto.subtle.sign("HMAC", await signingKey(secret), signedText(schema, body));
  return `${body}.${Buffer.from(signature).toString("base64url")}`;
}

/** Throws unless one of the current secrets signed the token for this schema, and it has not expired. */
export async function verifyToken(auth: Auth, schema: string, token: string): Promise<Grant> {
  const [, body, signature] = TOKEN.exec(token) ?? [];
  if (!body || !signature || !await isSigned(auth, signedText(schema, body), signature)) {
    throw unauthorized("invalid_token", "The token is not valid.");
  }
  const grant: Grant = JSON.parse(Buffer.from(body, "base64url").toString());
  if (Date.now() >= grant.expires) throw unauthorized("token_expired", "The token has expired.");
  return grant;
}

async function isSigned(auth: Auth, text: BufferSource, signature: string): Promise<boolean> {
  const bytes = Buffer.from(signature, "base64url");
  // The last character has bits to spare, and a token has only one spelling.
  if (bytes.toString("base64url") !== signature) return false;
  for (const secret of await auth.adminSecrets()) {
    if (await crypto.subtle.verify("HMAC", await signingKey(secret), new Uint8Array(bytes), text)) return true;
  }
  return false;
}

/** The prefix keeps these signatures apart from those of the dashboard's sessions. */
function signingKey(secret: string): Promise<CryptoKey> {
  const algorithm = { name: "HMAC", hash: "SHA-256" };
  return crypto.subtle.importKey("raw", encoder.encode(`dueq.token:${secret}`), algorithm, false, ["sign", "verify"]);
}

function signedText(schema: string, body: string): BufferSource {
  return encoder.encode(JSON.stringify([schema, body]));
}

function unauthorized(code: string, message: string): Problem {
  return new Problem(401, code, message, { field: "token", headers: { "www-authenticate": 'Bearer realm="dueq"' } });
}
