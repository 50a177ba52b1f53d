// A second process of a probe, on the same runtime. The two talk in lines over its standard input and output.
import { spawn } from "node:child_process";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { BENCH, COMMANDS } from "../../harness/runtimes.ts";

export interface Companion {
  send(line: string): void;
  /** Rejects if the process ends first. */
  nextLine(): Promise<string>;
  kill(): void;
}

/** `name` is its file in companions/. */
export function startCompanion(name: string, request: unknown): Companion {
  const [binary, ...args] = COMMANDS[process.versions.bun ? "bun" : process.versions.deno ? "deno" : "node"];
  const child = spawn(binary, [...args, join(BENCH, "companions", `${name}.ts`)], {
    env: { ...process.env, BENCH_REQUEST: JSON.stringify(request) },
    stdio: ["pipe", "pipe", "inherit"],
  });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    send: (line) => void child.stdin.write(`${line}\n`),
    async nextLine() {
      const { value, done } = await lines.next();
      if (done) throw new Error(`The process "${name}" has ended.`);
      return value;
    },
    kill: () => void child.kill("SIGKILL"),
  };
}

/** For the companion: gives its request, passes on each line that it is sent, and ends it with its probe. */
export function joinProbe<Request>(onLine: (line: string) => void = () => {}): Request {
  createInterface(process.stdin)
    .on("line", onLine)
    .on("close", () => process.exit(0));
  return JSON.parse(process.env.BENCH_REQUEST!);
}
