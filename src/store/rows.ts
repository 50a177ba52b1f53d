import type { Failure } from "../base/failure.ts";
import { asJson } from "./sql/header.ts";

export const STATES = ["scheduled", "ready", "running", "completed", "failed", "cancelled"] as const;
/** Where a job stands. The last three are final, until someone retries the job. */
export type State = (typeof STATES)[number];

/** The states that each change applies to. */
export const CHANGEABLE: Record<"retry" | "cancel", State[]> = {
  retry: ["failed", "cancelled", "scheduled"],
  cancel: ["scheduled", "ready", "running"],
};

/** An entry of `errors`. An encrypted job's holds its Failure in `sealed`. */
export type StoredError = { attempt: number; at: string; worker?: string } & (Failure | { sealed: unknown });

/** What a job was last suspended for. The SQL function `postpone` describes the members that it reads. */
export interface Waiting {
  /** Of the claim whose run was suspended. */
  token?: number;
  sent_count?: number;
  join?: true;
  also?: string;
  ignore?: string;
  /** Open operations that the job does not wait for: a call as minus its child's id, any other as its position. */
  abandoned?: number[];
  /** The suspension was taken back, and the next run waits this many milliseconds before it makes another. */
  patience?: number;
}

/** A row of the jobs table as JSON. Its contents are still encoded, and perhaps sealed. */
export interface JobRow {
  id: number | string;
  queue: string;
  task: string | null;
  topic: string | null;
  state: State;
  priority: number;
  attempt: number;
  stalls: number;
  enqueued_at: string;
  schedule_at: string | null;
  expected_at: string | null;
  started_at: string | null;
  finished_at: string | null;
  key: string | null;
  key_id: string | null;
  parent_id: number | null;
  batch_id: number | null;
  dead_letter_id: number | null;
  payload?: unknown;
  result?: unknown;
  progress?: unknown;
  unique_key: string | null;
  subject: string | null;
  enqueued_by: string | null;
  worker: string | null;
  tick: string | null;
  expire_at: string | null;
  max_delay_ms: number | null;
  unique_for_ms: number | null;
  meta?: unknown;
  /** Set while the job is suspended. */
  waits_for: string | null;
  waiting: Waiting | null;
  /** The entries of format 1. It is an empty list for a job whose entries are all in their own table. */
  steps: unknown[] | null;
  errors: StoredError[] | null;
}

/** SQL for the JobRow of a row named `jobs`. */
export const JOB_ROW: string = asJson("jobs");

export function isJobId(id: string): boolean {
  return /^[1-9]\d{0,17}$/.test(id);
}

/** A PostgreSQL array literal. */
export function arrayOf(items: readonly (string | number)[]): string {
  return `{${items.map((item) => typeof item === "number" ? item : `"${item.replace(/["\\]/g, "\\$&")}"`)}}`;
}

const HOUR_MS = 3_600_000;

/** A PostgreSQL interval literal. Before version 15, one of more than 24 days in milliseconds alone is refused. */
export function intervalOf(ms: number): string {
  return `${Math.floor(ms / HOUR_MS)} hours ${ms % HOUR_MS} milliseconds`;
}
