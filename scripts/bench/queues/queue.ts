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
  /** Runs the one waiting job by the shortest route that the queue offers, and commits its outcome. */
  runOne(handler: Handler): Promise<void>;
  close(): Promise<void>;
}
