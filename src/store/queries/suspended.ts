import { arrayOf, JOB_ROW, type JobRow } from "../rows.ts";
import type { Store } from "../store.ts";

/** How many of these jobs are marked as suspended. */
export function countMarkedSuspended(store: Store, ids: string[]): Promise<number> {
  return store.json(
    `select count(*) from ${store.at}.jobs
    where id = any ($1::text::bigint[]) and state = 'scheduled' and waits_for is not null`,
    [arrayOf(ids)],
  );
}

/** Format 1 did not mark a job that only sleeps, so only the steps of these rows tell. They come without contents. */
export function findUnmarkedWithSteps(store: Store, ids: string[]): Promise<JobRow[]> {
  return store.json(
    `select coalesce(json_agg(${JOB_ROW} - '{payload,progress,errors}'::text[]), '[]') from ${store.at}.jobs
    where id = any ($1::text::bigint[]) and state = 'scheduled' and waits_for is null and waiting is null and steps <> '[]'`,
    [arrayOf(ids)],
  );
}
