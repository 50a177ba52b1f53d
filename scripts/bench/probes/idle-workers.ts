// What a thin stream of jobs costs when many workers wait for it, and how soon each job starts.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";
import { payload, payloads } from "../queues/payload.ts";
import { median } from "../statistics.ts";
import { observe } from "./support/observer.ts";
import { startRemoteWorker } from "./support/remote-worker.ts";
import { countStatements } from "./support/statements.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "idle-workers";
  /** Each is a client of its own in this process, but for one that is killed. */
  workers: number;
  jobs_per_s: number;
  duration_ms: number;
  /** What befalls the worker that started first, just before the jobs that are measured. */
  trouble?: "full" | "killed";
}

/** Long enough for every worker to poll once, and so to learn of the others. */
const WARM_UP_MS = 2500;
const BLOCKER = -1;

export async function run(subject: Subject, { workers, jobs_per_s, duration_ms, trouble }: Params): Promise<Sample> {
  const tally = new Tally(WARM_UP_MS + duration_ms);
  const observer = await observe(subject);
  const statements = countStatements();
  const producer = openDueq(subject);
  await producer.install();
  const startedAt: number[] = [];
  const unblock = Promise.withResolvers<void>();
  let blocked = 0;
  const handler = (n: number, at = performance.now()): Promise<void> | undefined => {
    if (n === BLOCKER) {
      blocked++;
      return unblock.promise;
    }
    startedAt[n] = at;
    tally.record(n);
  };

  const kill = trouble === "killed" ? await startRemoteWorker(subject, handler) : undefined;
  const clients = Array.from({ length: workers - (kill ? 1 : 0) }, () => openDueq(subject));
  for (const client of clients) {
    await client.work(({ n }) => handler(n));
    if (trouble !== "full" || blocked > 0) continue;
    const slots = (subject.contender as { concurrency: number }).concurrency;
    await producer.enqueueMany(payloads(0, slots).map(() => payload(BLOCKER)));
    while (blocked < slots) await sleep(5);
  }

  let enqueued = 0;
  async function waitsOver(milliseconds: number): Promise<number[]> {
    const enqueuedAt = new Map<number, number>();
    const stored: Promise<unknown>[] = [];
    for (let at = performance.now(), end = at + milliseconds; at < end; at += randomGapMs(jobs_per_s)) {
      await sleep(Math.max(0, at - performance.now()));
      enqueuedAt.set(enqueued, performance.now());
      stored.push(producer.enqueue(payload(enqueued++)));
    }
    await Promise.all([...stored, tally.reached(enqueued)]);
    return [...enqueuedAt].map(([n, at]) => startedAt[n]! - at);
  }

  await waitsOver(WARM_UP_MS);
  // The last outcomes must be stored, or a killed worker's jobs would run again.
  await sleep(50);
  kill?.();
  const before = statements();
  const waits = await waitsOver(duration_ms);
  const round_trips_per_job = (statements() - before) / waits.length;
  unblock.resolve();
  await observer.settled();
  await Promise.all([producer, ...clients].map((client) => client.close()));
  tally.verify(enqueued);
  return { figures: { median_ms: median(waits), worst_ms: Math.max(...waits), round_trips_per_job } };
}

/** Between events that come independently of each other, at this mean rate. */
function randomGapMs(perSecond: number): number {
  return -Math.log(1 - Math.random()) * 1000 / perSecond;
}
