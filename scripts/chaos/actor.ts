// One process of the fleet, on Bun or Deno. It prints "ready", and a producer also how many jobs were acknowledged.
import process from "node:process";
import { createInterface } from "node:readline";
import { Dueq } from "../../mod.ts";
import { delay } from "../../src/platform/timers.ts";
import { openLedger } from "./ledger.ts";
import { type Command, type Part, pauseOf } from "./part.ts";
import { Producer, tolerate } from "./producer.ts";
import { block, defineTasks } from "./tasks.ts";

type Fetch = (request: Request) => Promise<Response>;
declare const Deno: { serve(options: object, fetch: Fetch): { addr: { port: number } } };

const { name, role, url, schema, deploy, ledger, options, rate }: Part = JSON.parse(process.argv[2]!);
const record = openLedger(ledger);
const dueq = new Dueq({ url, schema });
const tasks = defineTasks(dueq, name, record, { schema, deploy });
const producer = new Producer(name, deploy, tasks, record);
/** The budget is long, so that only a fault can explain a repeated run. */
const batch = { ...options, max_jobs: 5000, budget: "5m" };
let stopping = false;

process.on("SIGTERM", () => {
  stopping = true;
  producer.stop();
  dueq.close().then(() => process.exit(0));
});
createInterface({ input: process.stdin }).on("close", () => process.exit(1)).on("line", (line) => {
  const command: Command = JSON.parse(line);
  if ("block_ms" in command) block(command.block_ms);
  else if ("compute_ms" in command) void producer.compute(command.compute_ms);
  else producer.contend(command.contend);
  console.log("done");
});

function serve(fetch: Fetch): number {
  const address = { hostname: "127.0.0.1", port: 0 };
  if ("Bun" in globalThis) return Bun.serve({ ...address, idleTimeout: 0, fetch }).port!;
  return Deno.serve({ ...address, onListen: () => {} }, fetch).addr.port;
}

if (role === "worker") { while (!stopping && !await dueq.work(options).catch(tolerate)) await delay(200); }
const handler = role === "handler" && dueq.handler({ ...batch, secret: name.padEnd(32, "-") });
console.log(`ready ${handler ? serve((request) => handler.fetch(request)) : ""}`);
if (role === "producer") await producer.run(rate);
while (role === "batch" && !stopping) {
  await dueq.drain(batch).catch(tolerate);
  await delay(pauseOf(options));
}
