// What `npm start` shows: the tasks in tasks/ at work on this project's own files.
import { rmSync } from "node:fs";
import process from "node:process";
import { type JobInfo, taskOf } from "../mod.ts";
import { loadEnvFile } from "../src/cli/env-file.ts";
import { parseFlags, toggle } from "../src/cli/flags.ts";
import { serveHttp, type Server } from "../src/platform/serve.ts";
import { onStopSignal } from "../src/cli/terminal.ts";
import { messageOf } from "../src/base/errors.ts";
import { release } from "../tasks/approval.ts";
import { Files } from "../tasks/files.ts";
import { dueq } from "../tasks/queue.ts";
import { buildIndex, INDEX_FILE, search } from "../tasks/search.ts";

const checksum = taskOf(Files.checksum);

try {
  const words = process.argv.slice(2).filter((word) => word !== "--");
  const { options } = parseFlags(words, { dashboard: toggle("Keep running, and serve the dashboard") });
  await loadEnvFile();
  await dueq.migrate();
  await showOrder();
  await showTimeAndSteps();
  await showApproval();
  if (options.dashboard) await keepRunning();
  else console.log('\nDone. The tasks are in tasks/. "npm start -- --dashboard" shows them in a browser.');
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
} finally {
  await dueq.close();
}

async function showOrder(): Promise<void> {
  console.log("\nOrder: four files are enqueued for a checksum.");
  const jobs = {
    "LICENSE": {},
    "mod.ts": { expected_at: "1h" },
    "deno.json": { expected_at: "1m" },
    "package.json": { priority: 10 },
  };
  for (const [path, options] of Object.entries(jobs)) {
    await checksum({ path }, options);
    console.log(`  ${path.padEnd(12)}  ${JSON.stringify(options)}`);
  }
  console.log("They run by priority, then by expected time:");
  await dueq.drain({ concurrency: 1 });
}

async function showTimeAndSteps(): Promise<void> {
  console.log("\nA retry, durable steps and a delay: one search comes before its index, another is put off for 3 s.");
  rmSync(INDEX_FILE, { force: true });
  const began = performance.now();
  const tell = ({ task, payload, attempt }: JobInfo, what: string): void => {
    const seconds = ((performance.now() - began) / 1000).toFixed(1).padStart(5);
    console.log(`${seconds} s  ${task} ${JSON.stringify(payload)}, attempt ${attempt}: ${what}`);
  };
  const unsubscribe = [
    dueq.on("retried", (job) => tell(job, "failed, and will be retried")),
    // There is one child for each file, which would be too many lines.
    dueq.on("completed", (job) => job.parent_id || tell(job, JSON.stringify(job.result))),
  ];
  const jobs = [
    await search({ word: "lease" }, { priority: 1 }),
    await buildIndex({ directory: "src/runtime" }),
    await search({ word: "budget" }, { schedule_at: "3s" }),
  ];
  const worker = await dueq.work({ concurrency: 4 });
  await Promise.all(jobs.map((job) => job.result()));
  await worker.stop();
  for (const stop of unsubscribe) stop();
}

async function showApproval(): Promise<void> {
  console.log("\nAn approval: a release is prepared, and then waits with no worker running.");
  const job = await release({ channel: "beta" });
  await dueq.drain();
  for (const { kind, name, state } of (await job.info())!.timeline) console.log(`  ${kind} "${name}": ${state}`);
  const decision = { approved: true, by: "npm start" };
  console.log(`It is sent ${JSON.stringify(decision)}, and goes on:`);
  await job.send("approval", decision);
  await dueq.drain();
  console.log(`  ${await job.result()}`);
}

async function keepRunning(): Promise<void> {
  const secret = process.env.DUEQ_SECRET ? undefined : crypto.randomUUID();
  const { fetch } = dueq.handler({ secret });
  const serve = (port: number): Promise<Server> => serveHttp(fetch, "127.0.0.1", port, console.error);
  const server = await serve(Number(process.env.PORT || 8000)).catch(() => serve(0));
  const stopped = new Promise(onStopSignal);
  await dueq.schedule("example search", { task: search.name, input: { word: "queue" }, every: "2s" });
  await dueq.schedule("example index", { task: buildIndex.name, input: { directory: "tasks" }, cron: "* * * * *" });
  // So that there is a failure to look at and retry.
  await checksum({ path: "missing.txt" });
  const waiting = await release({ channel: "stable" });
  await dueq.work();
  console.log(`\nJob ${waiting.id} waits for an approval. On its page, send {"approved": true, "by": "me"}`);
  console.log(`The dashboard is at ${server.url}/dashboard`);
  console.log(`Sign in with ${secret ? `the secret ${secret}` : "your DUEQ_SECRET"}\nCtrl-C stops it.`);
  await stopped;
  for (const name of ["example search", "example index"]) await dueq.unschedule(name);
  await server.close(0);
}
