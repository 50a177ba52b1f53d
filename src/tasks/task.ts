import type { Core } from "../jobs/core.ts";
import { DueqError, prefixError } from "../base/errors.ts";
import { validate } from "../base/schema.ts";
import { withContext } from "./context.ts";
import type { Definition } from "./definition.ts";
import { inlineContext } from "./steps/inline.ts";
import type { Task } from "./types.ts";

const definitions = new WeakMap<object, Definition>();

/** The callable face of a definition. */
export function createTask<I, R>(core: Core, definition: Definition): Task<I, R> {
  const { producer } = definition;
  const task = Object.defineProperties((input: I, options?: unknown) => producer.one(input, options), {
    name: { value: definition.task },
    queue: { value: definition.queue },
    many: { value: (inputs: Iterable<I>, options?: unknown) => producer.many(inputs, options) },
    run: { value: (input: I) => runHere(core, definition, input) },
  });
  definitions.set(task, definition);
  return task as Task<I, R>;
}

export function definitionOf(task: unknown): Definition {
  const found = definitions.get(task as object);
  if (found) return found;
  throw new DueqError("invalid_task", "This is not a task. For a decorated method, pass taskOf(method).");
}

/** The input goes through the codec and the schema, so the handler sees what it would see in a worker. */
async function runHere({ codec }: Core, definition: Definition, input: unknown): Promise<unknown> {
  let output: unknown;
  try {
    output = await validate(definition.input, codec.decode(JSON.parse(codec.encode(input, "input"))));
  } catch (error) {
    throw prefixError(definition.label, error);
  }
  return await withContext(inlineContext(codec, definition.label), definition.handler, output);
}
