// What the dashboard shows beyond counts. Each takes a queue to narrow it to, and reads a bounded number of rows.
import { type JobSummary, summarize } from "./jobs.ts";
import { intervalOf } from "../rows.ts";
import type { Store } from "../store.ts";

export interface Series {
  values: number[];
  estimated: boolean;
}

/** `start`, `step` and the mean `wait` are milliseconds. */
export type Activity = { start: number; step: number } & Record<"completed" | "failed" | "wait", Series>;

interface ActivityRow {
  start: number;
  step: number;
  steps: number;
  scale: number;
  buckets: { index: number; completed: number; failed: number; wait: number | null }[];
  /** When each failed job ended, where the table is sampled and they are few. */
  failures: string[] | null;
}

export async function mostLate(store: Store, queue: string | null, limit: number): Promise<JobSummary[]> {
  return await summarize(store, await store.json(`to_json(${store.at}.most_late($1::text, ${limit}))`, [queue]));
}

export async function activity(store: Store, queue: string | null, span: number): Promise<Activity> {
  const { start, step, steps, scale, buckets, failures } = await store.json<ActivityRow>(
    `${store.at}.activity($1::text, $2::text::interval, 60)`,
    [queue, intervalOf(span)],
  );
  const sampled = (figure: "completed" | "failed" | "wait", factor: number): Series => ({
    values: Array.from(
      { length: steps },
      (_, index) => Math.round((buckets.find((bucket) => bucket.index === index)?.[figure] ?? 0) * factor),
    ),
    estimated: scale > 1,
  });
  const indexes = failures?.map((at) => Math.floor((Date.parse(at) - start) / step));
  const counted = indexes && Array.from({ length: steps }, (_, index) => indexes.filter((at) => at === index).length);
  return {
    start,
    step,
    completed: sampled("completed", scale),
    failed: counted ? { values: counted, estimated: false } : sampled("failed", scale),
    wait: sampled("wait", 1),
  };
}
