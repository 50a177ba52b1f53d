import { readdirSync, readFileSync } from "node:fs";
import process from "node:process";
import { runtime } from "../platform/runtime.ts";

/** Sets the variables that the environment lacks. */
export function addToEnvironment(values: Map<string, string>): void {
  for (const [name, value] of values) process.env[name] ??= value;
}

/**
 * Bun reads .env and its relatives by rules of its own: it expands "$" even in a quoted password. This takes back
 * what it added, unless it was told which files to read.
 */
export function forgetAutomaticEnvFiles(): void {
  if (runtime !== "bun" || process.execArgv.some((flag) => flag.includes("env-file"))) return;
  if (!readdirSync(".").some((name) => name.startsWith(".env"))) return;
  const { NODE_ENV } = process.env;
  const probe = [process.execPath, "--print", "JSON.stringify({ ...process.env })"];
  const { stdout, success } = Reflect.get(globalThis, "Bun").spawnSync(probe, { env: NODE_ENV ? { NODE_ENV } : {} });
  if (!success) return;
  const inherited = inheritedNames();
  for (const [name, value] of Object.entries(JSON.parse(String(stdout)))) {
    if (inherited ? !inherited.has(name) : name !== "NODE_ENV" && process.env[name] === value) delete process.env[name];
  }
}

/** Only Linux tells which variables a process was started with. */
function inheritedNames(): Set<string> | undefined {
  try {
    return new Set(readFileSync("/proc/self/environ", "utf8").split("\0").map((entry) => entry.split("=")[0]!));
  } catch {
    return undefined;
  }
}
