import { messageOf } from "../base/errors.ts";
import type { Logger } from "../base/logger.ts";

type Statement = "claim" | "maintenance" | "renewal";

/** Which of the loop's statements are failing. An outage is logged when it begins and when it ends. */
export class FailureTracker {
  lastContact: Date | null = null;
  readonly #logger: Logger;
  readonly #failing = new Map<Statement, { error: unknown; count: number; since: number }>();

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  /** The failure that has lasted longest. */
  get oldestFailure(): { error: unknown; count: number; since: number } | undefined {
    return this.#failing.values().next().value;
  }

  succeeded(statement: Statement): void {
    this.lastContact = new Date();
    this.forget(statement);
  }

  /** The statement is no longer needed, so its failure no longer matters. */
  forget(statement: Statement): void {
    if (this.#failing.delete(statement) && this.#failing.size === 0) this.#logger.info("The database answers again.");
  }

  /** Gives the milliseconds to wait before the next try. */
  failed(statement: Statement, error: unknown): number {
    if (this.#failing.size === 0) this.#logger.warn(`${messageOf(error)} Trying again.`);
    const { count = 0, since = performance.now() } = this.#failing.get(statement) ?? {};
    this.#failing.set(statement, { error, count: count + 1, since });
    return Math.min(25 * 2 ** count, 1000) * (0.5 + Math.random() / 2);
  }
}
