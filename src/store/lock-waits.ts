import { STATEMENT_TIMEOUT } from "../db/database.ts";
import { sqlState } from "../db/errors.ts";
import { requestScoped } from "../platform/runtime.ts";
import { DueqError } from "../base/errors.ts";
import { Semaphore } from "../base/semaphore.ts";

const LOCK_NOT_AVAILABLE = "55P03";
/** Long enough for another of dueq's statements to commit. */
export const SHORT_WAIT_MS = 50;
/** Blocked statements share this much waiting in each round, so that one whose lock is free soon has its turn. */
const ROUND_MS = 1000;
/** Together these leave a third of the pool's ten connections to claims, renewals and other enqueues. */
const MAX_FIRST_TRIES = 5;
const MAX_RETRIES = 2;

/**
 * Runs statements that may meet a lock which an application's transaction holds for long, such as that of a unique key.
 * Waiting in the server takes a connection, so enough of them would fill the pool. Each therefore waits only briefly at
 * first, and the blocked ones then take turns on a few connections.
 */
export class LockWaits {
  readonly #firstTries = new Semaphore(MAX_FIRST_TRIES);
  readonly #retries = new Semaphore(MAX_RETRIES);

  /** `attempt` is one whole transaction, which must set the given lock_timeout. */
  async run<T>(attempt: (lockTimeoutMs: number) => Promise<T>): Promise<T> {
    const deadline = performance.now() + STATEMENT_TIMEOUT;
    for (let turns = this.#firstTries;; turns = this.#retries) {
      const tryOnce = (): Promise<T> => {
        if (performance.now() >= deadline) return Promise.reject(gaveUp());
        return attempt(turns === this.#firstTries ? SHORT_WAIT_MS : this.#retryWaitMs());
      };
      try {
        // In workerd, one request may not wait for another's statement, and each has connections of its own.
        return await (requestScoped ? tryOnce() : turns.run(tryOnce));
      } catch (error) {
        if (!isLockTimeout(error)) throw error;
      }
    }
  }

  #retryWaitMs(): number {
    return Math.max(SHORT_WAIT_MS, Math.round(ROUND_MS / (1 + this.#retries.waiting)));
  }
}

/** An expression that waits at most this long for each lock. The limit lasts until its transaction ends. `schema` is quoted. */
export function withLockTimeout(schema: string, expression: string, ms: number): string {
  return `case when ${schema}.set_lock_timeout(${ms}) then (${expression}) end`;
}

export function isLockTimeout(error: unknown): boolean {
  return sqlState(error) === LOCK_NOT_AVAILABLE;
}

function gaveUp(): DueqError {
  const message = `Nothing was changed within ${STATEMENT_TIMEOUT / 1000} s: the database is too busy, or an open ` +
    "transaction has enqueued the same unique_key, or has changed the same job or table.";
  return new DueqError("database_timeout", message);
}
