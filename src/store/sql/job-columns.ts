// The columns that an enqueue sets. Every INSERT names them, because a migration may add one in the middle of a call.

/** Those that the jobs of one group share. */
export const SHARED_COLUMNS = `enqueued_at, enqueued_by, validated, state, queue, task, topic, priority, schedule_at,
    expected_at, wake_at, tick, parent_id, timeout, keep, keep_failed, max_retries, max_stalls, retry_in, key_id, trace,
    expire_at, meta`;
const ALL_COLUMNS = `id, payload, size, key, subject, unique_key, holder, max_delay_ms, unique_for_ms, request_digest,
    token, started_at, attempt, worker, ${SHARED_COLUMNS}`;

/** The same columns as fields of the variable `_job`. */
export function ofJob(columns: string): string {
  return columns.replace(/\w+/g, "_job.$&");
}

/** Inserts the variable `_job`. */
export const INSERT_JOB: string = `insert into jobs (${ALL_COLUMNS})
    values (${ofJob(ALL_COLUMNS)})`;

/** How a producer sends a payload of undefined, which is stored as SQL's null. */
export const UNDEFINED = `'{"$dueq": "undefined"}'::jsonb`;
