import { DueqError } from "../base/errors.ts";
import { type Attempt, type AttemptOwner, type Outcome, RELEASE, withError } from "./attempt.ts";
import { BLOCKED_MS, BlockingMonitor } from "./blocking.ts";
import { execute } from "./execute.ts";
import type { LoopContext } from "./loop-context.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";

/** A job that has waited this long for a slot is handed back, for another worker to take. */
const MAX_WAIT_FOR_SLOT_MS = 100;
/** The same for a job that has a slot, but has not started because the handlers before it are slow to yield. */
const MAX_WAIT_TO_START_MS = 1000;

/** The jobs that this loop holds: those waiting for a slot, and those running. */
export class Slots implements AttemptOwner {
  readonly running = new Set<Attempt>();
  /** How many runs have begun. */
  started = 0;
  readonly #loop: LoopContext;
  readonly #outcomes: OutcomeBuffer;
  readonly #blocking: BlockingMonitor;
  /** The running jobs that wait for another job's result and so take no slot, each with its number of such waits. */
  readonly #lending = new Map<Attempt, number>();
  #waiting: Attempt[] = [];
  /** Those in `#waiting` before this index have left it. */
  #nextIndex = 0;
  /** A job on its last chance. It may be what kills processes, so it runs with no other beside it. */
  #isolated: Attempt | undefined;
  #lastWasIsolated = false;
  #lastStartBlocked = false;
  #earliestDeadline = Infinity;
  #interrupted = false;

  constructor(loop: LoopContext, outcomes: OutcomeBuffer) {
    this.#loop = loop;
    this.#outcomes = outcomes;
    this.#blocking = new BlockingMonitor(loop, this.running);
  }

  get waiting(): number {
    return this.#waiting.length - this.#nextIndex;
  }

  /** How many jobs are held. */
  get size(): number {
    return this.waiting + this.running.size;
  }

  /** How many slots are taken. */
  get busy(): number {
    return this.running.size - this.#lending.size;
  }

  /** A job on its last chance is held, so nothing else may be claimed. */
  get isolating(): boolean {
    return this.#isolated !== undefined;
  }

  /** The last job was isolated or blocked the event loop. If the next is like it, any others would only be handed back. */
  get wantsOneAtATime(): boolean {
    return this.#lastWasIsolated || this.#lastStartBlocked;
  }

  held(): Attempt[] {
    return [...this.running, ...this.#waiting.slice(this.#nextIndex)].filter((attempt) => !attempt.outcome);
  }

  /** When `tick` next has something to do. */
  get wakeAt(): number {
    return Math.min(
      this.#earliestDeadline,
      this.#handBackAt(),
      this.#blocking.wakeAt,
      this.#interrupted ? Infinity : this.#loop.deadlines.interruptAt,
    );
  }

  add(attempts: Attempt[]): void {
    const [first] = attempts;
    if (!first) return;
    if (this.#isolated) return attempts.forEach((attempt) => attempt.end(RELEASE));
    // The database sends a job on its last chance by itself.
    this.#lastWasIsolated = first.stalls > 0 && first.stallsLeft === 1;
    if (this.#lastWasIsolated) this.#isolated = first;
    this.#waiting = this.waiting > 0 ? this.#waiting.slice(this.#nextIndex).concat(attempts) : attempts;
    this.#nextIndex = 0;
  }

  /** Applies deadlines, starts what it can, and hands back what has waited too long. Says whether it started anything. */
  tick(now: number): boolean {
    const { deadlines } = this.#loop;
    this.#blocking.sample(now);
    if (now >= deadlines.interruptAt && !this.#interrupted) this.#interruptAll(now);
    if (now >= this.#earliestDeadline) this.#applyDeadlines(now);
    const startedBefore = this.started;
    now = this.#fill(now);
    if (this.waiting > 0 && now >= Math.min(deadlines.closeAt, this.#handBackAt())) {
      this.#loop.prefetch.resetRate();
      for (const attempt of this.#waiting.splice(this.#nextIndex)) attempt.end(RELEASE);
    }
    return this.started > startedBefore;
  }

  /** Signals a handler, and ends its attempt with `outcome` soon after even if it does not stop. */
  interrupt(attempt: Attempt, reason: DueqError, outcome: Outcome, now: number): void {
    attempt.interrupt(reason, outcome, now + this.#loop.deadlines.abortGraceMs);
    this.#earliestDeadline = Math.min(this.#earliestDeadline, attempt.deadline);
  }

  onAttemptEnd(attempt: Attempt): void {
    if (this.running.has(attempt)) {
      const now = performance.now();
      this.#blocking.sample(now);
      this.running.delete(attempt);
      if (this.#lending.size > 0) this.#lending.delete(attempt);
      this.#loop.prefetch.recordRun(now - attempt.startedAt);
    }
    if (attempt === this.#isolated) this.#isolated = undefined;
    this.#outcomes.add(attempt);
    this.#loop.wake();
  }

  restartTimeout(attempt: Attempt): void {
    if (attempt.interruption) return;
    attempt.deadline = performance.now() + attempt.timeout;
    if (attempt.deadline >= this.#earliestDeadline) return;
    this.#earliestDeadline = attempt.deadline;
    this.#loop.wake();
  }

  waitBeforeHandler(attempt: Attempt): Promise<void> | undefined {
    if (attempt.outcome || attempt.interruption) return undefined;
    const { registration } = this.#loop;
    const { lease } = attempt.definition;
    this.#blocking.sample(performance.now());
    return lease && !registration.isHeldFor(lease) ? registration.extendHolds(lease) : this.#blocking.pendingTurn;
  }

  lendSlot(first: Attempt): () => void {
    const lending = this.#lending;
    // A handler that was suspended may have gone on in a later attempt.
    const attempt = (first.outcome?.kind === "postpone" && [...this.running].find(({ id }) => id === first.id)) ||
      first;
    if (this.running.has(attempt)) lending.set(attempt, (lending.get(attempt) ?? 0) + 1);
    // The job that it waits for may have to run here.
    if (attempt === this.#isolated) this.#isolated = undefined;
    this.#loop.wake();
    return () => {
      const waits = lending.get(attempt) ?? 0;
      if (waits > 1) lending.set(attempt, waits - 1);
      else lending.delete(attempt);
    };
  }

  /** When the waiting jobs are to be handed back, unless they have started. */
  #handBackAt(): number {
    const first = this.#waiting[this.#nextIndex];
    if (!first || first === this.#isolated) return Infinity;
    const aboutToStart = this.busy < this.#loop.settings.concurrency && !this.#lastStartBlocked;
    return first.claim.receivedAt + (aboutToStart ? MAX_WAIT_TO_START_MS : MAX_WAIT_FOR_SLOT_MS);
  }

  /** Starts waiting jobs, and gives the time after that. A handler runs inside this call, up to its first await. */
  #fill(now: number): number {
    const { settings: { concurrency, lease }, deadlines, registration } = this.#loop;
    const yieldAt = now + BLOCKED_MS;
    while (this.waiting > 0 && this.busy < concurrency && now < deadlines.closeAt && !this.#blocking.pendingTurn) {
      const attempt = this.#waiting[this.#nextIndex]!;
      // Other jobs, and outcomes that are not yet recorded, would die with the process.
      if (attempt === this.#isolated && (this.busy > 0 || !this.#outcomes.empty)) break;
      this.#nextIndex++;
      // After a pause as long as the lease, the job may already be another's.
      if (now - attempt.renewedAt >= lease) attempt.end(RELEASE);
      if (attempt.outcome) continue;
      attempt.startedAt = now;
      attempt.deadline = now + attempt.timeout;
      if (attempt.deadline < this.#earliestDeadline) this.#earliestDeadline = attempt.deadline;
      if (attempt.definition.lease) registration.taskLeases.set(attempt, attempt.definition.lease);
      this.running.add(attempt);
      this.started++;
      void execute(this.#loop, attempt);
      now = performance.now();
      this.#blocking.started(attempt, now - attempt.startedAt, now);
      this.#lastStartBlocked = now - attempt.startedAt >= BLOCKED_MS;
      if (now >= yieldAt) this.#blocking.awaitTurn();
    }
    return now;
  }

  /** One timer serves every job: this runs only when the earliest deadline set has come. */
  #applyDeadlines(now: number): void {
    this.#earliestDeadline = Infinity;
    for (const attempt of this.running) {
      if (attempt.deadline > now) this.#earliestDeadline = Math.min(this.#earliestDeadline, attempt.deadline);
      else if (attempt.interruption) attempt.end(attempt.interruption);
      else {
        const reason = new DueqError("timeout", `The run took longer than its timeout, ${attempt.timeout} ms.`);
        this.interrupt(attempt, reason, withError("fail", reason), now);
      }
    }
  }

  #interruptAll(now: number): void {
    this.#interrupted = true;
    const reason = new DueqError("interrupted", "The worker is stopping, or the drain's budget is ending.");
    const message = "The job did not finish within a whole budget. Raise the budget, or split the task into steps.";
    for (const attempt of this.running) {
      const stuck = attempt.began && !attempt.advanced &&
        this.#loop.deadlines.hadWholeBudget(attempt.startedAt, attempt.claim.first);
      this.interrupt(attempt, reason, stuck ? withError("stall", new DueqError("stalled", message)) : RELEASE, now);
    }
  }
}
