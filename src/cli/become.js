// Plain JavaScript, because Node also runs it where nothing has been built.
import { spawn } from "node:child_process";
import { constants } from "node:os";
import process from "node:process";

/**
 * Runs a program in this process's place, with its streams, signals and exit code. Resolves only if it cannot start.
 *
 * @param {string} program
 * @param {string[]} args
 * @param {import("node:child_process").SpawnOptions} [options]
 * @returns {Promise<void>}
 */
export function become(program, args, options) {
  return new Promise((resolve) => {
    const child = spawn(program, args, { ...options, stdio: "inherit" });
    child.on("error", () => resolve());
    if (child.pid === undefined) return;
    // On Windows kill() cannot be caught, and the console tells the child by itself.
    for (const name of /** @type {const} */ (["SIGINT", "SIGTERM", "SIGHUP"])) {
      process.on(name, () => process.platform === "win32" || child.kill(name));
    }
    child.on("exit", (code, signal) => process.exit(code ?? 128 + constants.signals[signal ?? "SIGKILL"]));
  });
}
