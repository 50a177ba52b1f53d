// A worker's statements: claims, outcomes, renewals and maintenance.
import type { JobRow } from "../rows.ts";
import type { Store } from "../store.ts";
import { type Answer, type ClaimedJob, hasCodecTags, jsonArray, type QueueStatus } from "../wire.ts";
import type { DueSchedule } from "./schedules.ts";

export { type Answer, operation } from "../wire.ts";

/** What applies to every job of one claim. */
export interface ClaimTerms {
  token: number;
  lease: number;
  /** An array literal of the ids of the worker's sealing keys. */
  keys: string;
  /** How many milliseconds after sending the claim the worker may still start a rate-limited job. */
  start_window: number;
  /** Asks for whole rows, which event listeners need. */
  detail?: true;
}

export interface ClaimResponse {
  now: string;
  /** One for each operation. */
  answers: Answer[];
  /** One for each queue that was reached, in the order asked. */
  claims: { status: QueueStatus; jobs: ClaimedJob[] }[];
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

/** Records `operations` in one statement, and gives the answer to each. */
export function settle(store: Store, operations: string[], tx?: object, timeoutMs?: number): Promise<Answer[]> {
  return store.json(`${store.at}.record_outcomes($1::text::jsonb)`, [jsonArray(operations)], tx, timeoutMs);
}

/** Ends the transaction if this process stops before it commits, so that the job's row does not stay locked. */
export async function boundIdleTime(store: Store, tx: object, ms: number): Promise<void> {
  await store.text("set_config('idle_in_transaction_session_timeout', $1::text, true)", [`${ms}`], tx);
}

export interface MaintenanceRequest {
  /** The queues to report on. */
  queues: string[];
  /** An array literal of the tokens of the caller's live claims, whose jobs are not to be recovered. */
  tokens: string;
  detail?: true;
  schedules: { declared: string[]; save?: unknown[]; drop?: string[] };
}

export interface MaintenanceResponse {
  now: string;
  /** The work was cut short, and wants another call. */
  more: boolean;
  stalled: JobRow[];
  /** Milliseconds until each queue has a job: 0 for now, and null if none is in sight. */
  queues: Record<string, number | null>;
  due: DueSchedule[];
  next_tick: string | null;
  /** A schedule that the caller declares is not stored. */
  unsaved: boolean;
}

export function runMaintenance(store: Store, request: MaintenanceRequest): Promise<MaintenanceResponse> {
  return store.json(`${store.at}.run_maintenance($1::text::jsonb)`, [JSON.stringify(request)]);
}
