import { type DueqError, hasCode, messageOf } from "../base/errors.ts";
import { tooNew } from "../store/schema/version.ts";
import type { Engine } from "./engine.ts";

type Statement = "claim" | "maintenance" | "renewal";

export interface Failing {
  error: unknown;
  /** How many tries in a row have failed. */
  count: number;
  since: number;
}

/** Which of the loop's statements are failing. An outage is logged when it begins and when it ends. */
export class FailureTracker {
  lastContact: Date | null = null;
  /** Set, for good, once the schema no longer admits this code. */
  obsolete: DueqError | undefined;
  readonly #engine: Engine;
  readonly #failing = new Map<Statement, Failing>();

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** The failure that has lasted longest. */
  get oldestFailure(): Failing | undefined {
    return this.#failing.values().next().value;
  }

  succeeded(statement: Statement): void {
    this.lastContact = new Date();
    this.forget(statement);
  }

  /** The statement is no longer needed, so its failure no longer matters. */
  forget(statement: Statement): void {
    const recovered = this.#failing.delete(statement) && this.#failing.size === 0;
    if (recovered && !this.obsolete) this.#engine.logger.info("The database answers again.");
  }

  /** Gives the milliseconds to wait before the next try. */
  failed(statement: Statement, error: unknown): number {
    if (hasCode(error, "schema_too_new")) this.markObsolete();
    else if (this.#failing.size === 0) this.#engine.logger.warn(`${messageOf(error)} Trying again.`);
    const { count = 0, since = performance.now() } = this.#failing.get(statement) ?? {};
    // An obsolete loop runs no more maintenance, so nothing would clear that failure.
    if (this.obsolete && statement === "maintenance") this.#failing.delete(statement);
    else this.#failing.set(statement, { error, count: count + 1, since });
    return Math.min(25 * 2 ** count, 1000) * (0.5 + Math.random() / 2);
  }

  markObsolete(): void {
    if (this.obsolete) return;
    this.obsolete = tooNew(this.#engine.store.schema);
    this.#failing.delete("maintenance");
    this.#engine.logger.error(`${this.obsolete.message} This worker finishes its running jobs, and then stops.`);
  }
}
