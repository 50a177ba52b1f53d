import { AsyncLocalStorage } from "node:async_hooks";
import type { Tx } from "../db/database.ts";
import type { JobOptions } from "../jobs/options.ts";
import { DueqError } from "../base/errors.ts";
import type { When } from "../base/time.ts";
import type { Task } from "./types.ts";

export interface Context {
  readonly id: string;
  /** From 1. A resume, a snooze or a hand-back does not count. */
  readonly attempt: number;
  /** Fires on timeout, cancellation, a lost lease, or the end of a grace period or budget. */
  readonly signal: AbortSignal;
  /** In a transactional task: commits together with the job's completion. */
  readonly tx: Tx;
  /** Stores a value for `info()` and the dashboard to show. */
  progress(value: unknown): Promise<void>;
  /** Runs the job again later, at no cost in retries. */
  snooze(until: When): never;
  /** Runs `body` and stores its result. On a retry or a resume it gives that result instead. */
  step<T>(name: string, body: () => T): Promise<Awaited<T>>;
  /** Frees the slot and the process until then. The handler then runs again from the top. */
  sleep(name: string, until: When): Promise<void>;
  /** Enqueues a child exactly once, and suspends until it ends. Its failure throws here. */
  call<I, R>(name: string, task: Task<I, R>, input: I, options?: JobOptions): Promise<R>;
}

const current = new AsyncLocalStorage<Context>();

/** The running job's context, from anywhere below its handler. */
export function context(): Context {
  const found = current.getStore();
  if (found) return found;
  throw new DueqError("no_context", "context() was called outside the handler of a task.");
}

export function withContext(job: Context, handler: (input: unknown, job: Context) => unknown, input: unknown): unknown {
  return current.run(job, handler, input, job);
}
