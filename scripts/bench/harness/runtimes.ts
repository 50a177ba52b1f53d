// The binaries that measurements run on, and the installs that they need first.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const RUNTIMES = ["bun", "deno", "node"] as const;
export type Runtime = typeof RUNTIMES[number];

export const BENCH = fileURLToPath(new URL("..", import.meta.url));
export const ROOT = join(BENCH, "..", "..");

export const COMMANDS: Record<Runtime, [binary: string, ...args: string[]]> = {
  bun: [join(ROOT, "node_modules", ".bin", "bun")],
  deno: [join(ROOT, "node_modules", ".bin", "deno"), "run", "-A"],
  node: [join(BENCH, "node_modules", ".bin", "node")],
};

/** The peers and Node, by name. */
export const PINNED: Record<string, string> = manifest(BENCH).dependencies;

export function installPinned(): void {
  const installed = ([name, version]: [string, string]): boolean => {
    const directory = join(BENCH, "node_modules", name);
    return existsSync(directory) && manifest(directory).version === version;
  };
  if (!Object.entries(PINNED).every(installed)) npm(BENCH, "ci");
}

export function buildForNode(): void {
  npm(ROOT, "run", "build");
}

export function versionOf(runtime: Runtime): string {
  return execFileSync(COMMANDS[runtime][0], ["--version"], { encoding: "utf8" }).match(/\d+\.\d+\.\d+/)![0];
}

function manifest(directory: string): { version: string; dependencies: Record<string, string> } {
  return JSON.parse(readFileSync(join(directory, "package.json"), "utf8"));
}

function npm(cwd: string, ...args: string[]): void {
  execFileSync("npm", [...args, "--loglevel=error"], { cwd, stdio: ["ignore", "ignore", "inherit"] });
}
