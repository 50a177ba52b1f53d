// The peak memory of the dueq command while it lists large jobs, or serves a list of them.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import process from "node:process";
import { BENCH, COMMANDS, type Runtime } from "../harness/runtimes.ts";
import type { Sample, Subject } from "../protocol.ts";

export interface Params {
  name: "listing";
  way: "dueq jobs" | "dueq jobs --json" | "GET /jobs" | "dashboard";
  jobs: number;
  runtime: Runtime;
}

const SECRET = "the-benchmark's-secret";
/** Each job's payload is longer than this. */
const PAYLOAD_BYTES = 1_000_000;

export async function run({ url }: Subject, { way, jobs, runtime }: Params): Promise<Sample> {
  const serves = way === "GET /jobs" || way === "dashboard";
  const words = serves
    ? ["serve", "--port", "0", "--host", "127.0.0.1"]
    : [...way.split(" ").slice(1), "--limit", `${jobs}`];
  const [binary, ...args] = COMMANDS[runtime];
  const child = spawn(binary, [...args, join(BENCH, "probes", "support", "measured-cli.ts"), ...words, "--no-tasks"], {
    env: { ...process.env, DATABASE_URL: url, DUEQ_SECRET: SECRET },
    stdio: ["ignore", "pipe", "pipe"],
  });
  const closed = once(child, "close");
  const origin = Promise.withResolvers<string>();
  let log = "";
  let bytes = 0;
  const hear = (chunk: Uint8Array): void => {
    log += chunk;
    const served = /http:\/\/127\.0\.0\.1:\d+/.exec(log);
    if (served) origin.resolve(served[0]);
  };
  child.stderr.on("data", hear);
  child.stdout.on("data", serves ? hear : (chunk: Uint8Array) => bytes += chunk.length);
  if (serves) {
    try {
      const address = await Promise.race([origin.promise, closed.then(() => Promise.reject(new Error(log)))]);
      if (way === "dashboard") await pageThrough(`${address}/dashboard`, jobs);
      else for await (const chunk of (await get(`${address}/jobs?limit=${jobs}`)).body!) bytes += chunk.length;
    } finally {
      child.kill();
    }
  }
  const [code] = await closed;
  const printsPayloads = way === "GET /jobs" || way === "dueq jobs --json";
  if (code !== 0 || (printsPayloads && bytes < jobs * PAYLOAD_BYTES)) {
    throw new Error(`${way} gave ${bytes} bytes. ${log}`);
  }
  return { figures: { peak_mb: Number(log.trimEnd().split("\n").at(-1)) } };
}

/** Follows "Older" to the end of the list. */
async function pageThrough(dashboard: string, jobs: number): Promise<void> {
  let listed = 0;
  for (let query: string | undefined = "?view=jobs"; query;) {
    const page: string = await (await get(dashboard + query)).text();
    listed += page.match(/<tr id="job-/g)?.length ?? 0;
    query = /href="([^"]+)">Older/.exec(page)?.[1]?.replaceAll("&amp;", "&");
  }
  if (listed !== jobs) throw new Error(`The dashboard listed ${listed} jobs, not ${jobs}.`);
}

async function get(address: string): Promise<Response> {
  const response = await fetch(address, { headers: { authorization: `Bearer ${SECRET}` } });
  if (!response.ok) throw new Error(`${address} answered ${response.status}.`);
  return response;
}
