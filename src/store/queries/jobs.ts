// Finding jobs, and what people do to them.
import type { Moment } from "../../base/time.ts";
import { ERROR_CAUSE, ERROR_LINE } from "../sql/error-text.ts";
import { READABLE_PAYLOAD } from "../sql/filter.ts";
import { arrayOf, intervalOf, JOB_ROW, type JobRow, type State } from "../rows.ts";
import type { Store } from "../store.ts";

export interface RowFilter {
  queue?: string;
  task?: string;
  /** Any of these. */
  states?: readonly State[];
  /** The stored forms of a key: in the clear, and as a sealed job hides it. */
  keys?: string[];
  /** The stored forms of a unique key, likewise. */
  unique_keys?: string[];
  parent_id?: string;
  error?: string;
  failure?: string;
  group?: string;
  messages?: boolean;
  worker?: string;
  since?: Moment;
  until?: Moment;
  /** JSON in the stored format. */
  payload?: string;
  payload_text?: string;
}

export interface Page {
  limit: number;
  after?: string;
  order?: "oldest" | "newest";
  /** Gives up on large groups instead of reading the whole table. */
  quick?: boolean;
}

/** What a list shows of a job. It holds nothing encrypted, and nothing large. */
export type JobSummary =
  & Pick<JobRow, "queue" | "task" | "topic" | "state" | "attempt" | "enqueued_at" | "expected_at">
  & { id: string; changed_at: string; preview: string | null; error: string | null };

/** The likeliest to be small come first, so that a search with a budget reads them whole. */
const SEARCH_ORDER: State[] = ["running", "failed", "cancelled", "ready", "scheduled", "completed"];
/** What the SQL function `prune` deletes at most. */
const PRUNE_BATCH = 5000;

export function findJob(store: Store, id: string): Promise<JobRow | null> {
  return store.json(`select ${JOB_ROW} from ${store.at}.jobs where id = $1::text::bigint`, [id]);
}

/** A filter as the SQL functions `find_ids` and `change_jobs` take it. */
export function filterRequest(filter: RowFilter): object {
  return {
    ...filter,
    states: arrayOf(filter.states ?? SEARCH_ORDER),
    keys: filter.keys && arrayOf(filter.keys),
    unique_keys: filter.unique_keys && arrayOf(filter.unique_keys),
  };
}

export function findIds(store: Store, filter: RowFilter, page: Page): Promise<{ ids: number[]; complete: boolean }> {
  return store.json(`${store.at}.find_ids($1::text::jsonb)`, [pageRequest(filter, page)]);
}

/** For a filter on payloads. It searches for a bounded time, and says where it stopped if jobs are left. */
export function scanIds(
  store: Store,
  filter: RowFilter,
  page: Page,
): Promise<{ ids: number[]; stopped_at: string | null }> {
  return store.json(`${store.at}.scan_ids($1::text::jsonb)`, [pageRequest(filter, page)]);
}

function pageRequest(filter: RowFilter, page: Page): string {
  return JSON.stringify({
    ...filterRequest(filter),
    ...page,
    newest: page.order === "newest",
    quick: page.quick ?? false,
  });
}

export function summarize(store: Store, ids: JobRow["id"][]): Promise<JobSummary[]> {
  const summary = `json_build_object(
    'id', id::text, 'queue', queue, 'task', task, 'topic', topic, 'state', state, 'attempt', attempt,
    'enqueued_at', enqueued_at, 'expected_at', expected_at,
    'error', ${ERROR_LINE} || coalesce(', caused by ' || ${ERROR_CAUSE}, ''),
    'changed_at', coalesce(finished_at, case when state = 'running' then started_at end, schedule_at, enqueued_at),
    'preview', case when size < 16384 then left((${READABLE_PAYLOAD})::text, 120) end)`;
  return inOrder(store, summary, ids);
}

export function changeJob(store: Store, change: "cancel" | "retry", id: string, tx?: object): Promise<boolean> {
  return store.contended(`${store.at}.${change}($1::text::bigint)`, [id], tx);
}

/** Without `age`, deletes the finished jobs that are past their retention. */
export async function pruneJobs(store: Store, queue: string | undefined, age: number | undefined): Promise<number> {
  const queues = queue ? [queue] : await store.json<string[]>(`to_json(array(select ${store.at}.timed_queues()))`, []);
  let pruned = 0;
  for (const name of queues) {
    for (let count = PRUNE_BATCH; count === PRUNE_BATCH; pruned += count) {
      const params = [name, age === undefined ? null : intervalOf(age)];
      count = await store.json<number>(`${store.at}.prune($1::text, $2::text::interval)`, params);
    }
  }
  while (await store.json<boolean>(`${store.at}.prune_taken_keys($1::text)`, [queue ?? null]));
  return pruned;
}

/** `json` is SQL for what to give of each job. */
export async function inOrder<T extends { id: string | number }>(
  store: Store,
  json: string,
  ids: JobRow["id"][],
): Promise<T[]> {
  if (ids.length === 0) return [];
  const rows = await store.json<T[]>(
    `select coalesce(json_agg(${json}), '[]') from ${store.at}.jobs where id = any ($1::text::bigint[])`,
    [arrayOf(ids)],
  );
  const byId = new Map(rows.map((row) => [Number(row.id), row]));
  return ids.flatMap((id) => byId.get(Number(id)) ?? []);
}
