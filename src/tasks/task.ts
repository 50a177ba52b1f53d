import type { Codec } from "../codec/codec.ts";
import type { Core } from "../jobs/core.ts";
import { DueqError, prefixError } from "../base/errors.ts";
import { validate } from "../base/schema.ts";
import { moment } from "../base/time.ts";
import { type Context, withContext } from "./context.ts";
import type { Definition } from "./definition.ts";
import { claimName, encodeStep } from "./steps/steps.ts";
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
  return await withContext(inlineContext(codec, definition), definition.handler, output);
}

/** Steps and children run in place, and sleeps end at once. */
function inlineContext(codec: Codec, { label }: Definition): Context {
  const used = new Set<string>();
  const named = async <T>(kind: string, name: string, action: () => T): Promise<Awaited<T>> => {
    claimName(used, kind, name);
    try {
      return await action();
    } catch (error) {
      if (kind === "step") used.delete(name);
      throw error;
    }
  };
  const unavailable = (what: string): never => {
    throw new DueqError("unsupported", `${label}: ${what} needs a stored job, and run() has none.`);
  };
  return {
    id: "inline",
    attempt: 1,
    signal: new AbortController().signal,
    tx: { query: () => unavailable("tx") },
    progress: () => Promise.resolve(),
    snooze: () => unavailable("snooze"),
    step: (name, body) =>
      named("step", name, async () => codec.decode(JSON.parse(encodeStep(codec, name, await body()))) as never),
    sleep: (name, until) => named("sleep", name, () => void moment(until, "until")),
    call: (name, task, input) => named("call", name, () => task.run(input)),
  };
}
