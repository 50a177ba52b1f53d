import { importFile, kindOf, walk } from "./files.ts";
import { handOver, readsTypeScript } from "./hand-over.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import { describeValue } from "../base/text.ts";
import type { CommonOptions } from "./common-flags.ts";
import { usageError } from "./flags.ts";
import type { Need } from "./project.ts";

const DEFAULT_PATH = "tasks";
const MODULE = /(?<!\.d|[._]test|[._]spec)\.([cm]?[jt]s|[jt]sx)$/;
const TYPESCRIPT = /\.([cm]?ts|[jt]sx)$/;

/** The modules at these paths, in a fixed order. */
export function findTaskFiles(paths: string[] = [DEFAULT_PATH]): string[] {
  return paths.flatMap((path) => {
    const found = kindOf(path) === "file" ? [path] : modulesIn(path);
    if (found.length > 0) return found;
    throw usageError(`There are no task files at ${describeValue(path)}. Name a file or a directory with --tasks.`);
  });
}

export async function loadTaskFiles({ tasks, url, schema }: CommonOptions, need: Need): Promise<object[]> {
  const optional = !tasks && need !== "tasks";
  if (optional && ((need === "settings" && (url || schema)) || modulesIn(DEFAULT_PATH).length === 0)) return [];
  const files = findTaskFiles(tasks);
  const typed = files.find((file) => TYPESCRIPT.test(file));
  // Even a Node that strips types cannot run decorators, so Bun and Deno come first.
  if (typed) await handOver();
  if (typed && !readsTypeScript()) {
    const message =
      `This Node cannot run TypeScript, such as ${describeValue(typed)}, and neither Bun nor Deno was found. ` +
      'Run "npm install --save-dev bun", or run "dueq bundle --out app.mjs" and then app.mjs in place of dueq' +
      (optional ? ", or add --no-tasks." : ".");
    throw usageError(message);
  }
  const modules: object[] = [];
  for (const file of files) {
    const fail = (cause: unknown): never => {
      throw new DueqError("invalid_task", `Cannot load ${describeValue(file)}: ${messageOf(cause)}`, { cause });
    };
    modules.push(await importFile(file).catch(fail));
  }
  return modules;
}

function modulesIn(directory: string): string[] {
  if (kindOf(directory) !== "directory") return [];
  return walk(directory, (name) => /^[._]|^node_modules$/.test(name)).filter((file) => MODULE.test(file));
}
