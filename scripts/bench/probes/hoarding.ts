// How long slow jobs take when there is a free slot for each, just after a burst has taught the workers to fetch ahead.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { payloads } from "../queues/payload.ts";
import { openQueue } from "../queues/contender.ts";
import type { Handler } from "../queues/queue.ts";
import { observe } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "hoarding";
  workers: number;
  /** No-op jobs already waiting. */
  burst: number;
  slow_jobs: number;
  handler_ms: number;
}

export async function run(subject: Subject, { workers, burst, slow_jobs, handler_ms }: Params): Promise<Sample> {
  const tally = new Tally(burst + slow_jobs);
  const observer = await observe(subject);
  const producer = await openQueue(subject);
  await producer.install();
  const handler: Handler = ({ n }) => n < burst ? tally.record(n) : sleep(handler_ms).then(() => tally.record(n));
  const queues = await Promise.all(Array.from({ length: workers }, () => openQueue(subject)));
  const stops = await Promise.all(queues.map((queue) => queue.work(handler)));
  await tally.reached(burst);

  const started = performance.now();
  await producer.enqueueMany(payloads(burst, slow_jobs));
  await tally.reached(burst + slow_jobs);
  const elapsed_ms = await observer.settled() - started;

  await Promise.all(stops.map((stop) => stop()));
  await Promise.all([producer, ...queues].map((queue) => queue.close()));
  tally.verify(burst + slow_jobs);
  return { figures: { elapsed_ms } };
}
