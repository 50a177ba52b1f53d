import type { Environment } from "../platform/environment.ts";
import type { HandlerSettings } from "./options.ts";
import { Problem } from "./problem.ts";

/** An admin may do everything, and a producer may only enqueue. */
export type Role = "admin" | "producer";

export const NO_SECRET = "No secret is set, so every route but /health is closed. " +
  "Set DUEQ_SECRET or CRON_SECRET, or pass the secret option.";

type Secrets = Pick<HandlerSettings, "secret" | "producer_secret">;

/** Reads the secrets for each request, because a platform's bindings only arrive with one. */
export class Auth {
  readonly #environment: Environment;
  readonly #given: Secrets;

  constructor(environment: Environment, given: Secrets = {}) {
    this.#environment = environment;
    this.#given = given;
  }

  /** The secrets that open every route, newest first. */
  async secrets(): Promise<string[]> {
    if (this.#given.secret) return this.#given.secret;
    // The platform that sends CRON_SECRET knows nothing of lists, so a comma in it is part of it.
    const cron = (await this.#environment.text("CRON_SECRET"))?.trim();
    return [...await this.#listed("DUEQ_SECRET"), ...cron ? [cron] : []];
  }

  /** A secret that is listed for both roles has the lesser. */
  async roleOf(candidate: string): Promise<Role | undefined> {
    const admin = await isAmong(candidate, await this.secrets());
    if (await isAmong(candidate, await this.#producerSecrets())) return "producer";
    return admin ? "admin" : undefined;
  }

  /** The secrets that may sign a job's token, newest first: those that no producer holds. */
  async adminSecrets(): Promise<string[]> {
    const producers = await this.#producerSecrets();
    return (await this.secrets()).filter((secret) => !producers.includes(secret));
  }

  async bearerRole(request: Request): Promise<Role | undefined> {
    const token = /^Bearer +(\S.*)$/i.exec(request.headers.get("authorization") ?? "")?.[1];
    return token === undefined ? undefined : await this.roleOf(token);
  }

  /** Throws unless the request's bearer has the role, or is an admin. */
  async require(request: Request, needed: Role): Promise<void> {
    const role = await this.bearerRole(request);
    if (role === "admin" || role === needed) return;
    if (role) throw new Problem(403, "forbidden", "The producer secret can only enqueue.");
    const headers = { "www-authenticate": 'Bearer realm="dueq"' };
    if ((await this.secrets()).length === 0) throw new Problem(401, "no_secret", NO_SECRET, { headers });
    throw new Problem(401, "unauthorized", 'Send the secret as "Authorization: Bearer <secret>".', { headers });
  }

  async #producerSecrets(): Promise<string[]> {
    return this.#given.producer_secret ?? await this.#listed("DUEQ_PRODUCER_SECRET");
  }

  async #listed(variable: string): Promise<string[]> {
    return (await this.#environment.text(variable) ?? "").split(",").map((secret) => secret.trim()).filter(Boolean);
  }
}

/** Compares digests, all of them and to the last byte, so the time taken tells nothing of a secret. */
async function isAmong(candidate: string, secrets: string[]): Promise<boolean> {
  const [given, ...known] = await Promise.all([candidate, ...secrets].map(digest));
  return known.map((secret) => secret.reduce((sum, byte, index) => sum | (byte ^ given![index]!), 0)).includes(0);
}

export async function digest(text: string): Promise<Uint8Array> {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(text)));
}
