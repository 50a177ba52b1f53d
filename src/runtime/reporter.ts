import { eventInfo } from "../jobs/info.ts";
import { guard, type JobEvent } from "../jobs/listeners.ts";
import type { JobRow, State } from "../store/rows.ts";
import { isInstance, messageOf } from "../base/errors.ts";
import { clip } from "../base/text.ts";
import type { Attempt } from "./attempt.ts";
import type { Engine } from "./engine.ts";
import type { RunCounter } from "./run-counter.ts";

/** How the runs of a drain ended. */
export interface Counts {
  /** Jobs that completed. */
  completed: number;
  /** Runs that threw or timed out, and whose job will run again. */
  retried: number;
  /** Jobs that failed for good. */
  failed: number;
  /** Handed back, snoozed or suspended. */
  released: number;
}

/** Passes what the database has recorded on to the drain's counts, the history, the log, event listeners and `on_failure`. */
export class Reporter {
  readonly report: Counts = { completed: 0, retried: 0, failed: 0, released: 0 };
  /** Listeners and hooks that are still to finish. */
  pending = 0;
  readonly #engine: Engine;
  readonly #runCounter: RunCounter;
  readonly #wake: () => void;
  /** Describing a job is asynchronous, and its events must still come in order. */
  #previous: Promise<unknown> = Promise.resolve();

  constructor(engine: Engine, runCounter: RunCounter, wake: () => void) {
    this.#runCounter = runCounter;
    this.#engine = engine;
    this.#wake = wake;
  }

  started(attempt: Attempt): void {
    this.#runCounter.started(attempt);
    if (attempt.row) this.#emit("started", { ...attempt.row });
  }

  completed(attempt: Attempt): void {
    const { row, outcome } = attempt;
    this.report.completed++;
    this.#runCounter.ended(attempt, "completed");
    this.#engine.endings.announce(attempt.id);
    if (!row) return;
    const { result } = outcome as { result?: string };
    const finished_at = new Date().toISOString();
    this.#emit("completed", { ...row, state: "completed", finished_at, result: result && JSON.parse(result) });
  }

  /** After a throw or a stall; `state` says what became of the job. Its `row` is there if a listener or a hook wants it. */
  failed(attempt: Attempt, state: State, row?: JobRow): void {
    if (state === "completed" || state === "cancelled") return this.#endedOtherwise(attempt, row!);
    const { id, task, claim: { queue }, definition, outcome, envelope, number } = attempt;
    const { kind, cause } = outcome as { kind: string; cause: unknown };
    const final = state === "failed";
    const fate = final ? "failed" : kind === "stall" ? "stalled" : "will be retried";
    const why = envelope.mode === "encrypt" ? "The error is encrypted." : clip(messageOf(cause), 500);
    const fields = { id: `${id}`, queue, task, attempt: number };
    this.#engine.logger[final ? "error" : "warn"](`${definition.label}: job ${id} ${fate}. ${why}`, fields);
    const ending = final ? "failed" : kind === "stall" ? "released" : "retried";
    this.report[ending]++;
    if (ending !== "released") this.#runCounter.ended(attempt, ending);
    if (final) this.#engine.endings.announce(id);
    if (!row) return;
    if (kind === "stall") this.#emit("stalled", row);
    if (final || kind !== "stall") this.#emit(final ? "failed" : "retried", row);
    if (!final || !definition.on_failure) return;
    const error = isInstance(cause, Error) ? cause : new Error(messageOf(cause), { cause });
    const hook = async (): Promise<unknown> => definition.on_failure!(await eventInfo(this.#engine, row), error);
    this.track(guard(this.#engine.logger, `${definition.label}: on_failure`, hook));
  }

  /** The job had committed after all, or a newer job has replaced it. */
  #endedOtherwise(attempt: Attempt, row: JobRow): void {
    const { label } = attempt;
    if (row.state === "completed") {
      this.report.completed++;
      this.#runCounter.ended(attempt, "completed");
      return this.#emit("completed", row);
    }
    this.report.released++;
    const fields = { id: `${row.id}`, queue: row.queue, task: row.task };
    this.#engine.logger.info(`${label}: job ${row.id} was replaced by a newer job, and is not retried.`, fields);
  }

  /** A job whose expired lease this loop found. */
  recovered(row: JobRow): void {
    this.#emit("stalled", row);
    if (row.state === "failed") this.#emit("failed", row);
  }

  #emit(event: JobEvent, row: JobRow): void {
    const { listeners } = this.#engine;
    if (!listeners.wants(event)) return;
    this.#previous = this.#previous.then(async () => listeners.emit(event, await eventInfo(this.#engine, row)));
    this.track(this.#previous);
  }

  /** Keeps the loop from ending before `work`, which must not reject. */
  track(work: Promise<unknown>): void {
    this.pending++;
    work.finally(() => {
      this.pending--;
      if (this.pending === 0) this.#wake();
    });
  }
}
