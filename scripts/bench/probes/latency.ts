// The wait from an enqueue to its handler, on an idle worker. The producer is a separate client, so that the news has
// to travel through the database.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { payload } from "../queues/payload.ts";
import { openQueue } from "../queues/contender.ts";
import { median, percentile } from "../statistics.ts";
import { observe } from "./support/observer.ts";
import { StartTimer } from "./support/starts.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "latency";
  duration_ms: number;
}

const WARM_UP_MS = 500;
/** Long enough for the worker to settle the last job and fall idle. */
const GAP_MS = 5;

export async function run(subject: Subject, { duration_ms }: Params): Promise<Sample> {
  const tally = new Tally(WARM_UP_MS + duration_ms);
  const timer = new StartTimer();
  const observer = await observe(subject);
  const producer = await openQueue(subject);
  await producer.install();
  const worker = await openQueue(subject);
  const stop = await worker.work(({ n }) => {
    timer.started(n);
    tally.record(n);
  });
  let enqueued = 0;

  async function waitsOver(milliseconds: number): Promise<number[]> {
    const waits: number[] = [];
    const end = performance.now() + milliseconds;
    while (performance.now() < end) {
      const wait = await timer.time(payload(enqueued++), producer.enqueue);
      waits.push(wait);
      // Without the random part, every enqueue would just miss the poll of a queue that polls.
      await sleep(GAP_MS + Math.random() * wait);
    }
    return waits;
  }

  await waitsOver(WARM_UP_MS);
  const waits = await waitsOver(duration_ms);
  await observer.settled();
  await stop();
  await Promise.all([producer.close(), worker.close()]);
  tally.verify(enqueued);
  return { figures: { median_ms: median(waits), p99_ms: percentile(waits, 0.99), samples: waits.length } };
}
