import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { become } from "./become.js";
import { runtime } from "../platform/runtime.ts";

export function readsTypeScript(): boolean {
  return runtime !== "node" || Boolean(process.features.typescript);
}

/** On Node, lets Bun or Deno run this command line instead. Returns only if there is neither. */
export async function handOver(): Promise<void> {
  if (runtime !== "node") return;
  // The bin is only in the source, and this module runs from there or from dist/src/cli.
  const bin = import.meta.url.endsWith(".ts") ? "./dueq.js" : "../../../src/cli/dueq.js";
  const entry = fileURLToPath(new URL(bin, import.meta.url).href);
  for (const [name, ...flags] of [["bun", "--no-env-file"], ["deno", "run", "-A"]] as const) {
    for (const program of [...installed(name), name]) {
      await become(program, [...flags, entry, ...process.argv.slice(2)]);
    }
  }
}

/** The project's own copies, nearest first. */
function* installed(name: string): Generator<string> {
  for (let directory = process.cwd();; directory = dirname(directory)) {
    const program = join(directory, "node_modules", ".bin", name);
    if (existsSync(program)) yield program;
    if (directory === dirname(directory)) return;
  }
}
