// The facts about why a job is not running. jobs/explain.ts puts them into words.
import { intervalOf } from "../rows.ts";
import type { Store } from "../store.ts";

interface Limited {
  /** Whose limit it is. */
  scope: "task" | "queue";
  overridden: boolean;
}

/** What keeps one job from running. Times are ISO text, and `per` is milliseconds. */
export type Cause =
  & { queue: string; task: string | null; key: string | null }
  & (
    | { reason: "not_due"; until: string | null }
    | { reason: "expired"; until: string }
    | { reason: "lease_expired"; worker: string | null; died: boolean | null }
    | { reason: "paused"; pause: { queue: string; task: string | null }; until: string | null }
    | { reason: "message"; held: number }
    | { reason: "missing_key"; key_id: string }
    | { reason: "ordered"; behind: string | null }
    | ({ reason: "concurrency"; concurrency: number } & Limited)
    | ({ reason: "rate_limit"; rate_limit: { max: number; per: number } } & Limited)
    | { reason: "batch"; size: number; until: string }
    | { reason: "workers_busy"; workers: number; slots: number; free: number }
    | {
      reason: "no_worker";
      /** The last worker or drain that served the task. */
      last: { id: string; mode: "work" | "drain"; died: boolean; finishing: boolean; seen_at: string } | null;
      others_alive: boolean;
      /** Where a live worker serves a task of this name. */
      other_queue: string | null;
    }
  );

/** The due jobs of one task, or its running jobs that were lost. `cause` is that of the job `id`. */
export interface WaitRow {
  id: string;
  since: string;
  count: number;
  /** Whether there are more than were counted. */
  more: boolean;
  /** How many jobs of the task are running meanwhile. */
  running: number;
  cause: Cause;
}

/** Null for a job that runs, has ended or is gone. */
export function findCause(store: Store, id: string): Promise<Cause | null> {
  return store.json(`${store.at}.explain_job($1::text::bigint)`, [id]);
}

export function findLongWaits(store: Store, queue: string | null, minWaitMs: number): Promise<WaitRow[]> {
  return store.json(`${store.at}.long_waits($1::text, $2::text::interval)`, [queue, intervalOf(minWaitMs)]);
}
