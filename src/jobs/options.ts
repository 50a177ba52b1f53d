import { type RetryIn, type RetryPolicy, retryPolicy } from "../base/retry.ts";
import { MAX_INTEGER } from "../base/limits.ts";
import { type Checked, integer, name, nullable, object, oneOf, type Rule } from "../base/rules.ts";
import { type Duration, duration, durationOfAtLeast, type Moment, moment, type When } from "../base/time.ts";

/** Set on the task, overridden per call. */
export interface JobOptions {
  /** Higher runs first. Default 0. */
  priority?: number;
  /** Within a priority, earlier runs first and none runs last. */
  expected_at?: When | null;
  /** The job does not run before this. */
  schedule_at?: When | null;
  /** n retries are n + 1 runs. Default 3. */
  max_retries?: number;
  /** Default `{ base: "5s", factor: 3, max: "1h", jitter: true }`. */
  retry_in?: RetryIn;
  /** For one run; null for none. Default "10m". */
  timeout?: Duration | null;
  /** The job fails when its lease has been lost this often. Default 3. */
  max_stalls?: number;
  /** How long the job is kept after completion; "0s" deletes it at once. Default "24h". */
  keep?: Duration;
  /** How long a failed or cancelled job is kept. Default "14d". */
  keep_failed?: Duration;
}

export interface EnqueueOptions extends JobOptions {
  /** A Tx, or a transaction of postgres.js, node-postgres, Bun.SQL, Drizzle, Kysely or Knex. */
  tx?: object;
  /** At most one unfinished job of the task holds this key. */
  unique_key?: string;
  /** "keep", the default, returns the job that holds the key; "replace" overwrites it while it waits. */
  on_duplicate?: "keep" | "replace";
  /** The tenant or entity that the task's limits apply to. */
  key?: string;
  /** Whose data the job holds, for `erase`. */
  subject?: string;
}

export const DEFAULT_TIMEOUT = 600_000;
export const DEFAULT_MAX_STALLS = 3;

type JobRules =
  & Record<"priority" | "max_retries" | "timeout" | "max_stalls" | "keep" | "keep_failed", Rule<number>>
  & Record<"expected_at" | "schedule_at", Rule<Moment | null>>
  & { retry_in: Rule<RetryPolicy> };

type EnqueueRules =
  & JobRules
  & Record<"unique_key" | "key" | "subject", Rule<string>>
  & { tx: Rule<object>; on_duplicate: Rule<"keep" | "replace"> };

export const JOB_RULES: JobRules = {
  priority: integer(-MAX_INTEGER),
  expected_at: nullable(moment),
  schedule_at: nullable(moment),
  max_retries: integer(0),
  retry_in: retryPolicy,
  // No timeout is stored as zero, because null in the column means: as the task is defined.
  timeout: (value: unknown, field: string): number => value === null ? 0 : durationOfAtLeast("1ms")(value, field),
  max_stalls: integer(1),
  keep: duration,
  keep_failed: duration,
};

export const ENQUEUE_RULES: EnqueueRules = {
  ...JOB_RULES,
  tx: object,
  unique_key: name,
  on_duplicate: oneOf("keep", "replace"),
  key: name,
  subject: name,
};

export type JobSettings = Checked<typeof JOB_RULES>;
export type EnqueueSettings = Checked<typeof ENQUEUE_RULES> & { topic?: string; trace?: string; idempotent?: true };
