// The wait from an enqueue to its handler, on an idle worker.
import { setTimeout as sleep } from "node:timers/promises";
import postgres from "postgres";
import type { Sample, Subject } from "../protocol.ts";
import { openQueue } from "../queues/contender.ts";

import { type Payload, payload } from "../queues/payload.ts";
import { median, percentile } from "../statistics.ts";
import { observe } from "./support/observer.ts";
import { startRemoteWorker } from "./support/remote-worker.ts";
import { StartTimer } from "./support/starts.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "latency";
  duration_ms: number;
  worker: "another process" | "the same client";
  /** Enqueues in a transaction of the caller's, which only dueq is measured on. */
  in_transaction?: boolean;
  /** The least time between jobs. By default it is long enough for the worker to settle the last job and fall idle. */
  gap_ms?: number;
}

const WARM_UP_MS = 500;

export async function run(subject: Subject, params: Params): Promise<Sample> {
  const { duration_ms, gap_ms = 5 } = params;
  const tally = new Tally(WARM_UP_MS + duration_ms);
  const timer = new StartTimer();
  const started = (n: number, at?: number): void => {
    timer.started(n, at);
    tally.record(n);
  };
  const observer = await observe(subject);
  const producer = await openQueue(subject);
  await producer.install();
  const enqueue = params.in_transaction ? await inTransaction(subject) : producer.enqueue;
  const stop = params.worker === "another process"
    ? await startRemoteWorker(subject, started)
    : await producer.work(({ n }) => started(n));
  let enqueued = 0;

  async function waitsOver(milliseconds: number): Promise<number[]> {
    const waits: number[] = [];
    const end = performance.now() + milliseconds;
    while (performance.now() < end) {
      const wait = await timer.time(payload(enqueued++), enqueue);
      waits.push(wait);
      // Without the random part, every enqueue would just miss the poll of a queue that polls.
      await sleep(gap_ms + Math.random() * wait);
    }
    return waits;
  }

  await waitsOver(WARM_UP_MS);
  const waits = await waitsOver(duration_ms);
  await observer.settled();
  await stop();
  await producer.close();
  tally.verify(enqueued);
  return { figures: { median_ms: median(waits), p99_ms: percentile(waits, 0.99), samples: waits.length } };
}

async function inTransaction(subject: Subject): Promise<(job: Payload) => Promise<unknown>> {
  // Loaded here, so that a peer is not measured with dueq in its process.
  const { task } = (await import("../queues/dueq.ts")).openDueq(subject);
  const sql = postgres(subject.url);
  return (job) => sql.begin((tx) => task(job, { tx }));
}
