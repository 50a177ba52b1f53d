// One process of the fleet, on Bun or Deno. It prints "ready", and a producer also how many jobs were acknowledged.
import process from "node:process";
import { Dueq, type RunOptions } from "../../mod.ts";
import { sqlState } from "../../src/db/errors.ts";
import { delay } from "../../src/platform/timers.ts";
import { hasCode } from "../../src/base/errors.ts";
import { openLedger } from "./ledger.ts";
import { defineTasks, type Kind } from "./tasks.ts";

export interface Part {
  name: string;
  role: "producer" | "worker" | "batch" | "handler";
  url: string;
  ledger: string;
  options: RunOptions;
  /** Jobs a second, for a producer. */
  rate: number;
}

type Fetch = (request: Request) => Promise<Response>;
declare const Deno: { serve(options: object, fetch: Fetch): { addr: { port: number } } };

const { name, role, url, ledger, options, rate }: Part = JSON.parse(process.argv[2]!);
/** A second and a half of a producer: a task, how many jobs, and whether they go as `many` or as separate calls. */
const ROUND: [Kind, number, "many" | "calls"][] = [
  ["slow", 6, "calls"],
  ["transactional", 15, "calls"],
  ["limited", 12, "many"],
  ["ordered", 8, "many"],
  ["stepped", 3, "calls"],
  ["rated", 4, "many"],
  ["plain", Math.ceil(rate * 0.1), "calls"],
  ["plain", Math.ceil(rate * 0.7), "many"],
  ["plain", Math.ceil(rate * 0.7), "many"],
];
const record = openLedger(ledger);
const dueq = new Dueq({ url });
const tasks = defineTasks(dueq, name, record);
/** The budget is long, so that only a fault can explain a repeated run. */
const batch = { ...options, max_jobs: 5000, budget: "5m" };
let stopping = false;

process.on("SIGTERM", () => {
  stopping = true;
  dueq.close().then(() => process.exit(0));
});
process.stdin.on("end", () => process.exit(1)).resume();

/** An outage or a lock may fail a call. Any other error ends the process, which the suite counts against dueq. */
function tolerate(error: unknown): void {
  if (hasCode(error, "database_unreachable", "database_timeout", "closed")) return;
  // PostgreSQL sometimes reports a lock timeout as a cancellation.
  if (!["55P03", "57014"].includes(sqlState(error)!)) throw error;
}

async function produce(): Promise<void> {
  for (let round = 0, count = 0; !stopping; round++) {
    for (const [task, size, how] of ROUND) {
      const paced = delay(size / rate * 1000);
      // Only within one producer is the order of enqueues known.
      const key = task === "ordered" ? `${name}-${round % 4}` : task === "limited" ? `key-${round % 4}` : "";
      const inputs = Array.from({ length: size }, () => ({ name: `${name}-${count++}`, ...(key && { key }) }));
      const names: string[] = [];
      const calls = how === "many"
        ? [tasks[task].many(inputs).then(() => names.push(...inputs.map((input) => input.name)))]
        : inputs.map((input) => tasks[task](input).then(() => names.push(input.name)));
      await Promise.all(calls.map((call) => call.catch(tolerate)));
      if (names.length > 0) record("ack", { task, key, names });
      console.log(`acknowledged ${names.length}`);
      await paced;
    }
  }
}

function serve(fetch: Fetch): number {
  const address = { hostname: "127.0.0.1", port: 0 };
  if ("Bun" in globalThis) return Bun.serve({ ...address, idleTimeout: 0, fetch }).port!;
  return Deno.serve({ ...address, onListen: () => {} }, fetch).addr.port;
}

if (role === "worker") { while (!stopping && !await dueq.work(options).catch(tolerate)) await delay(200); }
const handler = role === "handler" && dueq.handler({ ...batch, secret: name.padEnd(32, "-") });
console.log(`ready ${handler ? serve((request) => handler.fetch(request)) : ""}`);
if (role === "producer") await produce();
while (role === "batch" && !stopping) {
  await dueq.drain(batch).catch(tolerate);
  await delay(300);
}
