// A worker's traffic: claims, outcomes, renewals and polls.
import { Buffer } from "node:buffer";
import type { Moment } from "../../base/time.ts";
import { arrayOf, type JobRow } from "../rows.ts";
import type { DueSchedule } from "./schedules.ts";
import type { Store } from "../store.ts";

/** What the claim needs to know of a task's flow control. */
export interface Limits {
  concurrency?: number;
  rate_limit?: { max: number; per: number };
  ordered?: true;
  fair?: true;
}

export interface Terms {
  token: number;
  lease: number;
  /** An array literal of the ids of the worker's sealing keys. */
  keys: string;
  /** How long after sending the claim the worker may still start a rate-limited job. */
  slack: number;
  /** Asks for whole rows, which event listeners need. */
  detail?: true;
}

/** Sent only for a job that has any of these. */
export interface Extras {
  /** The payload is large or the job has steps, so they are loaded when it starts. */
  heavy: boolean;
  stalls: number;
  max_stalls: number | null;
  timeout: number | null;
  key_id: string | null;
  trace: string | null;
  job: JobRow | null;
}

export type ClaimedJob = [id: number, task: string, attempt: number, extras: Extras | null, payload?: unknown];

export interface QueueStatus {
  /** Due jobs remain. */
  left?: true;
  /** When another claim may get some of them. */
  again?: "now" | "soon";
  /** Milliseconds until time alone changes the queue. */
  next?: number | null;
  /** Where the ready jobs began, and how many milliseconds it took to find that. */
  from?: unknown;
  cost?: number;
  /** The claim counted limits, under a lock that other claims of the queue wait for. */
  guarded?: true;
  missing_key?: string;
}

/** One change to a claim's jobs. Members that hold JSON text, such as results, are spliced in by `operation`. */
export type Operation =
  & { queue: string; token: number; notify?: true }
  & (
    | { kind: "complete"; ids: string; keep: number | undefined }
    | { kind: "release"; ids?: string; unstarted?: string }
    | { kind: "renew"; ids: string; lease: number }
    | { kind: "fail"; id: number | string; defaults?: object; final?: true; unstarted?: true; schedule_at?: Moment }
    | { kind: "stall"; id: number; defaults: object }
    | { kind: "postpone"; id: number; until: Moment | undefined; children: string }
  );

/** To complete and renew: the ids that the token no longer holds. To fail and stall: the job. Else: whether it held. */
export type Answer = number[] | JobRow | boolean | null;

export function operation(fields: Operation, json?: { results: string } | { error: string }): string {
  const spliced = Object.entries(json ?? {}).map(([name, text]) => `,"${name}":${text}`);
  return `${JSON.stringify(fields).slice(0, -1)}${spliced.join("")}}`;
}

export interface Exchanged {
  now: string;
  settled: Answer[];
  /** One for each queue that was reached, in the order asked. */
  claims: { status: QueueStatus; jobs: ClaimedJob[] }[];
  /** Whether any payload holds a tag. Without one, parsed JSON is already the value. */
  tagged: boolean;
}

/** The members of a claim request that describe one queue. They are made once and sent many times. */
export function queueSpec(name: string, limits: [task: string, limits: Limits | null][]): string {
  const plain = limits.filter(([, own]) => !own).map(([task]) => task).sort(inByteOrder);
  return JSON.stringify({ name, tasks: Object.fromEntries(limits), plain: arrayOf(plain) }).slice(1, -1);
}

/** The order of the "C" collation. JavaScript's own differs outside the basic plane. */
function inByteOrder(a: string, b: string): number {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}

/** `queues` holds the JSON of each queue to claim from: its `queueSpec`, and perhaps `from`. */
export async function exchange(
  store: Store,
  operations: string[],
  queues: string[],
  wanted: number,
  terms: Terms,
): Promise<Exchanged> {
  const text = (await store.text(
    `${store.at}.record_and_claim($1::text::jsonb, $2::text::jsonb, $3::text::integer, $4::text::jsonb)`,
    [`[${operations}]`, `[${queues}]`, `${wanted}`, JSON.stringify(terms)],
  ))!;
  return { ...JSON.parse(text), tagged: text.includes('"$dueq"') };
}

export function settle(store: Store, operations: string[], tx?: object, timeout?: number): Promise<Answer[]> {
  return store.json(`${store.at}.record_outcomes($1::text::jsonb)`, [`[${operations}]`], tx, timeout);
}

/** Ends the transaction if this process stops before it commits, so that the job's row does not stay locked. */
export async function boundIdleTime(store: Store, tx: object, ms: number): Promise<void> {
  await store.text("set_config('idle_in_transaction_session_timeout', $1::text, true)", [`${ms}`], tx);
}

export interface SweepRequest {
  queues: string[];
  /** An array literal of the caller's live claims, which are not to be recovered. */
  tokens: string;
  detail?: true;
  schedules: { declared: string[]; save?: unknown[]; drop?: string[] };
}

export interface Swept {
  now: string;
  /** Upkeep was cut short, and wants another call. */
  more: boolean;
  stalled: JobRow[];
  /** Milliseconds until each queue has a job: 0 now, null not that anyone knows. */
  queues: Record<string, number | null>;
  due: DueSchedule[];
  next_tick: string | null;
  /** A schedule that the caller declares is not stored. */
  unsaved: boolean;
}

export function sweep(store: Store, request: SweepRequest): Promise<Swept> {
  return store.json(`${store.at}.run_maintenance($1::text::jsonb)`, [JSON.stringify(request)]);
}
