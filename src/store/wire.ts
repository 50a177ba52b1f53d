// The JSON between a worker and the SQL functions record_outcomes and record_and_claim. Results and errors are already
// JSON text, and a queue's description rarely changes, so requests are joined from text instead of being stringified.
import { Buffer } from "node:buffer";
import type { Moment } from "../base/time.ts";
import { arrayOf, type JobRow } from "./rows.ts";

/** What the claim needs to know of a task's flow control. */
export interface Limits {
  concurrency?: number;
  rate_limit?: { max: number; per: number };
  ordered?: true;
  fair?: true;
  /** Of a batch task. */
  size?: number;
  wait?: number;
}

/** The limits of all of a queue's tasks together. */
export type QueueLimits = Pick<Limits, "concurrency" | "rate_limit">;

/** The parts of a `queueSpec` that say what holds jobs back. `tasks` has only those with limits. */
export interface QueueTerms {
  tasks?: Record<string, Limits>;
  limits?: QueueLimits;
  /** The task that runs the jobs of each former name. */
  renamed?: Record<string, [queue: string, task: string]>;
}

/** The part of a heartbeat that changes only with the worker's code. With many tasks it is large. */
export interface WorkerDescription {
  tasks: string[];
  serves: Record<string, string[]>;
  schedules: string[];
  limits: Record<string, QueueTerms>;
  /** An array literal. */
  key_ids: string;
}

/** What a claim sends only for a job that has any of these, which most jobs do not. */
export interface Extras {
  /** What is loaded when the job starts: its large payload, or its whole row if it has steps or a tick. */
  heavy?: "payload" | "row";
  /** Of a heavy job's payload, in bytes. */
  size?: number;
  stalls?: number;
  max_stalls?: number;
  timeout?: number;
  key_id?: string;
  trace?: string;
  /** Sealed if the job is. */
  meta?: unknown;
  /** In milliseconds since 1970. */
  expire_at?: number;
  /** The whole row, if the claim asked for it. */
  job?: JobRow;
}

/** A job as a claim sends it. A list is cheaper than an object to build in SQL and to parse. */
export type ClaimedJob = [id: number, task: string, attempt: number, extras: Extras | null, payload?: unknown];

/** What a claim found out about one queue. */
export interface QueueStatus {
  /** Due jobs remain. */
  left?: true;
  /** When another claim may get some of them: at once, or after other transactions have released their locks. */
  again?: "now" | "soon";
  /** Milliseconds until a job falls due or a rate limit loosens. */
  next?: number | null;
  /** The position in the index from which the next claim may resume. */
  from?: unknown;
  /** How many milliseconds it took to find the first ready job. */
  cost?: number;
  /** How many milliseconds `look_ahead` took. */
  look_ahead_cost?: number;
  /** The claim counted limits, under a lock that other claims of the queue wait for. */
  counted_limits?: true;
  /** The front of the queue held all the jobs that were wanted, some of them with limits. */
  front_sufficed?: true;
  /** The queue has limits of its own, or an override applies in it. */
  limited?: true;
  /** The tasks that have a rate limit after overrides, and "" if the queue has one. Set only along with `limited`, or a pause. */
  rate_limited?: string[];
  /** How many of the claimed jobs make up each batch, by the id of its first. */
  batches?: Record<string, number>;
  /** A ready job is sealed by this key, which the worker lacks. */
  missing_key?: string;
}

/** How a failure differs from a handler's usual throw. */
export interface FailureFlags {
  /** The job is not retried. */
  final?: true;
  /** The payload was refused. Then `final` does not hold if the payload passed its producer's schema. */
  bad_input?: true;
  /** The attempt is not counted. */
  unstarted?: true;
}

/** Marks an operation that may have been applied already, so that the answer says what it did then. */
export interface Resent {
  worker: string;
  attempt: number;
}

/** What a worker says of itself. The columns of the table `workers` explain the members. */
export interface Heartbeat extends Partial<WorkerDescription> {
  id: string;
  host: string;
  pid: number | null;
  mode: "work" | "drain";
  version: string;
  concurrency: number;
  heartbeat: number;
  /** Milliseconds until `expires_at` and `holds_until`. */
  expires_in: number;
  holds_for: number | undefined;
  locked_on: string | undefined;
  listens: boolean;
  /** The loop claims no more. */
  finishing: true | undefined;
  stopped: true | undefined;
}

/** One change to the jobs of a claim. `ids`, `unstarted` and `children` are array literals. */
export type Operation =
  & { queue: string; token: number; notify?: true; resent?: Resent }
  & (
    | { kind: "complete"; ids: string; keep: number | undefined }
    | { kind: "release"; ids?: string; unstarted?: string }
    | { kind: "renew"; ids: string; lease: number }
    | { kind: "verify"; ids: string }
    | { kind: "refund"; id: number; worker: string; attempt: number }
    | ({ kind: "fail"; id: number | string; defaults?: object; schedule_at?: Moment } & FailureFlags)
    | { kind: "fail_many"; ids: string; defaults?: object; retries: number; final?: true; detail?: true }
    | { kind: "stall"; id: number; defaults: object }
    | { kind: "postpone"; id: number; until: Moment | undefined; children: string; waiting?: object }
  );

/**
 * The answer to an operation. To complete, renew and verify: the ids that the token no longer holds. To fail and stall: the job,
 * or null if the token no longer holds it; with `needs_dead_letter`, nothing was changed yet. To release and postpone: whether the token held it.
 */
export type Answer = number[] | FailedJob | FailedJobs | boolean | null;

export type FailedJob = JobRow & { needs_dead_letter?: true };

type StateAfterFailure = "scheduled" | "ready" | "failed";

/** The answer to fail_many. */
export interface FailedJobs {
  /** The new state or the whole row of each job that the token held. */
  by_id: Record<number, StateAfterFailure | FailedJob | undefined>;
  /** In the place of that, if the token held them all and their new state is the same. */
  all?: StateAfterFailure;
}

/** An operation as JSON text. The members of `json` are JSON text already. */
export function operation(
  fields: Operation,
  json?: { results: string } | { error: string; dead_letter?: string } | { errors: string; dead_letter?: string },
): string {
  const spliced = Object.entries(json ?? {}).map(([name, text]) => text === undefined ? "" : `,"${name}":${text}`);
  return `${JSON.stringify(fields).slice(0, -1)}${spliced.join("")}}`;
}

/** The operation that records a heartbeat. */
export function heartbeatOperation(worker: Heartbeat): string {
  return JSON.stringify({ kind: "heartbeat", worker });
}

/** The `results` of a completion, from each job's id and the JSON text of its result. */
export function resultsById(results: [id: number | string, json: string][]): { results: string } | undefined {
  return results.length === 0 ? undefined : { results: objectById(results) };
}

/** A JSON object, from ids and values that are JSON text already. */
export function objectById(values: [id: number | string, json: string][]): string {
  return `{${values.map(([id, json]) => `"${id}":${json}`).join(",")}}`;
}

/** A list of one error, with more members. Both are JSON text, the members without braces. */
export function stampedList(error: string, members: string): string {
  return `[${error.slice(0, -1)},${members}}]`;
}

/** A JSON array of items that are JSON text already. */
export function jsonArray(items: string[]): string {
  return `[${items.join(",")}]`;
}

/**
 * The JSON text that describes one queue to a claim. It is made once and sent many times. `renamed` gives the task that
 * runs the jobs of each former name, whose pauses and overrides apply to them.
 */
export function queueSpec(
  name: string,
  limits: [task: string, limits: Limits | null][],
  { limits: shared, renamed = [] }: { limits?: QueueLimits; renamed?: [string, [queue: string, task: string]][] } = {},
): string {
  const plain = limits.filter(([, own]) => !own).map(([task]) => task).sort(inByteOrder);
  return JSON.stringify({
    name,
    tasks: Object.fromEntries(limits),
    plain: arrayOf(plain),
    limits: shared,
    renamed: renamed.length > 0 ? Object.fromEntries(renamed) : undefined,
  });
}

/** How a claim is to get past dead index entries. */
export interface ScanHints {
  /** It resumes only if no job has a higher priority or an earlier `expected_at` than its position. */
  look_ahead?: true;
  /** Jobs with limits are picked from the front of the queue, not by lanes. */
  from_front?: true;
  /** With that, running jobs are counted by their leases, none of which ends before this time. */
  leases_from?: string;
}

/** A `queueSpec` whose claim resumes at `from`, a position that an earlier claim gave. */
export function resumingAt(spec: string, from: unknown, hints: ScanHints = {}): string {
  const members = JSON.stringify({ from, ...hints });
  return members === "{}" ? spec : `${spec.slice(0, -1)},${members.slice(1)}`;
}

/** Whether JSON text may hold one of the codec's tags. Without one, parsed JSON is already the value. */
export function hasCodecTags(json: string): boolean {
  return json.includes('"$dueq"');
}

/** The order of the "C" collation. JavaScript's own differs outside the basic plane. */
function inByteOrder(a: string, b: string): number {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}
