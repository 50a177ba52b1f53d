import { flag, isRecord, listOf, refuse, shape } from "./rules.ts";
import { type Duration, duration } from "./time.ts";

/** One wait for every retry, a list whose last entry repeats, or exponential backoff. */
export type RetryIn = Duration | Duration[] | {
  /** The wait before the first retry. */
  base: Duration;
  /** Each wait is this many times the one before, from 1 to 1000. Default 3. */
  factor?: number;
  /** The longest wait. Default "1h", or `base` when that is longer. */
  max?: Duration;
  /** Shortens each wait by up to a quarter, at random. Default true. */
  jitter?: boolean;
};

/** A RetryIn as stored, in milliseconds. The SQL function `backoff` turns it into a wait. */
export type RetryPolicy = number | number[] | { base: number; factor?: number; max?: number; jitter?: boolean };

/** A list of waits is stored with each job, so its length is bounded. */
const MAX_WAITS = 1000;

export function retryPolicy(value: unknown, field: string): RetryPolicy {
  if (Array.isArray(value)) {
    return value.length <= MAX_WAITS
      ? listOf(duration)(value, field)
      : refuse(field, `at most ${MAX_WAITS} waits`, value);
  }
  if (isRecord(value)) return shape({ base: duration, factor, max: duration, jitter: flag }, "base")(value, field);
  return duration(value, field);
}

function factor(value: unknown, field: string): number {
  return typeof value === "number" && value >= 1 && value <= 1000
    ? value
    : refuse(field, "a number from 1 to 1000", value);
}
