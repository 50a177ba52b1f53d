// Jobs a second from one caller that enqueues in bulk. It also fills the databases that other probes drain.
import type { Sample, Subject } from "../protocol.ts";
import { batches } from "../queues/payload.ts";
import { openQueue } from "../queues/contender.ts";
import { perSecond } from "../statistics.ts";

export interface Params {
  name: "enqueue-many";
  jobs: number;
  batch: number;
  /** Of random text in each payload. */
  bytes?: number;
}

export async function run(subject: Subject, { jobs, batch, bytes }: Params): Promise<Sample> {
  const queue = await openQueue(subject);
  await queue.install();
  const started = performance.now();
  for (const payloads of batches(jobs, batch, bytes)) {
    await queue.enqueueMany(payloads);
  }
  const jobs_per_s = perSecond(jobs, performance.now() - started);
  await queue.close();
  return { figures: { jobs_per_s }, left: jobs };
}
