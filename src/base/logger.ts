import { readEnv } from "../platform/environment.ts";
import { ignoreWriteErrors } from "../platform/streams.ts";
import { refuse } from "./rules.ts";
import { printable } from "./text.ts";

type Level = "debug" | "info" | "warn" | "error";
export type LogSink = Pick<Console, Level>;
export type Logger = Record<Level, (message: string, fields?: Record<string, unknown>) => void>;

const LEVELS: Level[] = ["debug", "info", "warn", "error"];

export function logSink(value: unknown, field: string): LogSink | false {
  return value === false || LEVELS.every((level) => typeof Object(value)[level] === "function")
    ? value as LogSink | false
    : refuse(field, "false, or an object with debug, info, warn and error", value);
}

/** Without a sink, lines go to standard error, as JSON when DUEQ_LOG is "json". */
export function createLogger(sink: LogSink | false | undefined): Logger {
  const method = (level: Level): Logger[Level] =>
    sink === false ? () => {} : async (message, fields = {}) => {
      try {
        if (sink === console) ignoreWriteErrors(level === "debug" || level === "info" ? "stdout" : "stderr");
        if (sink === undefined) print(level, message, fields);
        else await sink[level](...argumentsFor(sink, message, fields));
      } catch {
        // A broken logger must not stop the queue, and there is nowhere left to report it.
      }
    };
  return { debug: method("debug"), info: method("info"), warn: method("warn"), error: method("error") };
}

function argumentsFor(sink: LogSink, message: string, fields: Record<string, unknown>): unknown[] {
  // Pino and Bunyan take the fields first.
  if ("child" in sink && ("bindings" in sink || "fields" in sink)) return [fields, message];
  if (sink !== console) return [message, fields];
  // The console reads its first argument as a format.
  return Object.keys(fields).length === 0 ? [message] : [message.replaceAll("%", "%%"), fields];
}

function print(level: Level, message: string, fields: Record<string, unknown>): void {
  if (level === "debug") return;
  ignoreWriteErrors("stderr");
  const head = { time: new Date(), level, message };
  if (readEnv("DUEQ_LOG") === "json") console.error(printable(JSON.stringify({ ...head, ...fields, ...head })));
  else console.error(`dueq: ${printable(message.replace(/\p{Cc}+/gu, " "))}`);
}
