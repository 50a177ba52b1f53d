// The little that the benchmark needs of every queue.
import type { Payload } from "./payload.ts";

export type Handler = (payload: Payload) => void | Promise<void>;
export type Stop = () => Promise<void>;

export interface Queue {
  /** Creates the schema if it is missing, and connects. A producer calls it before its clock starts. */
  install(): Promise<void>;
  enqueue(payload: Payload): Promise<unknown>;
  enqueueMany(payloads: Payload[]): Promise<unknown>;
  work(handler: Handler): Promise<Stop>;
  /** Runs one job by the quickest way to its result, where the queue has steps. `work` has been called. */
  call?(payload: Payload): Promise<unknown>;
  /** Runs the one waiting job by the shortest route that the queue offers, and commits its outcome. */
  runOne(handler: Handler): Promise<void>;
  close(): Promise<void>;
}

/** The steps of a job. Each does nothing but give a small value to store. */
export async function runSteps(
  count: number,
  step: (name: string, body: () => Promise<unknown>) => Promise<unknown>,
): Promise<void> {
  for (let index = 0; index < count; index++) {
    await step(`step-${index}`, () => Promise.resolve({ index }));
  }
}
