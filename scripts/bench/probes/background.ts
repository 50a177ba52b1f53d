// Fills the measured queue with jobs that its worker must not be slowed by.
import type { Sample, Subject } from "../protocol.ts";
import { type DueqQueue, input, openDueq } from "../queues/dueq.ts";
import { batches, type Payload } from "../queues/payload.ts";

export interface Params {
  name: "background";
  kind: "future" | "expired" | "finished" | "unknown" | "blocked";
  jobs: number;
}

const BATCH = 10_000;

export async function run(subject: Subject, { kind, jobs }: Params): Promise<Sample> {
  const queue = openDueq(subject);
  const add = adder(queue, kind);
  for (const payloads of batches(jobs, BATCH)) await add(payloads);
  await queue.close();
  return { figures: {} };
}

function adder({ dueq, task, blocked }: DueqQueue, kind: Params["kind"]): (payloads: Payload[]) => Promise<unknown> {
  switch (kind) {
    case "future":
      return (payloads) => task.many(payloads, { schedule_at: "1 day" });
    case "expired":
      return (payloads) => task.many(payloads, { expire_at: "1ms" });
    case "finished":
      return (payloads) => task.many(payloads).then(() => dueq.drain({ concurrency: 50 }));
    case "unknown": {
      const unknown = dueq.task({ name: "unknown", input }, () => {});
      return (payloads) => unknown.many(payloads);
    }
    case "blocked":
      return (payloads) => blocked!.many(payloads);
  }
}
