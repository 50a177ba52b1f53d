// Clauses that the SQL functions share. `@schema@` stands for the quoted schema name.
import { JOB_OPTIONS } from "../../base/job-options.ts";
import { HYPERDRIVE_APPLICATION } from "../../db/hyperdrive.ts";
import { OLDEST_REVISION } from "../schema/version.ts";

/** A fixed search_path keeps a caller's own objects out, and lets bodies name dueq's without a prefix. */
export const PLPGSQL = "language plpgsql set search_path = @schema@, pg_temp";

/** Runs with the owner's rights, so that a producer needs none on the table. */
export const DEFINER = `${PLPGSQL} security definer`;

/**
 * For entry points that scan. A queue's statistics are always stale, so each statement below such a function is written
 * to fit exactly one index, and the planner is left no other choice. `jit` would be set off by the penalty on a sort.
 */
export const PINNED = `${PLPGSQL}
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off`;

/** Whether the caller comes through Hyperdrive. Such a caller takes no advisory lock, and sends no NOTIFY to workers. */
export const ON_HYPERDRIVE = `(current_setting('application_name') = '${HYPERDRIVE_APPLICATION}')`;

/** Whether the "revision" in a worker's JSON `request` is too old for this schema. It reads no table. */
export function isObsolete(request: string): string {
  return `coalesce((${request} -> 'revision')::integer < ${OLDEST_REVISION}, false)`;
}

/**
 * Whether a job has stalled, and one more stall would fail it. `limits` is JSON with the max_stalls of each task that
 * sets one.
 */
export function isOnLastChance(limits: string): string {
  return `stalls > 0 and stalls + 1 = coalesce(max_stalls, (${limits} -> task)::integer, ${JOB_OPTIONS.max_stalls.default})`;
}

/** The order of ready jobs within one priority, spelled as the indexes spell it. */
export const EXPECTED = "coalesce(expected_at, 'infinity')";
export const DUE = "coalesce(schedule_at, enqueued_at)";
export const ORDER = `-priority, ${EXPECTED}, ${DUE}, id`;

/** The jobs of tasks in the index jobs_ready. */
export const READY_TASKS = "queue = _queue and state = 'ready' and num_nulls(task) = 0";

/** The milliseconds since a reading of clock_timestamp(). */
export function msSince(began: string): string {
  return `date_part('epoch', clock_timestamp() - ${began}) * 1000`;
}

/**
 * The time `wait` after `_utc`, a variable that holds the time now in UTC. Citus allows no arithmetic that depends on the
 * session's time zone in an UPDATE. A zone's name would be looked up for every row, so this gives its offset.
 */
export function fromNow(wait: string): string {
  return `(_utc + ${wait}) at time zone interval '0'`;
}

/** Whether one of the caller's `_keys` opens the job. */
export const OPENABLE = "(key_id is null or key_id = any (_keys))";

/** Whether a run may still begin at `_now`. */
export const UNEXPIRED = "(expire_at is null or expire_at > _now)";

export const CLAIMABLE = `${OPENABLE} and ${UNEXPIRED}`;

/** Whole jobs are added to an answer until it has this many bytes. A jsonb value can hold only 256 MB. */
export const MAX_ANSWER = 32_000_000;

/** From this many rows on, a claim saves more by knowing where batches begin and end than finding that out costs. */
export const LARGE_BATCH = 50;

/** The SQLSTATE with which `complete_in_transaction` says that the job is no longer its claim's. */
export const JOB_LOST = "P0D01";

/** Sorts after every name and key. */
export const LAST_TEXT = "repeat(chr(1114111), 256)";

/** A job as JSON, without its log. Contents that are SQL's null are left out, to tell undefined from JSON's null. */
export function asJson(job: string): string {
  const absent = ["payload", "result", "progress"].map((column) =>
    `case when (${job}).${column} is null then '${column}' else '' end`
  );
  return `to_jsonb(${job}) - array['logs', ${absent.join(", ")}]`;
}

/** A claim sends payloads up to this size with their jobs. Larger ones would make it slow, and fill the worker's memory. */
export const MAX_INLINE_BYTES = 16_384;

/** What a claim selects from each row it locks, for RENDERED. `_detail` asks for the whole row. */
export const CLAIMED: string = claimedColumns(MAX_INLINE_BYTES);

/** The same, with another limit on the payloads that it sends, or another count of the attempts before this one. */
export function claimedColumns(maxInlineBytes: number | string, attempts = "attempt"): string {
  return `ctid as address, id, task, ${attempts} as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > ${maxInlineBytes} or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then ${asJson("jobs")} end as job`;
}

/** A claimed job on its first attempt, with no extras. */
export const BARE = `attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null`;

/** The members of the Extras of store/wire.ts. Those that are null are left out. */
const EXTRAS = Object.entries({
  heavy: `case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end`,
  size: "case when heavy then size end",
  stalls: "nullif(stalls, 0)",
  max_stalls: "max_stalls",
  timeout: "extract(epoch from timeout) * 1000",
  key_id: "to_json(key_id)",
  trace: "to_json(trace)",
  meta: "meta",
  expire_at: "to_json(extract(epoch from expire_at) * 1000)",
  job: "case when not heavy then job end",
}).map(([name, value]) => `'"${name}":' || (${value})::text`).join(",\n      ");

/**
 * A claimed job as the JSON text [id, task, attempt, extras, payload?]. Joining text costs far less than building JSON.
 * A heavy job's payload is left out, so that a batch is never huge.
 */
export const RENDERED = `'[' || id::text || ',' || to_json(task)::text || case
    when ${BARE}
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      ${EXTRAS}) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end`;

/** A row's errors, with room for one more among the latest 20. */
export const EARLIER_ERRORS =
  "case when jsonb_array_length(errors) >= 20 then errors - 0 else coalesce(errors, '[]') end";
