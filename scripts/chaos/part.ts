// What the suite tells one process of the fleet.
import type { RunOptions } from "../../mod.ts";
import { duration } from "../../src/base/time.ts";
import type { Deploy } from "./types.ts";

export interface Part {
  name: string;
  role: "producer" | "worker" | "batch" | "handler";
  url: string;
  schema: string;
  deploy: Deploy;
  ledger: string;
  options: RunOptions;
  /** Jobs a second, for a producer. */
  rate: number;
}

/** What the suite asks of a process, as a line of JSON on its input. The process answers "done". */
export type Command =
  /** Blocks the event loop, with no task's lease to cover that. */
  | { block_ms: number }
  /** Enqueues a job that blocks whichever process runs it, under its task's own lease. */
  | { compute_ms: number }
  /** Begins many enqueues of this unique key. */
  | { contend: string };

/** The milliseconds between two drains of a batch or a handler. */
export function pauseOf({ poll }: Part["options"]): number {
  return duration(poll, "poll");
}
