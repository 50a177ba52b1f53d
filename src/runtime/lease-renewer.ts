import { STATEMENT_TIMEOUT } from "../db/database.ts";
import { settle } from "../store/queries/worker.ts";
import { arrayOf } from "../store/rows.ts";
import { operation } from "../store/wire.ts";
import { DueqError } from "../base/errors.ts";
import { type Attempt, type Claim, withError } from "./attempt.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";
import type { Slots } from "./slots.ts";
import type { LoopContext } from "./loop-context.ts";
import type { FailureTracker } from "./failure-tracker.ts";

/** A renewal on a hung connection must not keep the next from trying another. */
const MAX_RENEWALS_IN_FLIGHT = 3;
/** A timeout opens new connections, so a shorter one would add to the load of a server that is merely busy. */
const MIN_TIMEOUT_MS = 3000;

/** Renews the leases of held jobs, and so also learns which were cancelled or taken over. */
export class LeaseRenewer {
  wakeAt: number;
  readonly #loop: LoopContext;
  readonly #slots: Slots;
  readonly #outcomes: OutcomeBuffer;
  readonly #failures: FailureTracker;
  readonly #intervalMs: number;
  /** A timeout replaces connections that hang or are all taken. That must happen while the leases still last. */
  readonly #timeoutMs: number;
  #inFlight = 0;
  #verifyAll = false;

  constructor(loop: LoopContext, slots: Slots, outcomes: OutcomeBuffer, failures: FailureTracker) {
    this.#loop = loop;
    this.#slots = slots;
    this.#outcomes = outcomes;
    this.#failures = failures;
    // At least once a poll, so that a cancellation is noticed where notifications do not arrive.
    this.#intervalMs = Math.min(loop.settings.lease / 4, loop.settings.poll);
    this.#timeoutMs = Math.min(Math.max(loop.settings.lease / 4, MIN_TIMEOUT_MS), STATEMENT_TIMEOUT);
    this.wakeAt = performance.now() + this.#intervalMs;
  }

  /** Renews at once, to learn whether the job `id`, or without one any job, is still held here. */
  verifyNow(id?: string): void {
    if (!this.#slots.held().some((attempt) => id === undefined || `${attempt.id}` === id)) return;
    this.#verifyAll = true;
    this.wakeAt = 0;
  }

  tokens(): number[] {
    return [...new Set([...this.#slots.held(), ...this.#outcomes.held()].map((attempt) => attempt.claim.token))];
  }

  tick(now: number): void {
    if (now < this.wakeAt) return;
    this.wakeAt = now + this.#intervalMs;
    this.#signalExpired(now);
    if (this.#inFlight >= MAX_RENEWALS_IN_FLIGHT) return;
    const isDue = (attempt: Attempt): boolean => now - attempt.renewedAt >= this.#intervalMs / 2;
    const due = [
      ...this.#slots.held().filter((attempt) => this.#verifyAll || isDue(attempt)),
      ...this.#outcomes.held().filter(isDue),
    ];
    this.#verifyAll = false;
    if (due.length > 0) void this.#renew(due, now);
    else this.#failures.forget("renewal");
  }

  /** Cut off from the database, a handler that watches its signal is told that another process may take over. */
  #signalExpired(now: number): void {
    for (const attempt of this.#slots.running) {
      if (now - attempt.renewedAt < this.#loop.settings.lease || !attempt.watchesSignal) continue;
      // A transaction commits only while it holds the job, so it can safely run on.
      if (attempt.interruption || attempt.definition.transactional) continue;
      const reason = new DueqError("lease_lost", "The lease could not be renewed in time.");
      this.#slots.interrupt(attempt, reason, withError("stall", reason), now);
    }
  }

  async #renew(attempts: Attempt[], now: number): Promise<void> {
    const claims = new Map<Claim, Attempt[]>();
    for (const attempt of attempts) {
      const held = claims.get(attempt.claim);
      if (held) held.push(attempt);
      else claims.set(attempt.claim, [attempt]);
    }
    const operations = [...claims].map(([{ queue, token }, held]) =>
      operation({
        kind: "renew",
        queue,
        token,
        ids: arrayOf(held.map(({ id }) => id)),
        lease: this.#loop.settings.lease,
      })
    );
    this.#inFlight++;
    try {
      const answers = await settle(this.#loop.engine.store, operations, undefined, this.#timeoutMs) as number[][];
      this.#failures.succeeded("renewal");
      [...claims.values()].forEach((held, index) => {
        for (const attempt of held) {
          if (!answers[index]!.includes(attempt.id)) attempt.renewedAt = Math.max(attempt.renewedAt, now);
          else if (!attempt.committing) attempt.lose();
        }
      });
    } catch (error) {
      this.wakeAt = Math.min(this.wakeAt, performance.now() + this.#failures.failed("renewal", error));
    } finally {
      this.#inFlight--;
      this.#loop.wake();
    }
  }
}
