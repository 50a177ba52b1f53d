import { DueqError } from "../base/errors.ts";
import { STATEMENT_TIMEOUT } from "../db/database.ts";
import { applyOperations } from "../store/queries/worker.ts";
import { arrayOf } from "../store/rows.ts";
import { heartbeatOperation, operation } from "../store/wire.ts";
import { type Attempt, withError } from "./attempt.ts";
import type { FailureTracker } from "./failure-tracker.ts";
import type { LoopContext } from "./loop-context.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";
import type { Slots } from "./slots.ts";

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
  #lastFailed = false;

  constructor(loop: LoopContext, slots: Slots, outcomes: OutcomeBuffer, failures: FailureTracker) {
    this.#loop = loop;
    this.#slots = slots;
    this.#outcomes = outcomes;
    this.#failures = failures;
    // At least once a poll, so that a cancellation is noticed where notifications do not arrive.
    this.#intervalMs = Math.min(loop.settings.lease / 4, loop.settings.poll);
    this.#timeoutMs = Math.min(Math.max(loop.settings.lease / 4, MIN_TIMEOUT_MS), STATEMENT_TIMEOUT);
    this.wakeAt = performance.now() + this.#intervalMs;
    loop.registration.needsHold = () => this.#needsHold();
  }

  /** Every attempt that needs its lease: those in the slots, and those whose outcome is not yet recorded. */
  held(): Attempt[] {
    return [...this.#slots.held(), ...this.#outcomes.held()];
  }

  /** Renews at once, to learn whether the job `id`, or without one any job, is still held here. */
  verifyNow(id?: string): void {
    if (!this.#slots.held().some((attempt) => id === undefined || `${attempt.id}` === id)) return;
    this.#verifyAll = true;
    this.wakeAt = 0;
  }

  tick(now: number): void {
    if (now < this.wakeAt) return;
    this.wakeAt = now + this.#intervalMs;
    const saturated = this.#inFlight >= MAX_RENEWALS_IN_FLIGHT;
    // A lease also runs out while the event loop is blocked. The job may still be ours, so the database is asked first.
    if (this.#lastFailed || saturated) this.#signalExpired(now);
    if (saturated) return;
    const isDue = (attempt: Attempt): boolean => now - attempt.renewedAt >= this.#intervalMs / 2;
    const due = [
      ...this.#slots.held().filter((attempt) => this.#verifyAll || isDue(attempt)),
      ...this.#outcomes.held().filter(isDue),
    ];
    this.#verifyAll = false;
    if (due.length > 0) return void this.#renew(due, now);
    this.#lastFailed = false;
    this.#failures.forget("renewal");
  }

  /** A transactional job's row is never renewed. Another's may have expired while a hold kept it, as during a block. */
  #needsHold(): boolean {
    const staleAt = performance.now() - this.#loop.settings.lease / 2;
    return this.held().some(({ definition, renewedAt }) => definition.transactional || renewedAt < staleAt);
  }

  /** Cut off from the database, a handler that watches its signal is told that another process may take over. */
  #signalExpired(now: number): void {
    for (const attempt of this.#slots.running) {
      const leaseMs = Math.max(this.#loop.settings.lease, attempt.definition.lease ?? 0);
      if (now - attempt.renewedAt < leaseMs || !attempt.watchesSignal) continue;
      // A transaction commits only while it holds the job, so it can safely run on.
      if (attempt.interruption || attempt.definition.transactional) continue;
      const reason = new DueqError("lease_lost", "The lease could not be renewed in time.");
      this.#slots.interrupt(attempt, reason, withError("stall", reason), now);
    }
  }

  async #renew(attempts: Attempt[], now: number): Promise<void> {
    const { engine, settings, registration } = this.#loop;
    const groups = groupByOperation(attempts);
    const operations = groups.map((group) => {
      const { claim: { queue, token }, definition } = group[0]!;
      const held = { queue, token, ids: arrayOf(group.map(({ id }) => id)) };
      // Under repeatable read or serializable, a write to the job's row would make its transaction fail. Such a job is
      // only verified, and the heartbeat's hold stands in for its lease.
      if (definition.transactional) return operation({ kind: "verify", ...held });
      return operation({ kind: "renew", ...held, lease: settings.lease });
    });
    // Maintenance sends the usual heartbeats, but a hold may need them more often, and a stopping loop runs none.
    const needsHold = this.#needsHold() || registration.taskLeaseMs > 0;
    if (needsHold || now - registration.sentAt >= settings.poll) {
      operations.push(heartbeatOperation(registration.next()));
    }
    this.#inFlight++;
    try {
      const lostIds = await applyOperations(engine.store, operations, undefined, this.#timeoutMs) as number[][];
      this.#lastFailed = false;
      this.#failures.succeeded("renewal");
      groups.forEach((group, index) => {
        for (const attempt of group) {
          if (!lostIds[index]!.includes(attempt.id)) attempt.renewedAt = Math.max(attempt.renewedAt, now);
          else if (!attempt.committing) attempt.lose();
        }
      });
    } catch (error) {
      this.#lastFailed = true;
      this.wakeAt = Math.min(this.wakeAt, performance.now() + this.#failures.failed("renewal", error));
    } finally {
      this.#inFlight--;
      this.#loop.wake();
    }
  }
}

/** The attempts of one claim share an operation, if they are all transactional or all not. */
function groupByOperation(attempts: Attempt[]): Attempt[][] {
  const groups = new Map<string, Attempt[]>();
  for (const attempt of attempts) {
    const key = `${attempt.claim.token} ${attempt.definition.transactional} ${attempt.claim.queue}`;
    const group = groups.get(key);
    if (group) group.push(attempt);
    else groups.set(key, [attempt]);
  }
  return [...groups.values()];
}
