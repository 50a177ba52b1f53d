import type { StandardSchemaV1 } from "@standard-schema/spec";
import { DueqError } from "./errors.ts";
import { refuse } from "./rules.ts";
import { clip } from "./text.ts";

export type Schema<Input = unknown, Output = Input> = StandardSchemaV1<Input, Output>;

export function schema(value: unknown, field: string): Schema {
  return typeof (value as Schema | null)?.["~standard"]?.validate === "function"
    ? value as Schema
    : refuse(field, "a Valibot schema or another Standard Schema", value);
}

/** The schema's output. Only an asynchronous schema gives a promise, so the usual case costs no extra tick. */
export function validate(schema: Schema | undefined, input: unknown): unknown {
  if (!schema) return input;
  let result;
  try {
    result = schema["~standard"].validate(input);
  } catch (cause) {
    // A transform such as JSON.parse quotes what it refused, so its message stays in the cause.
    const message = `input is not valid (its schema threw ${cause instanceof Error ? cause.name : "a value"}).`;
    throw new DueqError("invalid_input", message, { field: "input", cause });
  }
  // A rejection is passed on as it is: an asynchronous check may only have failed to reach something.
  return result instanceof Promise ? result.then(outputOf) : outputOf(result);
}

export function pathOf(root: string, keys: readonly PropertyKey[]): string {
  const step = (key: PropertyKey): string =>
    typeof key === "number"
      ? `[${key}]`
      : /^[A-Za-z_$][\w$]*$/.test(String(key))
      ? `.${String(key)}`
      : `[${JSON.stringify(String(key))}]`;
  return clip(root + keys.map(step).join(""), 300);
}

function outputOf(result: StandardSchemaV1.Result<unknown>): unknown {
  if (!result.issues) return result.value;
  const fields = result.issues.slice(0, 5).map(({ path = [] }) =>
    pathOf("input", path.map((step) => typeof step === "object" ? step.key : step).filter(isKey))
  );
  const causes = fields.map((field, index) => `${field} is not valid (${withoutValue(result.issues[index]!)})`);
  const more = result.issues.length > fields.length ? `; and ${result.issues.length - fields.length} more` : "";
  throw new DueqError("invalid_input", `${causes.join("; ")}${more}.`, { field: fields[0] });
}

/** Valibot gives a step into a Set no key, and one into a Map a key of any type. */
function isKey(key: unknown): boolean {
  return typeof key === "string" || typeof key === "number";
}

/** How Zod 3, ArkType, Effect and Yup end a message with the value. */
const QUOTED_VALUE = /(, received '| \(was |, actual |, but the final value was).*$/s;

/** Schema libraries quote the value they refused, which may be a secret. */
function withoutValue(issue: StandardSchemaV1.Issue): string {
  const { message, received, input } = issue as { message: string; received?: unknown; input?: unknown };
  if (typeof received !== "string" || !("input" in issue)) return clip(message.replace(QUOTED_VALUE, ""), 300);
  // Valibot says which part of its message stands for the value, in any language. A length or a size may stay.
  const isCount = /^\d+$/.test(received) && typeof input !== "number" && typeof input !== "bigint";
  const at = isCount || input === undefined || input === null ? -1 : message.lastIndexOf(received);
  return clip(at < 0 ? message : message.slice(0, at) + kindOf(input) + message.slice(at + received.length), 300);
}

function kindOf(value: unknown): string {
  if (typeof value !== "object") return Number.isNaN(value) ? "NaN" : `a ${typeof value}`;
  return Array.isArray(value) ? "a list" : value instanceof Date ? "a Date" : "an object";
}
