// How many handlers run at once under a queue's limit, while several workers share a backlog.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";
import type { Handler } from "../queues/queue.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "occupancy";
  workers: number;
  jobs: number;
  handler_ms: number;
}

/** The share of the jobs at each end that is left out, while the workers connect and while the backlog runs out. */
const MARGIN = 0.05;

export async function run(subject: Subject, { workers, jobs, handler_ms }: Params): Promise<Sample> {
  const tally = new Tally(jobs);
  let running = 0;
  let peak = 0;
  /** The integral of `running` over time. */
  let busyMs = 0;
  let changedAt = performance.now();
  const change = (by: number): number => {
    const now = performance.now();
    busyMs += running * (now - changedAt);
    changedAt = now;
    running += by;
    peak = Math.max(peak, running);
    return busyMs;
  };
  const handler: Handler = async ({ n }) => {
    change(1);
    await sleep(handler_ms);
    change(-1);
    tally.record(n);
  };
  const queues = Array.from({ length: workers }, () => openDueq(subject));
  const stops = await Promise.all(queues.map((queue) => queue.work(handler)));

  await tally.reached(Math.ceil(jobs * MARGIN));
  const [busyAtStart, startedAt] = [change(0), changedAt];
  await tally.reached(Math.floor(jobs * (1 - MARGIN)));
  const mean_running = (change(0) - busyAtStart) / (changedAt - startedAt);

  await tally.reached(jobs);
  await Promise.all(stops.map((stop) => stop()));
  await Promise.all(queues.map((queue) => queue.close()));
  tally.verify(jobs);
  return { figures: { mean_running, peak_running: peak } };
}
