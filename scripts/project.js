// Plain JavaScript, because a fresh clone may have nothing but Node 20.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { become } from "../src/cli/become.js";

export const root = fileURLToPath(new URL("..", import.meta.url));
const bin = join(root, "node_modules", ".bin");

/** Installs the project's packages, unless the named one is there. */
export function ensureInstalled(name, [program, ...args]) {
  if (existsSync(join(root, "node_modules", name, "package.json"))) return;
  console.error("Installing packages…");
  // On Windows npm is a batch file.
  const shell = process.platform === "win32" && program === "npm";
  const { status, error } = spawnSync(program, args, { cwd: root, stdio: ["ignore", "inherit", "inherit"], shell });
  if (error) console.error(`Cannot run ${program}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

/** Runs a program in the project's directory, in place of this process. */
export async function runHere(program, args) {
  await become(program, args, { cwd: root, env: { ...process.env, PATH: bin + delimiter + process.env.PATH } });
  console.error(`Cannot start ${program}. Run "npm ci" to install the project's packages afresh.`);
  process.exit(1);
}
