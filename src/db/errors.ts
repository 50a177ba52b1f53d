import { DueqError, messageOf } from "../base/errors.ts";

/** The SQLSTATE of an error from the server, under whichever name its driver uses. */
export function sqlState(error: unknown): string | undefined {
  const { code, errno, cause } = Object(error) as Record<string, unknown>;
  const state = [code, errno].find((value) => typeof value === "string" && /^(\d\w|P0|XX)\w{3}$/.test(value));
  return state as string | undefined ?? (cause ? sqlState(cause) : undefined);
}

/** Whether the server refused the statement itself, so that it certainly changed nothing. */
export function wasRefused(error: unknown): boolean {
  return !/^(08|57P|28|3D|53300|$)/.test(sqlState(error) ?? "");
}

/** Whether the server takes no writes, as a standby does not. */
export function isReadOnly(error: unknown): boolean {
  return sqlState(error) === "25006";
}

/** The driver's own messages for these are only the code. */
const CONNECTION_FAILURES: Record<string, string> = {
  CONNECTION_CLOSED: "the connection was closed",
  CONNECTION_DESTROYED: "the connection was closed, or no host is a primary",
  CONNECT_TIMEOUT: "connecting timed out",
};

/**
 * Turns a driver's error into dueq's. The driver's own object is dropped: it holds the statement's parameters, and so
 * the payloads. `place` names the server, never the password.
 */
export function translate(error: unknown, place: string): DueqError {
  if (error instanceof DueqError) return error;
  const state = sqlState(error);
  const cause = state ? { code: state } : undefined;
  const { code, errors } = Object(error) as { code?: string; errors?: unknown[] };
  const text = CONNECTION_FAILURES[code!] ?? (messageOf(errors?.[0] ?? error) || code || "no answer");
  if (state === "22023") return new DueqError("invalid_option", text, { cause });
  if (state === "0A000") return new DueqError("unsupported", text, { cause });
  if (wasRefused(error)) return new DueqError("database_error", `The database refused: ${text}.`, { cause });
  // Classes 28 and 3D come from a server that answered, and turned down the login or the database's name.
  const verb = /^(28|3D)/.test(state ?? "") ? "log in to" : "reach";
  return new DueqError("database_unreachable", `Cannot ${verb} ${place}: ${text}.`, { cause });
}

export function timedOut(place: string, ms: number): DueqError {
  const seconds = ms / 1000;
  const message = `No answer from ${place} within ${seconds} s: a lock blocks the statement, or the connection hangs.`;
  return new DueqError("database_timeout", message);
}
