import { DueqError, hasCode, messageOf } from "../base/errors.ts";
import { runtime } from "../platform/runtime.ts";
import { hangsOnTls } from "../platform/tls.ts";

/** The database URL cannot be used. Unlike other invalid options, that is never the fault of an HTTP client. */
export class UrlError extends DueqError {
  constructor(message: string) {
    super("invalid_option", message, { field: "url" });
  }
}

/** The SQLSTATE for a prepared statement that the session does not have. */
export const NOT_PREPARED = "26000";

/** The SQLSTATE of an error from the server, under whichever name its driver uses. */
export function sqlState(error: unknown): string | undefined {
  const { code, errno, cause } = Object(error) as Record<string, unknown>;
  const state = [code, errno].find((value) => typeof value === "string" && /^(\d\w|P0|XX)\w{3}$/.test(value));
  return state as string | undefined ?? (cause ? sqlState(cause) : undefined);
}

/**
 * States that say nothing of the statement: the connection or the login failed, the server is shutting down or full, or
 * the outcome is unknown. Hyperdrive reports a lost connection as 58000.
 */
const CONNECTION_STATES = /^(08|57P|28|3D|53300|58000|40003)/;
/** A server that ends a connection with one of these classes has turned down its settings, before any statement. */
const BAD_SETTINGS = /^(22|42|0A)/;

/** Whether the server refused the statement itself, so that it certainly changed nothing. */
export function wasRefused(error: unknown): boolean {
  const state = sqlState(error);
  if (!state || CONNECTION_STATES.test(state) || hasCode(error, "database_unreachable")) return false;
  // The driver gives the FATAL that closed an idle connection as the cause of the next statement's failure.
  if (Object.hasOwn(CONNECTION_FAILURES, (error as { code?: string }).code ?? "")) return false;
  // A pooler that loses the server sends FATAL under a state of its own choice, even if the statement has committed.
  const { severity, severity_local } = error as Record<string, unknown>;
  const fatal = [severity, severity_local].some((level) => level === "FATAL" || level === "PANIC");
  return !fatal || BAD_SETTINGS.test(state);
}

/** Whether the server takes no writes, as a standby does not. */
export function isReadOnly(error: unknown): boolean {
  return sqlState(error) === "25006" && wasRefused(error);
}

const dependingOnTls = new WeakSet<DueqError>();

/** Whether a connection that failed with TLS may succeed without, or the other way round. */
export function mayDependOnTls(error: unknown): boolean {
  return dependingOnTls.has(translate(error, ""));
}

/** The driver's own messages for these are only the code. */
const CONNECTION_FAILURES: Record<string, string> = {
  CONNECTION_CLOSED: "the connection was closed",
  CONNECTION_DESTROYED: "the connection was closed, or no host is a primary",
  CONNECT_TIMEOUT: "connecting timed out",
};

/**
 * Turns a driver's error into dueq's. The driver's own object is dropped: it holds the statement's parameters, and so
 * the payloads. `server` names the server, never the password.
 */
export function translate(error: unknown, server: string): DueqError {
  if (error instanceof DueqError) return error;
  const state = isShardViolation(error) ? CONSTRAINT_VIOLATION : sqlState(error);
  const cause = state ? { code: state } : undefined;
  const { code, errors } = Object(error) as { code?: string; errors?: unknown[] };
  const text = CONNECTION_FAILURES[code!] ?? (messageOf(errors?.[0] ?? error) || code || "no answer");
  if (state === "22023") return new DueqError("invalid_option", text, { cause });
  if (state === "0A000") return new DueqError("unsupported", text, { cause });
  if (state === "23505" && text.includes("jobs_pkey")) {
    const message = 'A new job\'s id is taken, because the sequence job_ids is behind. "dueq doctor" gives the remedy.';
    return new DueqError("database_error", message, { cause });
  }
  if (wasRefused(error)) return new DueqError("database_error", `The database refused: ${text}.`, { cause });
  // Classes 28 and 3D come from a server that answered, and turned down the login or the database's name.
  const verb = /^(28|3D)/.test(state ?? "") ? "log in to" : "reach";
  const advice = state ? "" : adviceOn(code, text);
  const failure = new DueqError("database_unreachable", `Cannot ${verb} ${server}: ${text}.${advice}`, { cause });
  // The runtimes share no codes for a failed handshake.
  if (state ? text.includes("pg_hba.conf") : /SSL|TLS|certificate|handshake/.test(text)) dependingOnTls.add(failure);
  return failure;
}

const CONSTRAINT_VIOLATION = "23000";

/** Citus copies the rows of an INSERT … SELECT to a shard, and reports one that is refused there as an internal error. */
function isShardViolation(error: unknown): boolean {
  return sqlState(error) === "XX000" && wasRefused(error) && / violates .*constraint/.test(messageOf(error));
}

function adviceOn(code: string | undefined, text: string): string {
  if (code === "CHANNEL_BINDING_REQUIRED") return " Use sslmode=require, or remove channel_binding from the URL.";
  if (code === "CONNECT_TIMEOUT" && hangsOnTls) return " If the URL asks for TLS, that needs Deno 2.5 or later.";
  if (runtime === "workerd" || !/certificate|UnknownIssuer/i.test(text) || /alert/i.test(text)) return "";
  return " The server's certificate is checked under sslmode=verify-ca, sslmode=verify-full or ssl=true, and whenever " +
    "sslrootcert or PGSSLROOTCERT is set. Give its CA as sslrootcert, or use sslmode=require alone to skip the check.";
}

export function timedOut(server: string, ms: number): DueqError {
  const seconds = ms / 1000;
  const message = `No answer from ${server} within ${seconds} s: a lock blocks the statement, or the connection hangs.`;
  return new DueqError("database_timeout", message);
}
