// A worker's statements: claims, outcomes, renewals and maintenance.
import type { Tx } from "../../db/database.ts";
import { sqlState } from "../../db/errors.ts";
import { lastValue } from "../../db/transactions.ts";
import { arrayOf, type JobRow, type State } from "../rows.ts";
import { JOB_LOST } from "../sql/header.ts";
import type { Store } from "../store.ts";
import { type Answer, type ClaimedJob, hasCodecTags, type Heartbeat, jsonArray, type QueueStatus } from "../wire.ts";
import type { ClaimedRow } from "./attempts.ts";
import { groupOf, type NewJob } from "./enqueue.ts";
import type { RunReport } from "./run-history.ts";
import type { DueSchedule, Timing } from "./schedules.ts";

export { type Answer, operation } from "../wire.ts";

/** What applies to every job of one claim. */
export interface ClaimTerms {
  /** The revision of the caller's code. */
  revision: number;
  worker: string;
  token: number;
  lease: number;
  /** An array literal of the ids of the worker's sealing keys. */
  keys: string;
  /** How many milliseconds after sending the claim the worker may still start a rate-limited job. */
  start_window: number;
  /** A claim of more jobs than this marks them as prefetched. */
  free_slots: number;
  /** Under `max_jobs`: how many jobs batches may bring beyond the number that is asked for. */
  spare_jobs?: number;
  /** For each task that sets it. */
  max_stalls: Record<string, number>;
  /** Asks for whole rows, which event listeners need. */
  detail?: true;
}

export interface ClaimResponse {
  now: string;
  /** One for each operation. */
  answers: Answer[];
  /** One for each queue that was reached, in the order asked. */
  claims: { status: QueueStatus; jobs: ClaimedJob[] }[];
  /** The job that was claimed for a lent slot. */
  awaited?: { queue: string; status: QueueStatus; job: ClaimedJob } | null;
  /** The schema no longer admits the caller's revision, so nothing was claimed. */
  obsolete?: true;
  /** Whether any payload needs the codec. */
  tagged: boolean;
}

/** Records `operations`, and then claims up to `wanted` jobs from `queues`, each of which is a `queueSpec`. */
export async function recordAndClaim(
  store: Store,
  operations: string[],
  queues: string[],
  wanted: number,
  terms: ClaimTerms,
): Promise<ClaimResponse> {
  const text = (await store.text(
    `${store.at}.record_and_claim($1::text::jsonb, $2::text::jsonb, $3::text::integer, $4::text::jsonb)`,
    [jsonArray(operations), jsonArray(queues), `${wanted}`, JSON.stringify(terms)],
  ))!;
  return { ...JSON.parse(text), tagged: hasCodecTags(text) };
}

/** Records `operations`, and then claims one job of `queues` that the jobs `ids` need in order to finish, if any can start. */
export async function recordAndClaimAwaited(
  store: Store,
  operations: string[],
  queues: string[],
  ids: string[],
  terms: ClaimTerms,
): Promise<ClaimResponse> {
  const text = (await store.text(
    `${store.at}.record_and_claim_awaited($1::text::jsonb, $2::text::jsonb, $3::text::bigint[], $4::text::jsonb)`,
    [jsonArray(operations), jsonArray(queues), arrayOf(ids), JSON.stringify(terms)],
  ))!;
  return { ...JSON.parse(text), tagged: hasCodecTags(text) };
}

/** Records `operations` in one statement, and gives the answer to each. */
export function applyOperations(
  store: Store,
  operations: string[],
  tx?: object,
  timeoutMs?: number,
): Promise<Answer[]> {
  return store.json(`${store.at}.record_outcomes($1::text::jsonb)`, [jsonArray(operations)], tx, timeoutMs);
}

export interface TransactionalCompletion extends ClaimedRow {
  /** JSON text. */
  result: string | undefined;
  keepMs: number;
  /** Whether to signal the queue. */
  notify: boolean;
  /** If this process stops before the commit, the transaction ends after this long. */
  idleMs: number;
}

/**
 * Ends a transactional task's transaction with `operations` and its completion, and gives the answers to the former. Gives
 * undefined if the job is no longer its claim's, and then the transaction has failed.
 */
export async function completeInTransaction(
  store: Store,
  tx: Tx,
  { queue, id, token, result, keepMs, notify, idleMs }: TransactionalCompletion,
  operations: string[],
): Promise<Answer[] | undefined> {
  const text =
    `select ${store.at}.complete_in_transaction($1::text, $2::text::bigint, $3::text::bigint, $4::text::jsonb,
    $5::text::float8, ${notify}, $6::text, $7::text::jsonb)::text as value`;
  const before = operations.length > 0 ? jsonArray(operations) : null;
  try {
    const params = [queue, `${id}`, `${token}`, result ?? null, `${keepMs}`, `${idleMs}`, before];
    return JSON.parse(await lastValue(tx, text, params) ?? "[]");
  } catch (error) {
    if (sqlState(error) !== JOB_LOST) throw error;
  }
}

/** Stores a job, and claims it under `terms` in the same commit if no other is ahead of it. */
export async function addClaimed(
  store: Store,
  job: NewJob,
  notify: boolean,
  terms: ClaimTerms,
): Promise<{ id: number; now: string; tagged: boolean; job?: ClaimedJob }> {
  const call = `${store.at}.add_claimed($1::text::jsonb, ${notify}, $2::text::jsonb)`;
  const text = (await store.text(call, [groupOf([job]), JSON.stringify(terms)]))!;
  return { ...JSON.parse(text), tagged: hasCodecTags(text) };
}

/** Has every worker of the queue claim. */
export async function signalAll(store: Store, queue: string): Promise<void> {
  await store.text(`${store.at}.signal_all($1::text)`, [queue]);
}

export interface DeclaredSchedule {
  name: string;
  timing: Timing;
  job: unknown;
}

/** For the schedule of each former name of a task with a cron option, the name of the schedule that succeeds it. */
export type RenamedSchedules = Record<string, string>;

export interface MaintenanceRequest {
  revision?: number;
  worker?: Heartbeat;
  /** Records the worker as stopped if there is nothing to do. */
  stop_if_idle?: true;
  /** The `checked_from` of the last answer. Jobs whose `wake_at` is earlier are not looked for. */
  check_from?: Partial<Record<State, string>>;
  find_stranded?: true;
  prune_history?: true;
  reports?: RunReport[];
  /** The queues to report on. */
  queues: string[];
  /** An array literal of the tokens of the caller's live claims, whose jobs are not to be recovered. */
  tokens: string;
  detail?: true;
  /** The names of the schedules that the caller's tasks do and do not declare, and those to save. */
  schedules: { declared: string[]; undeclared?: string[]; save?: DeclaredSchedule[]; renamed?: RenamedSchedules };
}

export interface MaintenanceResponse {
  /** The schema no longer admits the caller's revision. Nothing was done, and the other members are missing. */
  obsolete?: true;
  now: string;
  /** The work was cut short, and wants another call. */
  more: boolean;
  stalled: JobRow[];
  /** For each state, a time before which no job's `wake_at` lies. */
  checked_from: Partial<Record<State, string>>;
  /** How many milliseconds it took to look for jobs whose `wake_at` has come. */
  check_cost: number;
  /** The ids of the workers that listen for the same jobs as the caller, without its own. */
  peers: string[];
  /** Milliseconds until each queue has a job: 0 for now, and null if none is in sight. */
  queues: Record<string, number | null>;
  due: DueSchedule[];
  next_tick: string | null;
  /** The caller's schedules that it should save. */
  unsaved: string[];
  /** The reason for each schedule that could not be saved, by name. */
  refused: Record<string, string>;
  /** Upkeep that failed without stopping the rest. */
  problems: string[];
  /** Milliseconds until a worker that has lost its lock counts as dead, or a job expires. */
  recheck_in: number | null;
  stranded?: [queue: string, task: string][];
  /** The worker was recorded as stopped. */
  stopped?: true;
}

export function runMaintenance(store: Store, request: MaintenanceRequest): Promise<MaintenanceResponse> {
  return store.json(`${store.at}.run_maintenance($1::text::jsonb)`, [JSON.stringify(request)]);
}
