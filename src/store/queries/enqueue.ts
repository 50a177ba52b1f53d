import { arrayOf } from "../rows.ts";
import type { Store } from "../store.ts";

/** A job that is ready to be stored, as three pieces of JSON text. */
export interface NewJob {
  queue: string;
  task: string | null;
  /** The members that jobs share in a group: `"queue":…,"task":…` and the options. */
  header: string;
  payload: string;
  /** The job's own `{ key, unique_key, subject }`, if it has any of them. */
  jobKeys: string | undefined;
  /** If it has a `unique_key`: text that is equal for jobs which compete for that key. */
  unique: string | undefined;
  /** Set when this and the payload are all there is to the job, so that the cheaper `add_plain` can store it. */
  plain?: { validated: boolean };
}

/** Gives the ids in order. A negative id is that of the job which already held the unique key. */
export function insertJobs(store: Store, jobs: readonly NewJob[], notify: boolean, tx?: object): Promise<number[]> {
  const [call, params] = insertion(store, jobs, `${notify}`);
  return hasUniqueKeys(jobs) ? store.contended(call, params, tx) : store.json(call, params, tx);
}

/** True for one open transaction at a time, and then for as long as it lasts. */
const MAY_NOTIFY = "pg_try_advisory_xact_lock(hashtext('dueq.notify'), 0)";

/**
 * `insertJobs` in a transaction, which notifies unless another such transaction is open. If it may not have notified, the
 * answer has its id.
 */
export function insertJobsInStream(
  store: Store,
  jobs: readonly NewJob[],
  tx: object,
): Promise<[unannounced: string | null, ids: number[]]> {
  const [call, params] = insertion(store, jobs, MAY_NOTIFY);
  const unannounced = `case when not ${MAY_NOTIFY} then pg_current_xact_id()::text end`;
  return store.json(`json_build_array(${unannounced}, ${call})`, params, tx);
}

/** Signals the queues of each transaction that has committed, and gives the ids of those that are still open. */
export function signalCommitted(store: Store, queuesById: Map<string, Set<string>>): Promise<string[]> {
  const pairs = [...queuesById].flatMap(([id, queues]) => [...queues].map((queue) => ({ id, queue })));
  return store.json(
    `to_json(${store.at}.signal_committed($1::text::xid8[], $2::text::text[]))`,
    [arrayOf(pairs.map(({ id }) => id)), arrayOf(pairs.map(({ queue }) => queue))],
  );
}

/** An expression that stores the jobs and gives their ids as JSON, with its parameters. `notify` is SQL. */
function insertion({ at }: Store, jobs: readonly NewJob[], notify: string): [call: string, params: string[]] {
  const plain = jobs.length === 1 && jobs[0]!.plain;
  if (plain) {
    const call =
      `json_build_array(${at}.add_plain($1::text, $2::text, $3::text::jsonb, ${notify}, ${plain.validated}))`;
    return [call, [jobs[0]!.queue, jobs[0]!.task!, jobs[0]!.payload]];
  }
  const groups: string[] = [];
  for (let start = 0, end = 1; start < jobs.length; start = end++) {
    while (end < jobs.length && jobs[end]!.header === jobs[start]!.header) end++;
    groups.push(groupOf(jobs.slice(start, end)));
  }
  return [`to_json(${at}.add($1::text::jsonb, ${notify}))`, [`[${groups}]`]];
}

/** The same job, marked with the digest of the HTTP request that it came from. It must have a `unique_key`. */
export function withRequestDigest(job: NewJob, digest: string): NewJob {
  return { ...job, header: `${job.header},"request_digest":${JSON.stringify(digest)}` };
}

/** Whether any of these jobs is marked with another digest. */
export function cameFromOtherRequest(
  store: Store,
  queue: string,
  ids: number[],
  digest: string,
  tx?: object,
): Promise<boolean> {
  const call = `${store.at}.came_from_other_request($1::text, $2::text::bigint[], $3::text)`;
  return store.json(call, [queue, arrayOf(ids), digest], tx);
}

/** Only such jobs can have to wait for another transaction. */
export function hasUniqueKeys(jobs: readonly NewJob[]): boolean {
  return jobs.some((job) => job.unique !== undefined);
}

/**
 * The JSON of jobs that share a header, as the SQL function `insert_group` takes it. The job keys go in the member
 * "marks", a name that stored schedules and older producers fix.
 */
export function groupOf(jobs: readonly NewJob[]): string {
  const jobKeys = jobs.some((job) => job.jobKeys) ? `,"marks":[${jobs.map((job) => job.jobKeys ?? "{}")}]` : "";
  return `{${jobs[0]!.header},"payloads":[${jobs.map((job) => job.payload)}]${jobKeys}}`;
}
