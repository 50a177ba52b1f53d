import { DueqError } from "../base/errors.ts";
import { type Attempt, type Outcome, RELEASE, withError } from "./attempt.ts";
import { execute } from "./execute.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";
import type { LoopContext } from "./loop-context.ts";

/** A job that has waited this many milliseconds for a slot goes back, for another worker to take. */
const PATIENCE = 100;
/** How long nothing else starts after a job that has stalled, unless this is its last chance. */
const HEAD_START = 100;

/** The jobs that this loop holds: those waiting for a slot, and those running. */
export class Slots {
  readonly running = new Set<Attempt>();
  /** Runs begun. */
  started = 0;
  /** The last job to arrive had stalled, so the next may have too. */
  narrow = false;
  readonly #loop: LoopContext;
  readonly #outcomes: OutcomeBuffer;
  #waiting: Attempt[] = [];
  #next = 0;
  /** A job that has stalled, and so may kill the process. It is kept apart from others. */
  #suspect: Attempt | undefined;
  #deadline = Infinity;
  #interrupted = false;

  constructor(loop: LoopContext, outcomes: OutcomeBuffer) {
    this.#loop = loop;
    this.#outcomes = outcomes;
  }

  get waiting(): number {
    return this.#waiting.length - this.#next;
  }

  get size(): number {
    return this.waiting + this.running.size;
  }

  get guarded(): boolean {
    return this.#suspect !== undefined;
  }

  held(): Attempt[] {
    return [...this.running, ...this.#waiting.slice(this.#next)].filter((attempt) => !attempt.outcome);
  }

  /** When `tick` next has something to do. */
  get wakeAt(): number {
    const first = this.#waiting[this.#next];
    const suspect = this.#suspect;
    return Math.min(
      this.#deadline,
      first && first !== suspect ? first.claim.receivedAt + PATIENCE : Infinity,
      suspect?.startedAt && suspect.stallsLeft > 1 ? suspect.startedAt + HEAD_START : Infinity,
      this.#interrupted ? Infinity : this.#loop.deadlines.interruptAt,
    );
  }

  admit(attempts: Attempt[]): void {
    const [first] = attempts;
    if (!first) return;
    if (this.#suspect) return attempts.forEach((attempt) => attempt.end(RELEASE));
    this.narrow = first.stalls > 0;
    if (this.narrow && first.stallsLeft > 0) this.#suspect = first;
    this.#waiting = this.waiting > 0 ? this.#waiting.slice(this.#next).concat(attempts) : attempts;
    this.#next = 0;
  }

  /** Every attempt calls this as it ends. */
  readonly ended = (attempt: Attempt): void => {
    if (this.running.delete(attempt)) this.#loop.prefetch.ran(performance.now() - attempt.startedAt);
    if (attempt === this.#suspect) this.#suspect = undefined;
    this.#outcomes.add(attempt);
    this.#loop.wake();
  };

  /** Applies deadlines, then starts what it can. Says whether it started anything. */
  tick(now: number): boolean {
    const { deadlines } = this.#loop;
    const suspect = this.#suspect;
    if (now >= deadlines.interruptAt && !this.#interrupted) this.#interruptAll(now);
    if (now >= this.#deadline) this.#applyDeadlines(now);
    if (suspect?.startedAt && suspect.stallsLeft > 1 && now >= suspect.startedAt + HEAD_START) {
      this.#suspect = undefined;
    }
    const before = this.started;
    if (now < deadlines.closeAt) this.#fill(now);
    const first = this.#waiting[this.#next];
    if (first && (now >= deadlines.closeAt || (first !== suspect && now >= first.claim.receivedAt + PATIENCE))) {
      this.#loop.prefetch.forget();
      for (const attempt of this.#waiting.splice(this.#next)) attempt.end(RELEASE);
    }
    return this.started > before;
  }

  /** Signals a handler, and ends its attempt with `outcome` soon after even if it does not stop. */
  interrupt(attempt: Attempt, reason: DueqError, outcome: Outcome, now: number): void {
    attempt.interrupt(reason, outcome, now + this.#loop.deadlines.abortGraceMs);
    this.#deadline = Math.min(this.#deadline, attempt.deadline);
  }

  #fill(now: number): void {
    const { concurrency, lease } = this.#loop.plan;
    while (this.running.size < concurrency && this.#next < this.#waiting.length) {
      const attempt = this.#waiting[this.#next]!;
      // Outcomes that are not yet recorded would die with the process.
      if (attempt === this.#suspect && (!this.#outcomes.empty || (attempt.stallsLeft === 1 && this.running.size > 0))) {
        return;
      }
      this.#next++;
      // After a pause as long as the lease, the job may already be another's.
      if (now - attempt.renewedAt >= lease) attempt.end(RELEASE);
      if (attempt.outcome) continue;
      attempt.startedAt = now;
      attempt.deadline = now + attempt.timeout;
      if (attempt.deadline < this.#deadline) this.#deadline = attempt.deadline;
      this.running.add(attempt);
      this.started++;
      void execute(this.#loop, attempt);
    }
  }

  /** One timer serves every job: this runs only when the earliest deadline set has come. */
  #applyDeadlines(now: number): void {
    this.#deadline = Infinity;
    for (const attempt of this.running) {
      if (attempt.deadline > now) this.#deadline = Math.min(this.#deadline, attempt.deadline);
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
