import { DueqError } from "../base/errors.ts";
import { type Attempt, type Outcome, RELEASE, withError } from "./attempt.ts";
import { execute } from "./execute.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";
import type { LoopContext } from "./loop-context.ts";

/** A job that has waited this long for a slot goes back, for another worker to take. */
const PREFETCH_HOLD_MS = 100;
/** How long nothing else starts after a job that has stalled, unless this is its last chance. */
const ISOLATION_MS = 100;

/** The jobs that this loop holds: those waiting for a slot, and those running. */
export class Slots {
  readonly running = new Set<Attempt>();
  /** How many runs have begun. */
  started = 0;
  /** The last job to arrive had stalled, so the next may have too. */
  expectsStalled = false;
  readonly #loop: LoopContext;
  readonly #outcomes: OutcomeBuffer;
  #waiting: Attempt[] = [];
  /** Those in `#waiting` before this index have left it. */
  #nextIndex = 0;
  /** A job that has stalled, and so may kill the process. It is kept apart from others. */
  #isolated: Attempt | undefined;
  #earliestDeadline = Infinity;
  #interrupted = false;

  constructor(loop: LoopContext, outcomes: OutcomeBuffer) {
    this.#loop = loop;
    this.#outcomes = outcomes;
  }

  get waiting(): number {
    return this.#waiting.length - this.#nextIndex;
  }

  get size(): number {
    return this.waiting + this.running.size;
  }

  /** A job that has stalled is held, so nothing else may be claimed. */
  get isolating(): boolean {
    return this.#isolated !== undefined;
  }

  held(): Attempt[] {
    return [...this.running, ...this.#waiting.slice(this.#nextIndex)].filter((attempt) => !attempt.outcome);
  }

  /** When `tick` next has something to do. */
  get wakeAt(): number {
    const first = this.#waiting[this.#nextIndex];
    const isolated = this.#isolated;
    return Math.min(
      this.#earliestDeadline,
      first && first !== isolated ? first.claim.receivedAt + PREFETCH_HOLD_MS : Infinity,
      isolated?.startedAt && isolated.stallsLeft > 1 ? isolated.startedAt + ISOLATION_MS : Infinity,
      this.#interrupted ? Infinity : this.#loop.deadlines.interruptAt,
    );
  }

  add(attempts: Attempt[]): void {
    const [first] = attempts;
    if (!first) return;
    if (this.#isolated) return attempts.forEach((attempt) => attempt.end(RELEASE));
    this.expectsStalled = first.stalls > 0;
    if (this.expectsStalled && first.stallsLeft > 0) this.#isolated = first;
    this.#waiting = this.waiting > 0 ? this.#waiting.slice(this.#nextIndex).concat(attempts) : attempts;
    this.#nextIndex = 0;
  }

  /** Every attempt calls this as it ends. */
  readonly onAttemptEnd = (attempt: Attempt): void => {
    if (this.running.delete(attempt)) this.#loop.prefetch.recordRun(performance.now() - attempt.startedAt);
    if (attempt === this.#isolated) this.#isolated = undefined;
    this.#outcomes.add(attempt);
    this.#loop.wake();
  };

  /** Applies deadlines, then starts what it can. Says whether it started anything. */
  tick(now: number): boolean {
    const { deadlines } = this.#loop;
    const isolated = this.#isolated;
    if (now >= deadlines.interruptAt && !this.#interrupted) this.#interruptAll(now);
    if (now >= this.#earliestDeadline) this.#applyDeadlines(now);
    if (isolated?.startedAt && isolated.stallsLeft > 1 && now >= isolated.startedAt + ISOLATION_MS) {
      this.#isolated = undefined;
    }
    const before = this.started;
    if (now < deadlines.closeAt) this.#fill(now);
    const first = this.#waiting[this.#nextIndex];
    if (
      first && (now >= deadlines.closeAt || (first !== isolated && now >= first.claim.receivedAt + PREFETCH_HOLD_MS))
    ) {
      this.#loop.prefetch.resetRate();
      for (const attempt of this.#waiting.splice(this.#nextIndex)) attempt.end(RELEASE);
    }
    return this.started > before;
  }

  /** Signals a handler, and ends its attempt with `outcome` soon after even if it does not stop. */
  interrupt(attempt: Attempt, reason: DueqError, outcome: Outcome, now: number): void {
    attempt.interrupt(reason, outcome, now + this.#loop.deadlines.abortGraceMs);
    this.#earliestDeadline = Math.min(this.#earliestDeadline, attempt.deadline);
  }

  #fill(now: number): void {
    const { concurrency, lease } = this.#loop.settings;
    while (this.running.size < concurrency && this.#nextIndex < this.#waiting.length) {
      const attempt = this.#waiting[this.#nextIndex]!;
      // Outcomes that are not yet recorded would die with the process.
      if (
        attempt === this.#isolated && (!this.#outcomes.empty || (attempt.stallsLeft === 1 && this.running.size > 0))
      ) {
        return;
      }
      this.#nextIndex++;
      // After a pause as long as the lease, the job may already be another's.
      if (now - attempt.renewedAt >= lease) attempt.end(RELEASE);
      if (attempt.outcome) continue;
      attempt.startedAt = now;
      attempt.deadline = now + attempt.timeout;
      if (attempt.deadline < this.#earliestDeadline) this.#earliestDeadline = attempt.deadline;
      this.running.add(attempt);
      this.started++;
      void execute(this.#loop, attempt);
    }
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
      const stuck = !attempt.advanced && this.#loop.deadlines.hadWholeBudget(attempt.startedAt, attempt.claim.first);
      this.interrupt(attempt, reason, stuck ? withError("stall", new DueqError("stalled", message)) : RELEASE, now);
    }
  }
}
