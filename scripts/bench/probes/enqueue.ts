// Jobs a second from callers that each wait for one enqueue before making the next.
import type { Sample, Subject } from "../protocol.ts";
import { payload } from "../queues/payload.ts";
import { openQueue } from "../queues/contender.ts";
import { perSecond } from "../statistics.ts";

export interface Params {
  name: "enqueue";
  callers: number;
  duration_ms: number;
}

const WARM_UP_MS = 500;

export async function run(subject: Subject, { callers, duration_ms }: Params): Promise<Sample> {
  const queue = await openQueue(subject);
  await queue.install();
  let enqueued = 0;

  async function rateOver(milliseconds: number): Promise<number> {
    const before = enqueued;
    const started = performance.now();
    await Promise.all(Array.from({ length: callers }, async () => {
      while (performance.now() - started < milliseconds) await queue.enqueue(payload(enqueued++));
    }));
    return perSecond(enqueued - before, performance.now() - started);
  }

  await rateOver(WARM_UP_MS);
  const jobs_per_s = await rateOver(duration_ms);
  await queue.close();
  return { figures: { jobs_per_s }, left: enqueued };
}
