import { type ChildProcess, spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { openSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { delay } from "../../src/platform/timers.ts";
import { type Command, type Part, pauseOf } from "./part.ts";
import type { Deploy } from "./types.ts";

const ACTOR = fileURLToPath(new URL("actor.ts", import.meta.url));

/** A place in the fleet, and the process that fills it now. */
export class Member {
  /** Unique to the process. */
  name = "";
  /** The deploy that the next process will run. */
  deploy: Deploy = "new";
  acknowledged = 0;
  /** The processes that ended when or how they should not have. */
  readonly crashes: string[] = [];
  readonly role: Part["role"];
  readonly #runtime: "bun" | "deno";
  readonly #part: Omit<Part, "deploy">;
  readonly #log: number;
  readonly #lines = new EventEmitter();
  #child: ChildProcess | undefined;
  #exited: Promise<unknown> = Promise.resolve();
  #ending: "SIGKILL" | "SIGTERM" | undefined;
  #lives = 0;
  #retired = false;

  constructor(runtime: "bun" | "deno", part: Omit<Part, "deploy">) {
    this.role = part.role;
    this.#runtime = runtime;
    this.#part = part;
    this.#log = openSync(`${part.ledger}.${part.name}.log`, "a");
    process.on("exit", () => this.signal("SIGKILL"));
  }

  /** Names the process's connections. With the schema in it, no other client of a shared server has it. */
  get application(): string {
    return `${this.#part.schema}-${this.name}`;
  }

  async start(): Promise<void> {
    if (this.#retired) return;
    const name = this.name = `${this.#part.name}${++this.#lives}`;
    const url = `${this.#part.url}${this.#part.url.includes("?") ? "&" : "?"}application_name=${this.application}`;
    const part = JSON.stringify({ ...this.#part, name, url, deploy: this.deploy });
    const args = [...(this.#runtime === "deno" ? ["run", "-A"] : []), ACTOR, part];
    const child = this.#child = spawn(this.#runtime, args, { stdio: ["pipe", "pipe", this.#log] });
    // A command may be sent to a process that has just died.
    child.stdin!.on("error", () => {});
    const alive = new AbortController();
    this.#ending = undefined;
    this.#exited = once(child, "exit").then(([code, signal]) => {
      alive.abort();
      const expected = this.#ending === "SIGKILL" || (this.#ending === "SIGTERM" && code === 0);
      if (!expected) this.crashes.push(`${name} ended with ${signal ?? `code ${code}`}`);
    });
    createInterface({ input: child.stdout! }).on("line", (line) => {
      const [word, value] = line.split(" ");
      if (word === "acknowledged") this.acknowledged += Number(value);
      if (word === "ready" && value) {
        void trigger(value, name.padEnd(32, "-"), pauseOf(this.#part.options), alive.signal);
      }
      this.#lines.emit(word!);
    });
    await Promise.race([once(this.#lines, "ready"), this.#exited]);
  }

  /** Resolves when the process next begins a slow job, or after `limit` milliseconds. */
  async busy(limit: number): Promise<void> {
    if (this.role === "producer") return;
    await once(this.#lines, "holding", { signal: AbortSignal.timeout(limit) }).catch(() => {});
  }

  /** Resolves when the process has carried out the command, or has ended. */
  async tell(command: Command): Promise<void> {
    const done = once(this.#lines, "done");
    this.#child!.stdin!.write(`${JSON.stringify(command)}\n`);
    await Promise.race([done, this.#exited]);
  }

  /** Kills the process, and starts no other. */
  async retire(): Promise<void> {
    this.#retired = true;
    await this.end("SIGKILL");
  }

  signal(signal: NodeJS.Signals): void {
    this.#child?.kill(signal);
  }

  /** A process that outstays a SIGTERM by a minute is killed, and counts as crashed. */
  async end(signal: "SIGKILL" | "SIGTERM"): Promise<void> {
    this.#ending = signal;
    this.signal(signal);
    const timer = setTimeout(() => this.signal("SIGKILL"), 60_000);
    await this.#exited;
    clearTimeout(timer);
  }
}

/** Stands in for a platform's cron. */
async function trigger(port: string, secret: string, pauseMs: number, signal: AbortSignal): Promise<void> {
  const request = { method: "POST", headers: { authorization: `Bearer ${secret}` }, signal };
  while (!signal.aborted) {
    await fetch(`http://127.0.0.1:${port}/run`, request).then((response) => response.text()).catch(() => {});
    await delay(pauseMs, signal);
  }
}
