// The wait of jobs that ought to pass a backlog while it drains.
import { setTimeout as sleep } from "node:timers/promises";
import type { EnqueueOptions } from "../../../mod.ts";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";
import { payload } from "../queues/payload.ts";
import { median } from "../statistics.ts";
import { StartTimer } from "./support/starts.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "overtake";
  backlog: number;
  handler_ms?: number;
  /** What entitles a job to pass. */
  options: Pick<EnqueueOptions, "priority" | "key">;
}

const SAMPLES = 20;
const GAP_MS = 50;

export async function run(subject: Subject, { backlog, handler_ms, options }: Params): Promise<Sample> {
  const tally = new Tally(backlog + SAMPLES);
  const timer = new StartTimer();
  const producer = openDueq(subject);
  await producer.install();
  const worker = openDueq(subject);
  const stop = await worker.work(({ n }) => {
    timer.started(n);
    tally.record(n);
    if (handler_ms) return sleep(handler_ms);
  });

  await tally.reached(Math.ceil(backlog / 50));
  const waits: number[] = [];
  do {
    waits.push(await timer.time(payload(backlog + waits.length), (job) => producer.task(job, options)));
    await sleep(GAP_MS);
  } while (waits.length < SAMPLES && tally.count < backlog * 0.8);

  await stop();
  await Promise.all([producer.close(), worker.close()]);
  tally.verify(tally.count);
  return {
    figures: { median_ms: median(waits), worst_ms: Math.max(...waits), samples: waits.length },
    left: backlog + waits.length - tally.count,
  };
}
