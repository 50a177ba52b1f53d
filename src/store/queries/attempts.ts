// What one attempt reads and writes while it runs. Each write answers whether its token still holds the job.
import { JOB_ROW, type JobRow } from "../rows.ts";
import type { Params, Store } from "../store.ts";

export interface Hold {
  queue: string;
  id: number | string;
  token: number;
}

const HELD = "queue = $1::text and id = $2::text::bigint and token = $3::text::bigint";

function paramsOf({ queue, id, token }: Hold): Params {
  return [queue, `${id}`, `${token}`];
}

export function loadHeld(store: Store, hold: Hold): Promise<JobRow | null> {
  return store.json(`select ${JOB_ROW} from ${store.at}.jobs where ${HELD}`, paramsOf(hold));
}

export type ChildRow =
  & Pick<JobRow, "id" | "queue" | "task" | "state" | "key_id" | "result" | "errors" | "finished_at">
  & {
    /** The result is left out, so that the answer for a wide fan-out is never huge. */
    heavy: boolean;
  };

export function loadChildren(store: Store, parent: number): Promise<ChildRow[]> {
  return store.json(
    `select coalesce(json_agg(jsonb_build_object(
      'id', id, 'queue', queue, 'task', task, 'state', state, 'key_id', key_id, 'finished_at', finished_at,
      'heavy', pg_column_size(result) > 1500, 'result', case when pg_column_size(result) <= 1500 then result end,
      'errors', case when state = 'failed' then jsonb_build_array(errors -> -1) end
    ) - case when result is null then 'result' else '' end), '[]')
    from ${store.at}.jobs where parent_id = $1::text::bigint`,
    [`${parent}`],
  );
}

/** A list of the result alone, which is empty if the child has been erased. */
export function loadResult(store: Store, { queue, id }: ChildRow): Promise<unknown[]> {
  return store.json(
    `select coalesce(json_agg(result), '[]') from ${store.at}.jobs where queue = $1::text and id = $2::text::bigint`,
    [queue, `${id}`],
  );
}

/** Replaces the progress of a task, or the data of a message. */
export async function writeHeld(
  store: Store,
  hold: Hold,
  column: "progress" | "payload",
  json: string,
  tx?: object,
): Promise<boolean> {
  const text = `update ${store.at}.jobs set ${column} = $1::text::jsonb
    where queue = $2::text and id = $3::text::bigint and token = $4::text::bigint returning 'held'::text as value`;
  return await store.statement(text, [json, ...paramsOf(hold)], tx) !== null;
}

export function readClock(store: Store): Promise<string> {
  return store.json(`to_json(${store.at}.clock())`, []);
}

export function reserveIds(store: Store, count: number): Promise<number[]> {
  return store.json(`to_json(${store.at}.reserve_ids($1::text::integer))`, [`${count}`]);
}

/** `children` are groups of one, each with the `id` reserved for it. */
export function recordStep(
  store: Store,
  hold: Hold,
  position: number,
  step: string,
  children: string[],
): Promise<boolean> {
  return store.json(
    `${store.at}.record_step(
      $1::text, $2::text::bigint, $3::text::bigint, $4::text::integer, $5::text::jsonb, $6::text::jsonb)`,
    [...paramsOf(hold), `${position}`, step, `[${children}]`],
  );
}
