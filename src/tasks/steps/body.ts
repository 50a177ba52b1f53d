// Running the body of a step under its own options.
import { DueqError, hasCode, isInstance, PermanentError } from "../../base/errors.ts";
import type { RetryPolicy } from "../../base/retry.ts";
import { describeValue } from "../../base/text.ts";
import { within } from "../../platform/timers.ts";
import type { StepSettings } from "./rules.ts";

export type StepBody = (step?: { signal: AbortSignal; attempt: number }) => unknown;

/** The retries of a step that sets `retry_in` and not `max_retries`, as for a job. */
const DEFAULT_RETRIES = 3;

/** One try. `run` has the signal of the job's run, which is read only if the body asks for its own. */
export function runBody(
  name: string,
  body: StepBody,
  settings: StepSettings | undefined,
  attempt: number,
  run: { readonly signal: AbortSignal },
): unknown {
  if (!settings) return body();
  const { timeout } = settings;
  const controller = new AbortController();
  let signal: AbortSignal | undefined;
  const result = body({
    attempt,
    get signal(): AbortSignal {
      return signal ??= AbortSignal.any([controller.signal, run.signal]);
    },
  });
  if (timeout === undefined) return result;
  return within(timeout, Promise.resolve(result), () => {
    const error = new DueqError(
      "timeout",
      `The step ${describeValue(name)} took longer than its timeout, ${timeout} ms.`,
    );
    controller.abort(error);
    return error;
  });
}

/** The milliseconds before the next try of a step that has used `retries`, or undefined if it gets none. */
export function retryDelay(settings: StepSettings | undefined, retries: number, thrown: unknown): number | undefined {
  const { retry_in, max_retries = retry_in === undefined ? 0 : DEFAULT_RETRIES } = settings ?? {};
  if (retries >= max_retries || isInstance(thrown, PermanentError) || hasCode(thrown, "invalid_step")) return undefined;
  return backoff(retry_in ?? { base: 5000 }, retries);
}

/** The same waits as the SQL function `backoff` gives a job. */
function backoff(policy: RetryPolicy, retries: number): number {
  if (typeof policy === "number") return policy;
  if (Array.isArray(policy)) return policy[Math.min(retries, policy.length - 1)]!;
  const { base, factor = 3, max = Math.max(base, 3_600_000), jitter = true } = policy;
  const wait = Math.min(max, base * Math.min(factor ** retries, Number.MAX_SAFE_INTEGER));
  return Math.round(jitter ? wait * (1 - Math.random() / 4) : wait);
}
