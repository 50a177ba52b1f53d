// What one attempt reads and writes while it runs. Each write answers whether its token still holds the job.
import { arrayOf, JOB_ROW, type JobRow } from "../rows.ts";
import type { Store } from "../store.ts";

/** Names a running job, with the token of the claim that is to write it. */
export interface ClaimedRow {
  queue: string;
  id: number | string;
  token: number;
}

/** The payloads of jobs of one queue, or their `whole` rows. Null stands for a job that its token no longer holds. */
export async function loadClaimed(
  store: Store,
  jobs: ClaimedRow[],
  whole: boolean,
): Promise<(Partial<JobRow> | null)[]> {
  const rows = await store.jsonRows<[id: number, token: number, content: unknown]>(
    ["to_jsonb(id)", "to_jsonb(token)", whole ? JOB_ROW : "coalesce(payload, 'null')"],
    `${store.at}.jobs where queue = $1::text and id = any ($2::text::bigint[]) and token is not null`,
    [jobs[0]!.queue, arrayOf(jobs.map(({ id }) => id))],
  );
  const byClaim = new Map(
    rows.map(([id, token, content]) => [`${id} ${token}`, whole ? content as JobRow : { payload: content }]),
  );
  return jobs.map(({ id, token }) => byClaim.get(`${id} ${token}`) ?? null);
}

/** A list of a child's result alone, which is empty if the child has been erased. */
export function loadResult(
  store: Store,
  { queue, id }: Pick<JobRow, "queue" | "id">,
): Promise<Pick<JobRow, "result" | "key_id">[]> {
  return store.json(
    `select coalesce(json_agg(json_build_object('result', result, 'key_id', key_id)), '[]') from ${store.at}.jobs
    where queue = $1::text and id = $2::text::bigint`,
    [queue, `${id}`],
  );
}

/** Replaces the progress of a task, or the data of a message. */
export async function writeClaimed(
  store: Store,
  row: ClaimedRow,
  column: "progress" | "payload",
  json: string,
  tx?: object,
): Promise<boolean> {
  const text = `update ${store.at}.jobs set ${column} = $1::text::jsonb
    where queue = $2::text and id = $3::text::bigint and token = $4::text::bigint returning 'held'::text as value`;
  return await store.statement(text, [json, row.queue, `${row.id}`, `${row.token}`], tx) !== null;
}

export function reserveIds(store: Store, count: number): Promise<number[]> {
  return store.json(`to_json(${store.at}.reserve_ids($1::text::integer))`, [`${count}`]);
}
