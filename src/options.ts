import { Batcher } from "./jobs/batcher.ts";
import { Codec } from "./codec/codec.ts";
import { Keyring } from "./sealing/keyring.ts";
import { Endings } from "./jobs/endings.ts";
import { Listeners } from "./jobs/listeners.ts";
import { Environment } from "./platform/environment.ts";
import type { Engine } from "./runtime/engine.ts";
import { CommitNotifier } from "./store/commit-notifier.ts";
import { Signals } from "./store/signals.ts";
import { Store } from "./store/store.ts";
import { MiddlewareList } from "./tasks/middleware.ts";
import { Registry } from "./tasks/registry.ts";
import type { CustomType, CustomTypes } from "./codec/encode.ts";
import { DueqError } from "./base/errors.ts";
import { MAX_PAYLOAD } from "./base/limits.ts";
import { createLogger, type LogSink, logSink } from "./base/logger.ts";
import { callback, checkOptions, flag, identifier, integer, isRecord, name, refuse } from "./base/rules.ts";
import { keyBytes } from "./sealing/crypto.ts";

/** Where a Dueq keeps its jobs, and how it stores and reports them. Every option has a default. */
export interface DueqOptions {
  /**
   * "postgres://…", "pglite:./dir" or "pglite:memory". A function gets the platform's bindings and may be async. It is
   * asked again for each new connection, so a login can rotate.
   * Default: DATABASE_URL, else the embedded database in ./.dueq.
   */
  url?: string | ((env: Record<string, unknown>) => string | Promise<string>);
  /** A postgres.js instance to use in the place of `url`. The caller owns it, so `close` leaves it open. */
  sql?: object;
  /** The PostgreSQL schema that holds dueq's tables and functions. Default "dueq". */
  schema?: string;
  /** Installs or upgrades the schema on first use. Default true. */
  migrate?: boolean;
  /** Wakes workers with NOTIFY; they poll either way. Default true. */
  notify?: boolean;
  /** 32-byte keys in base64, newest first. Default: DUEQ_KEYS, comma-separated. */
  keys?: string[];
  /** Bytes of JSON in a payload, a result, a progress value or a job's steps. Default 1 MiB. */
  max_payload?: number;
  /** Lets instances of the caller's classes travel in payloads. */
  types?: Record<string, CustomType>;
  /** console, pino or anything of their shape; false for silence. Default: lines on standard error. */
  logger?: LogSink | false;
}

const DUEQ_RULES = {
  url,
  sql,
  schema: schemaName,
  migrate: flag,
  notify: flag,
  keys,
  max_payload: integer(1, 128 * MAX_PAYLOAD),
  types,
  logger: logSink,
};

/** Does no I/O and starts no timer, so it may run at the top of a module on any platform. */
export function createEngine(options: unknown): Engine {
  if (typeof options === "string") throw new DueqError("invalid_option", "Pass the URL as new Dueq({ url }).");
  const checked = checkOptions("Dueq", options, DUEQ_RULES);
  const { url, sql, schema = "dueq", migrate = true, notify = true } = checked;
  if (url && sql) throw new DueqError("invalid_option", "Dueq: give url or sql, not both.", { field: "url" });
  const environment = new Environment();
  const logger = createLogger(checked.logger);
  const store = new Store({ url, sql, schema, migrate }, environment, logger);
  return {
    environment,
    logger,
    store,
    signals: new Signals(store, logger, notify),
    codec: new Codec(checked.types ?? {}, checked.max_payload ?? MAX_PAYLOAD),
    keyring: new Keyring(store, environment, checked.keys),
    batcher: new Batcher(store, notify),
    commitNotifier: new CommitNotifier(store),
    endings: new Endings(),
    listeners: new Listeners(logger),
    middleware: new MiddlewareList(),
    registry: new Registry(logger),
    loops: new Set(),
  };
}

function schemaName(value: unknown, field: string): string {
  const checked = identifier(value, field);
  // search_path gives the last a meaning of its own.
  return /^(pg_|\$user$)/.test(checked) ? refuse(field, "a name that PostgreSQL does not reserve", value) : checked;
}

function url(value: unknown, field: string): NonNullable<DueqOptions["url"]> {
  if (typeof value === "function" || (typeof value === "string" && value.trim())) return value as string;
  return refuse(field, "a database URL, or a function that gives one", value);
}

function sql(value: unknown, field: string): object {
  if (typeof value === "function" && "begin" in value && "typed" in value) return value;
  // A URL given here by mistake would hold a password.
  throw new DueqError("invalid_option", `${field} must be a postgres.js instance.`, { field });
}

function keys(value: unknown, field: string): Uint8Array<ArrayBuffer>[] {
  if (Array.isArray(value)) return value.map((key, index) => keyBytes(key, `${field}[${index}]`));
  throw new DueqError("invalid_option", `${field} must be a list of keys, newest first.`, { field });
}

function types(value: unknown, field: string): CustomTypes {
  if (!isRecord(value)) return refuse(field, "an object of { is, encode, decode } by name", value);
  for (const [type, codec] of Object.entries(value)) {
    name(type, `A name in ${field}`);
    for (const part of ["is", "encode", "decode"]) callback(Object(codec)[part], `${field}.${type}.${part}`);
  }
  return { ...value } as CustomTypes;
}
