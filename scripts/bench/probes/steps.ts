// Jobs of several steps: their rate, or how long one takes on an idle worker.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { openQueue } from "../queues/contender.ts";
import { payload, payloads } from "../queues/payload.ts";
import type { Queue } from "../queues/queue.ts";
import { median, perSecond } from "../statistics.ts";
import { observe } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "steps";
  jobs: number;
  /** How many steps each job must have stored. */
  steps: number;
  /** "one by one" times each job from its call to its result. Otherwise all are enqueued, or called by this many callers. */
  callers: "one by one" | "queued" | number;
}

const WARM_UP_JOBS = 20;

export async function run(subject: Subject, { jobs, steps, callers }: Params): Promise<Sample> {
  const observer = await observe(subject);
  const queue = await openQueue(subject);
  await queue.install();
  const tally = new Tally(jobs + WARM_UP_JOBS);
  const stop = await queue.work(({ n }) => tally.record(n));
  for (const job of payloads(jobs, WARM_UP_JOBS)) await queue.call!(job);
  const started = performance.now();
  const times = callers === "one by one" ? await timeEach(queue, jobs) : await startAll(queue, jobs, callers);
  await tally.reached(jobs + WARM_UP_JOBS);
  const elapsed = (await observer.settled()) - started;
  await observer.expectCount("steps", (jobs + WARM_UP_JOBS) * steps);
  await stop();
  await queue.close();
  tally.verify(jobs + WARM_UP_JOBS);
  return { figures: times ? { median_ms: median(times) } : { jobs_per_s: perSecond(jobs, elapsed) } };
}

async function timeEach(queue: Queue, jobs: number): Promise<number[]> {
  const times: number[] = [];
  for (const job of payloads(0, jobs)) {
    await sleep(5);
    const before = performance.now();
    await queue.call!(job);
    times.push(performance.now() - before);
  }
  return times;
}

async function startAll(queue: Queue, jobs: number, callers: "queued" | number): Promise<undefined> {
  if (callers === "queued") {
    return void (await queue.enqueueMany(payloads(0, jobs)));
  }
  let next = 0;
  await Promise.all(
    Array.from({ length: callers }, async () => {
      while (next < jobs) await queue.call!(payload(next++));
    }),
  );
}
