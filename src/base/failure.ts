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
  /** The stack, followed by those of its causes, cut to about 8 KB. Left out when dueq itself raised the error. */
  stack?: string;
}

/** Never throws, and takes at most MAX_ERROR bytes as JSON. */
export function describeFailure(thrown: unknown): Failure {
  const code = isInstance(thrown, DueqError) && clip(textAt(thrown, "code"), 100);
  const stack = code ? "" : stackOf(thrown);
  return {
    name: clip(textAt(thrown, "name") || "Error", 200),
    message: clip(messageOf(thrown), MAX_ERROR / 2 - 300),
    ...(code && { code }),
    ...(stack && { stack: clip(stack, MAX_ERROR / 2 - 300) }),
  };
}

function stackOf(thrown: unknown): string {
  const stacks: string[] = [];
  for (let error = thrown; textAt(error, "stack") && stacks.length < 4; error = read(error, "cause")) {
    stacks.push(textAt(error, "stack").slice(0, MAX_ERROR));
  }
  return stacks.join("\nCaused by: ");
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
