import { STATEMENT_TIMEOUT } from "../db/database.ts";
import { operation, settle } from "../store/queries/worker.ts";
import { DueqError } from "../base/errors.ts";
import { type Attempt, type Claim, withError } from "./attempt.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";
import type { Slots } from "./slots.ts";
import type { LoopContext } from "./loop-context.ts";
import type { FailureTracker } from "./failure-tracker.ts";

/** A renewal on a hung connection must not keep the next from trying another. */
const MAX_FLIGHTS = 3;
/** Any less, and a server that is merely busy would be made busier by new connections. */
const MIN_TIMEOUT = 3000;

/** Renews the leases of held jobs, and so also learns which were cancelled or taken over. */
export class LeaseRenewer {
  wakeAt: number;
  readonly #loop: LoopContext;
  readonly #slots: Slots;
  readonly #outcomes: OutcomeBuffer;
  readonly #failures: FailureTracker;
  readonly #interval: number;
  /** A timeout replaces connections that hang or are all taken. That must happen while the leases still last. */
  readonly #timeout: number;
  #flights = 0;
  #urgent = false;

  constructor(loop: LoopContext, slots: Slots, outcomes: OutcomeBuffer, failures: FailureTracker) {
    this.#loop = loop;
    this.#slots = slots;
    this.#outcomes = outcomes;
    this.#failures = failures;
    // At least once a poll, so that a cancellation is noticed where notifications do not arrive.
    this.#interval = Math.min(loop.plan.lease / 4, loop.plan.poll);
    this.#timeout = Math.min(Math.max(loop.plan.lease / 4, MIN_TIMEOUT), STATEMENT_TIMEOUT);
    this.wakeAt = performance.now() + this.#interval;
  }

  /** Checks at once, if the job is held here. Without an id, whatever is held. */
  doubt(id?: string): void {
    if (!this.#slots.held().some((attempt) => id === undefined || `${attempt.id}` === id)) return;
    this.#urgent = true;
    this.wakeAt = 0;
  }

  tokens(): number[] {
    return [...new Set([...this.#slots.held(), ...this.#outcomes.held()].map((attempt) => attempt.claim.token))];
  }

  tick(now: number): void {
    if (now < this.wakeAt) return;
    this.wakeAt = now + this.#interval;
    this.#signalExpired(now);
    if (this.#flights >= MAX_FLIGHTS) return;
    const aged = (attempt: Attempt): boolean => now - attempt.renewedAt >= this.#interval / 2;
    const due = [
      ...this.#slots.held().filter((attempt) => this.#urgent || aged(attempt)),
      ...this.#outcomes.held().filter(aged),
    ];
    this.#urgent = false;
    if (due.length > 0) void this.#renew(due, now);
    else this.#failures.forget("renewal");
  }

  /** Cut off from the database, a handler that watches its signal is told that another process may take over. */
  #signalExpired(now: number): void {
    for (const attempt of this.#slots.running) {
      if (now - attempt.renewedAt < this.#loop.plan.lease || !attempt.watchesSignal) continue;
      // A transaction commits only while it holds the job, so it can safely run on.
      if (attempt.interruption || attempt.definition.transactional) continue;
      const reason = new DueqError("lease_lost", "The lease could not be renewed in time.");
      this.#slots.interrupt(attempt, reason, withError("stall", reason), now);
    }
  }

  async #renew(attempts: Attempt[], now: number): Promise<void> {
    const claims = new Map<Claim, Attempt[]>();
    for (const attempt of attempts) claims.get(attempt.claim)?.push(attempt) ?? claims.set(attempt.claim, [attempt]);
    const operations = [...claims].map(([{ queue, token }, held]) =>
      operation({ kind: "renew", queue, token, ids: `{${held.map(({ id }) => id)}}`, lease: this.#loop.plan.lease })
    );
    this.#flights++;
    try {
      const answers = await settle(this.#loop.engine.store, operations, undefined, this.#timeout) as number[][];
      this.#failures.answered("renewal");
      [...claims.values()].forEach((held, index) => {
        for (const attempt of held) {
          if (!answers[index]!.includes(attempt.id)) attempt.renewedAt = Math.max(attempt.renewedAt, now);
          else if (!attempt.committing) attempt.lose();
        }
      });
    } catch (error) {
      this.wakeAt = Math.min(this.wakeAt, performance.now() + this.#failures.failed("renewal", error));
    } finally {
      this.#flights--;
      this.#loop.wake();
    }
  }
}
