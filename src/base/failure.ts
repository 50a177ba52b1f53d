import { DueqError, isInstance, messageOf } from "./errors.ts";
import { MAX_ERROR } from "./limits.ts";
import { clip } from "./text.ts";

/** What is kept of something thrown. */
export interface Failure {
  /** The error's name, such as "TypeError". "Error" for a thrown value that has none. */
  name: string;
  /** The error's message, cut to about 8 KB. */
  message: string;
  /** Set when dueq itself raised the error. */
  code?: string;
  /** The name and first line of its innermost `cause`, such as "Error: read ECONNRESET". */
  cause?: string;
  /** Each `code` and HTTP status that the error and its causes carry, separated by spaces, such as "ECONNRESET". */
  codes?: string;
  /** The stack, followed by those of its causes, cut to about 8 KB. Left out when dueq itself raised the error. */
  stack?: string;
}

const MAX_CHAIN = 8;

/** Never throws, and takes at most MAX_ERROR bytes as JSON. */
export function describeFailure(thrown: unknown): Failure {
  const failure: Failure = {
    name: clip(textAt(thrown, "name") || "Error", 200),
    message: clip(messageOf(thrown), MAX_ERROR / 2 - 300),
  };
  const code = isInstance(thrown, DueqError) && clip(textAt(thrown, "code"), 100);
  // The cause of one of dueq's own errors may quote a payload.
  if (code) return { ...failure, code };
  let cause = "";
  const codes: string[] = [];
  chainOf(thrown).forEach((error, depth) => {
    if (depth > 0) cause = lineOf(error) || cause;
    for (const own of codesOf(error)) if (!codes.includes(own)) codes.push(own);
  });
  const stack = stackOf(thrown);
  if (cause) failure.cause = clip(cause, 200);
  if (codes.length > 0) failure.codes = clip(codes.join(" "), 100);
  if (stack) failure.stack = clip(stack, MAX_ERROR / 2 - 600);
  return failure;
}

/** All of a failure, for a person to read. */
export function failureText({ name, message, stack, cause, codes }: Failure): string {
  const trace = stack?.includes(message) ? [stack] : [`${name}: ${message}`, stack];
  return [...trace, cause && !stack?.includes(cause) && `Caused by: ${cause}`, codes && `Codes: ${codes}`]
    .filter(Boolean).join("\n");
}

/** What was thrown, and then its causes. */
function chainOf(thrown: unknown): unknown[] {
  const chain: unknown[] = [];
  for (let error = thrown; error && chain.length < MAX_CHAIN; error = read(error, "cause")) {
    chain.push(error);
    if (isInstance(error, DueqError)) break;
  }
  return chain;
}

/** Empty for a value that is no error, such as a response, which may hold credentials. */
function lineOf(cause: unknown): string {
  if (typeof cause !== "string" && typeof read(cause, "message") !== "string") return "";
  return [textAt(cause, "name"), messageOf(cause).split("\n", 1)[0]].filter(Boolean).join(": ");
}

function codesOf(error: unknown): string[] {
  const code = read(error, "code");
  const codes = (typeof code === "string" || typeof code === "number") && /^\S{1,60}$/.test(`${code}`)
    ? [`${code}`]
    : [];
  for (const status of [read(error, "status"), read(error, "statusCode"), read(read(error, "response"), "status")]) {
    if (Number.isInteger(status)) codes.push(`${status}`);
  }
  return codes;
}

function stackOf(thrown: unknown): string {
  const stacks: string[] = [];
  for (let error = thrown; textAt(error, "stack") && stacks.length < 4; error = read(error, "cause")) {
    stacks.push(withoutWorkerFrames(textAt(error, "stack").slice(0, MAX_ERROR)));
  }
  return stacks.join("\nCaused by: ");
}

/** The frames from the worker's call of the handler on are the same for every job, and say nothing of this one. */
function withoutWorkerFrames(stack: string): string {
  const call = stack.lastIndexOf(" runDueqJob (");
  const end = call < 0 ? -1 : stack.lastIndexOf("\n    at", call);
  return end < 0 ? stack : stack.slice(0, end);
}

function textAt(thrown: unknown, key: string): string {
  const value = read(thrown, key);
  return typeof value === "string" ? value : "";
}

function read(thrown: unknown, key: string): unknown {
  try {
    return (thrown as Record<string, unknown> | null)?.[key];
  } catch {
    return undefined;
  }
}
