import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import process from "node:process";
import type { Request } from "../request.ts";
import type { Sample } from "../protocol.ts";
import { BENCH, COMMANDS, ROOT, type Runtime } from "./runtimes.ts";

/** Ends a probe that hangs; one with a duration of its own gets this much longer. */
const TIME_LIMIT_MS = 5 * 60_000;

/** Runs a probe in a process of its own. */
export async function spawnProbe(runtime: Runtime, request: Request, signal: AbortSignal): Promise<Sample> {
  const { probe, subject } = request;
  const [binary, ...args] = COMMANDS[runtime];
  const started = performance.now();
  const child = spawn(binary, [...args, join(BENCH, "child.ts")], {
    cwd: ROOT,
    // The request holds the database's password, which an argument would show to every user of the machine.
    // NO_LOG_SUCCESS saves graphile-worker from formatting a message for each job.
    env: { ...process.env, BENCH_REQUEST: JSON.stringify(request), NO_LOG_SUCCESS: "1", NODE_NO_WARNINGS: "1" },
    stdio: ["ignore", "pipe", "inherit"],
    timeout: TIME_LIMIT_MS + ("duration_ms" in probe ? probe.duration_ms : 0),
    killSignal: "SIGKILL",
    signal,
  });
  let output = "";
  child.stdout.setEncoding("utf8").on("data", (text: string) => (output += text));
  const [code, killedBy] = await once(child, "close");
  const process_ms = performance.now() - started;
  if (code !== 0) {
    throw new Error(`${probe.name} of ${subject.contender.system} on ${runtime} ended with ${killedBy ?? code}.`);
  }
  const sample: Sample = JSON.parse(output.trimEnd().split("\n").at(-1)!);
  return probe.name === "cold-start" ? { ...sample, figures: { process_ms } } : sample;
}
