import type { State } from "../rows.ts";
import type { Store } from "../store.ts";

export type QueueStats = Record<State, number> & {
  queue: string;
  paused: boolean;
  /** Unfinished jobs that are past their `expected_at`. */
  late: number;
  oldest_ready_at: Date | null;
  /** The figures that come from a sample. Only large groups in a large table are sampled. */
  estimated: (State | "late" | "oldest_ready_at")[];
};

export async function queueStats(store: Store): Promise<QueueStats[]> {
  const rows = await store.json<(Omit<QueueStats, "oldest_ready_at"> & { oldest_ready_at: string | null })[]>(
    `select coalesce(json_agg(stats order by queue), '[]') from ${store.at}.stats`,
    [],
  );
  return rows.map((row) => ({ ...row, oldest_ready_at: row.oldest_ready_at ? new Date(row.oldest_ready_at) : null }));
}
