import { dateOf } from "../../base/stored-time.ts";
import type { State } from "../rows.ts";
import type { Store } from "../store.ts";

/** How many of a queue's jobs and messages are in each state. */
export type QueueStats = Record<State, number> & {
  /** The queue's name. */
  queue: string;
  /** Whether `pause` has stopped its claims. */
  paused: boolean;
  /** Unfinished jobs that are past their `expected_at`. */
  late: number;
  /** When the job that has been ready for longest fell due. Null if none is ready. */
  oldest_ready_at: Date | null;
  /** The figures that come from a sample. Only large groups in a large table are sampled. */
  estimated: (State | "late" | "oldest_ready_at")[];
};

export async function queueStats(store: Store): Promise<QueueStats[]> {
  const rows = await store.json<(Omit<QueueStats, "oldest_ready_at"> & { oldest_ready_at: string | null })[]>(
    `select coalesce(json_agg(stats order by queue), '[]') from ${store.at}.stats`,
    [],
  );
  return rows.map((row) => ({ ...row, oldest_ready_at: dateOf(row.oldest_ready_at) }));
}
