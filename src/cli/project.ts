// Finds the Dueq that a command works on.
import { Dueq, engineOf, type Host } from "../client.ts";
import type { DueqOptions } from "../options.ts";
import type { Fetch } from "../platform/serve.ts";
import type { Engine } from "../runtime/engine.ts";
import { readSchemaState } from "../store/schema/version.ts";
import { DueqError } from "../base/errors.ts";
import { describeValue } from "../base/text.ts";
import type { CommonOptions } from "./common-flags.ts";
import { usageError } from "./flags.ts";

/**
 * What a command wants of the task files: to run their "tasks", to check input against their "definitions" if there
 * are any, or only the "settings" of their Dueq, for which --url or --schema can stand in. "jobs" wants the settings
 * too, and a schema that is already there.
 */
export type Need = "tasks" | "definitions" | "settings" | "jobs";

/** Imports the task files and gives their exports; nothing when there are none and the command can do without. */
export type Loader = (common: CommonOptions, need: Need) => Promise<object[]>;

export interface Project {
  dueq: Dueq;
  engine: Engine;
  /** A task file's own default export, such as `dueq.handler({ budget: "20s" })`. */
  exported: { fetch: Fetch } | undefined;
}

const HOST = Symbol.for("dueq.host");

export async function openProject(load: Loader, common: CommonOptions, need: Need): Promise<Project> {
  if (common.no_tasks && (common.tasks || need === "tasks")) {
    throw usageError(`--no-tasks does not go with ${common.tasks ? "--tasks" : "a command that runs tasks"}.`);
  }
  const { url, schema } = common;
  const overrides: DueqOptions = { ...url && { url, sql: undefined }, ...schema && { schema } };
  const made = new Set<Dueq>();
  const host: Host = { options: (given) => ({ ...given, ...overrides }), adopt: (dueq) => void made.add(dueq) };
  Reflect.set(globalThis, HOST, host);
  const loading = common.no_tasks ? Promise.resolve([]) : load(common, need === "jobs" ? "settings" : need);
  const modules = await loading.finally(() => Reflect.deleteProperty(globalThis, HOST));
  const dueq = modules.length === 0 ? new Dueq(overrides) : choose([...made], modules);
  const exported = modules.map((module) => Reflect.get(module, "default"))
    .find((value) => typeof value?.fetch === "function");
  return { dueq, engine: engineOf(dueq), exported };
}

/** A misspelt schema or database would otherwise be installed, and pass for a queue with no jobs. */
export async function requireSchema({ store }: Engine): Promise<void> {
  if ((await readSchemaState(await store.connection(), store.schema)).version > 0) return;
  const message = `The schema ${
    describeValue(store.schema)
  } is not installed here. Check --url and --schema, or run "dueq migrate".`;
  throw new DueqError("schema_missing", message);
}

function choose(made: Dueq[], modules: object[]): Dueq {
  const exports = modules.flatMap(Object.values);
  const all = [...new Set<Dueq>([...made, ...exports.filter((value) => engineOf(value))])];
  const withTasks = all.filter((dueq) => engineOf(dueq).registry.size > 0);
  const candidates = withTasks.length > 0 ? withTasks : all;
  if (candidates.length === 1) return candidates[0]!;
  throw new DueqError(
    "invalid_task",
    candidates.length === 0
      ? "The task files make no Dueq. Name the right ones with --tasks, or go without by --no-tasks."
      : `The task files make ${candidates.length} Dueqs. Let them share one, or name the files of one with --tasks.`,
  );
}
