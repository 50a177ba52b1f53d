import { sqlState, wasRefused } from "../db/errors.ts";
import { applyOperations } from "../store/queries/worker.ts";
import { countFitting } from "../store/statement-size.ts";
import { type Answer, type FailedJob, type FailedJobs, operation } from "../store/wire.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import { type Attempt, withError } from "./attempt.ts";
import { makeDeadLetter } from "./dead-letter.ts";
import type { LoopContext } from "./loop-context.ts";
import { operationOf, sharedKindOf } from "./operations.ts";
import type { QueueTracker } from "./queue-tracker.ts";

/** The most that one statement records. */
const MAX_OUTCOMES = 4000;
/** The delay before an outcome that the server refused by itself is sent again. */
const REJECTED_RETRY_DELAY_MS = 100;
/** Through a long outage, older unanswered claims are forgotten. Their leases expire instead. */
const MAX_UNANSWERED_CLAIMS = 200;

/** However long the lease, a worker that has lost its session lock may lose its jobs this soon. */
const SOONEST_RECOVERY_MS = 2000;

/** Outcomes on their way to the database. `groups[i]` are the attempts that `operations[i]` records. */
export interface OutcomeBatch {
  groups: Attempt[][];
  operations: string[];
}

/** Keeps each outcome until the database has recorded it. */
export class OutcomeBuffer {
  readonly #loop: LoopContext;
  readonly #tracker: QueueTracker;
  #unsent: Attempt[] = [];
  /** Operations that belong to no outcome: releases of claims whose answer was lost, and refunds of stalls. */
  #corrections: string[] = [];
  /** Outcomes from a statement that the server refused. They are sent apart, so that one cannot block the rest. */
  readonly #rejected: Attempt[][] = [];
  readonly #inFlight = new Set<OutcomeBatch>();
  /** Outcomes that wait until their log lines are stored, or their dead letter is made. */
  readonly #notReady = new Set<Attempt>();
  #retryAt = 0;

  constructor(loop: LoopContext, tracker: QueueTracker) {
    this.#loop = loop;
    this.#tracker = tracker;
  }

  get hasUnsent(): boolean {
    return this.#unsent.length > 0 || this.#corrections.length > 0;
  }

  get empty(): boolean {
    return !this.hasUnsent && this.#inFlight.size === 0 && this.#rejected.length === 0 && this.#notReady.size === 0;
  }

  get wakeAt(): number {
    return this.#rejected.length > 0 ? this.#retryAt : Infinity;
  }

  /** Attempts that have ended but still need their lease. */
  held(): Attempt[] {
    const inFlight = [...this.#inFlight].flatMap((batch) => batch.groups);
    return [this.#unsent, ...this.#rejected, ...inFlight, ...this.#notReady].flat();
  }

  add(attempt: Attempt): void {
    const mayHaveLines = attempt.loggedLines > 0 || attempt.outcome?.kind === "fail";
    const logged = mayHaveLines ? this.#loop.logWriter.flush(attempt) : undefined;
    if (logged) void this.#addAfter(logged, attempt);
    else this.#addNow(attempt);
  }

  /** Whoever sees a job end should also find what it logged. */
  async #addAfter(logged: Promise<void>, attempt: Attempt): Promise<void> {
    this.#notReady.add(attempt);
    await logged;
    this.#notReady.delete(attempt);
    this.#addNow(attempt);
    this.#loop.wake();
  }

  #addNow(attempt: Attempt): void {
    const { kind } = attempt.outcome!;
    if (kind !== "complete" || attempt.isLimited) this.#tracker.markMayHaveJobs(attempt.claim.queue);
    else this.#tracker.askAgain(attempt.claim.queue);
    if (!attempt.began && (kind === "lost" || kind === "release")) this.#refundIfStalled(attempt);
    // A transaction whose commit failed may have committed all the same.
    if (attempt.committing) attempt.answerLost = true;
    if (kind === "committed") this.#loop.reporter.completed(attempt);
    if (kind === "committed" || kind === "lost") this.#loop.registration.taskLeases.delete(attempt);
    else this.#unsent.push(attempt);
  }

  /** A job that went unrenewed for long may have been recovered, and charged a stall although it never started. */
  #refundIfStalled({ id, number, renewedAt, claim: { queue, token, worker } }: Attempt): void {
    if (performance.now() - renewedAt < Math.min(this.#loop.settings.lease, SOONEST_RECOVERY_MS)) return;
    this.#corrections.push(operation({ kind: "refund", queue, token, id, worker, attempt: number }));
  }

  /** Hands back whatever a claim took whose answer was lost. */
  releaseUnansweredClaim(queue: string, token: number): void {
    this.#corrections.push(operation({ kind: "release", queue, token }));
    if (this.#corrections.length > MAX_UNANSWERED_CLAIMS) this.#corrections.shift();
  }

  /** The next batch to send. The caller reports back with `recorded` or `failed`. */
  take(): OutcomeBatch {
    const count = countFitting(this.#unsent, sizeOf, { most: MAX_OUTCOMES });
    const batch = this.#toBatch(this.#unsent.splice(0, count));
    batch.operations.push(...this.#corrections.splice(0));
    return batch;
  }

  recorded(batch: OutcomeBatch, answers: Answer[]): void {
    const { reporter, registration: { taskLeases } } = this.#loop;
    this.#inFlight.delete(batch);
    if (taskLeases.size > 0) { for (const attempt of batch.groups.flat()) taskLeases.delete(attempt); }
    batch.groups.forEach((attempts, index) => {
      const answer = answers[index]!;
      if (Array.isArray(answer)) {
        for (const attempt of attempts) if (!answer.includes(attempt.id)) reporter.completed(attempt);
      } else if (answer === true || (answer === false && attempts[0]!.answerLost)) {
        reporter.report.released += attempts.length;
      } else if (answer && "by_id" in answer) {
        for (const attempt of attempts) this.#recordedFailure(attempt, answer.all ?? answer.by_id[attempt.id]);
      } else if (answer) this.#recordedFailure(attempts[0]!, answer);
    });
  }

  #recordedFailure(attempt: Attempt, answer: FailedJobs["by_id"][number]): void {
    if (typeof answer === "string") this.#loop.reporter.failed(attempt, answer);
    else if (answer?.needs_dead_letter) void this.#resendWithDeadLetter(attempt, answer);
    else if (answer) this.#loop.reporter.failed(attempt, answer.state, answer);
  }

  async #resendWithDeadLetter(attempt: Attempt, row: FailedJob): Promise<void> {
    this.#notReady.add(attempt);
    try {
      attempt.letter = await makeDeadLetter(this.#loop.engine, attempt, row);
      this.#unsent.push(attempt);
    } catch (error) {
      this.#loop.engine.logger.debug(`The dead letter of job ${attempt.id} is put off. ${messageOf(error)}`);
      this.#rejected.push([attempt]);
      if (this.#retryAt !== Infinity) this.#retryAt = performance.now() + REJECTED_RETRY_DELAY_MS;
    }
    this.#notReady.delete(attempt);
    this.#loop.wake();
  }

  failed(batch: OutcomeBatch, error: unknown): void {
    this.#inFlight.delete(batch);
    const attempts = batch.groups.flat();
    const refused = wasRefused(error);
    if (refused) this.#reject(attempts, error);
    else {
      for (const attempt of attempts) attempt.answerLost = true;
      this.#unsent = attempts.concat(this.#unsent);
    }
    // With nothing else in the statement, the corrections were the cause, and are dropped.
    if (!refused || attempts.length > 0) this.#corrections.push(...batch.operations.slice(batch.groups.length));
  }

  /** Sends the next rejected outcomes, one batch at a time. */
  tick(now: number): void {
    if (this.#rejected.length === 0 || now < this.#retryAt) return;
    this.#retryAt = Infinity;
    void this.#resend(this.#rejected.shift()!);
  }

  async #resend(attempts: Attempt[]): Promise<void> {
    const batch = this.#toBatch(attempts);
    let delayMs = 0;
    try {
      this.recorded(batch, await applyOperations(this.#loop.engine.store, batch.operations));
    } catch (error) {
      this.failed(batch, error);
      if (attempts.length === 1) delayMs = REJECTED_RETRY_DELAY_MS;
    }
    this.#retryAt = performance.now() + delayMs;
    this.#loop.wake();
  }

  /** Halves a batch that the server refused, until the outcome at fault is alone. */
  #reject(attempts: Attempt[], error: unknown): void {
    const [only] = attempts;
    // SQLSTATE classes 22 and 54 are faults of the data, so this outcome would be refused for ever.
    if (attempts.length === 1 && /^(22|54)/.test(sqlState(error)!)) {
      const cause = new DueqError("database_error", `The outcome could not be stored. ${messageOf(error)}`);
      // Its dead letter may be at fault, so that is first made again without its task's options.
      if (only!.letter && !only!.letterWasRefused) only!.letterWasRefused = true;
      else only!.outcome = { ...withError("fail", cause), final: true };
      only!.letter = undefined;
    }
    const halves = [attempts.slice(0, attempts.length / 2), attempts.slice(attempts.length / 2)];
    this.#rejected.push(...halves.filter((half) => half.length > 0));
  }

  /** The outcomes of one kind and claim share an operation. */
  #toBatch(attempts: Attempt[]): OutcomeBatch {
    const groups = new Map<string | Attempt, Attempt[]>();
    let group: Attempt[] = [];
    for (const attempt of attempts) {
      const { claim, definition } = attempt;
      const kind = sharedKindOf(attempt);
      const last = group[0];
      // Neighbours mostly belong together, which saves building a key for each.
      if (!kind || last?.claim !== claim || last.definition !== definition || sharedKindOf(last) !== kind) {
        // A failure depends on much of its task's definition, and the others on little.
        const terms = attempt.outcome!.kind === "fail"
          ? definition.label
          : `${definition.settings.keep} ${!definition.limits}`;
        const key = kind ? `${kind} ${claim.token} ${terms} ${claim.queue}` : attempt;
        group = groups.get(key) ?? [];
        groups.set(key, group);
      }
      group.push(attempt);
    }
    const { signals: { notify }, listeners } = this.#loop.engine;
    const detail = listeners.wants("retried", "failed");
    const batch = {
      groups: [...groups.values()],
      operations: [...groups.values()].map((attempts) => operationOf(attempts, notify, detail)),
    };
    this.#inFlight.add(batch);
    return batch;
  }
}

/** The characters that an outcome adds to a statement. */
function sizeOf({ outcome, letter }: Attempt): number {
  if (outcome!.kind === "complete") return outcome!.result?.length ?? 0;
  return "error" in outcome! ? outcome.error.length + (letter?.length ?? 0) : 0;
}
