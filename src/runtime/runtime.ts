import { afterTurn } from "../platform/timers.ts";
import type { Signal } from "../store/signals.ts";
import { Alarm } from "../base/alarm.ts";
import { DueqError, hasCode, messageOf } from "../base/errors.ts";
import { LOST } from "./attempt.ts";
import { Claimer } from "./claimer.ts";
import type { Engine, Health } from "./engine.ts";
import { LeaseRenewer } from "./lease-renewer.ts";
import type { WorkerSettings } from "./options.ts";
import { OutcomeBuffer } from "./outcome-buffer.ts";
import { PrefetchEstimator } from "./prefetch-estimator.ts";
import { type Counts, Reporter } from "./reporter.ts";
import type { WorkerTasks } from "./worker-tasks.ts";
import { QueueTracker } from "./queue-tracker.ts";
import { Slots } from "./slots.ts";
import { EntryWriter } from "./steps/entry-writer.ts";
import { ParkedRuns } from "./steps/parked-runs.ts";
import type { LoopContext } from "./loop-context.ts";
import { Maintenance } from "./maintenance.ts";
import type { Deadlines } from "./deadlines.ts";
import { FailureTracker } from "./failure-tracker.ts";

export interface DrainReport extends Counts {
  /** Whether due work is left. */
  more: boolean;
  /** When the next job or schedule falls due. */
  next_at: Date | null;
}

/** A drain gives up after this many failures in a row, once it has nothing left to record. */
const MAX_FAILURES = 3;
/** A loop is unhealthy when the database has been silent for a poll and this long. */
const MAX_SILENCE_MS = 10_000;

/** The one loop under `work`, `drain` and the handler. Each iteration lets every part do what is due, and then sleeps. */
export class Runtime {
  readonly #alarm = new Alarm();
  readonly #loop: LoopContext;
  readonly #failures: FailureTracker;
  readonly #tracker: QueueTracker;
  readonly #outcomes: OutcomeBuffer;
  readonly #slots: Slots;
  readonly #leases: LeaseRenewer;
  readonly #maintenance: Maintenance;
  readonly #claimer: Claimer;
  readonly #createdAt = Date.now();
  /** How many runs had begun when a drain last checked all its queues. */
  #startedAtLastCheck = 0;
  #yielding = false;

  constructor(engine: Engine, settings: WorkerSettings, deadlines: Deadlines, workerTasks: WorkerTasks) {
    const wake = this.#alarm.ring;
    const loop = {
      engine,
      settings,
      deadlines,
      prefetch: new PrefetchEstimator(),
      entryWriter: new EntryWriter(engine.store),
      parkedRuns: new ParkedRuns(),
      reporter: new Reporter(engine, wake),
      wake,
    };
    this.#loop = loop;
    this.#failures = new FailureTracker(engine.logger);
    this.#tracker = new QueueTracker(loop);
    this.#outcomes = new OutcomeBuffer(loop, this.#tracker.markMayHaveJobs);
    this.#slots = new Slots(loop, this.#outcomes);
    this.#leases = new LeaseRenewer(loop, this.#slots, this.#outcomes, this.#failures);
    this.#maintenance = new Maintenance(loop, workerTasks, this.#tracker, this.#leases, this.#failures);
    this.#claimer = new Claimer(loop, this.#slots, this.#outcomes, this.#tracker, this.#failures, workerTasks.keyIds);
  }

  async run(): Promise<DrainReport> {
    const { settings, deadlines } = this.#loop;
    try {
      while (true) {
        const now = performance.now();
        const accepting = this.#claimer.isAccepting(now);
        this.#tracker.tick(now);
        // Quick handlers empty the whole backlog in one burst of promises. The next claim waits for its end, and so
        // carries all their outcomes.
        if (this.#slots.tick(now)) this.#yieldToEventLoop();
        else this.#claimer.tick(now, settings.until_idle && !accepting && this.#isIdle());
        this.#outcomes.tick(now);
        this.#leases.tick(now);
        if (accepting) this.#maintenance.tick(now);
        if (this.#isFinished(accepting, now)) return this.#report();
        await this.#alarm.waitUntil(Math.min(
          this.#tracker.wakeAt,
          this.#slots.wakeAt,
          this.#outcomes.wakeAt,
          this.#leases.wakeAt,
          accepting ? this.#maintenance.wakeAt : Infinity,
          this.#claimer.retryAt > now ? this.#claimer.retryAt : Infinity,
          deadlines.giveUpAt,
        ));
      }
    } finally {
      this.#alarm.stop();
      this.#loop.parkedRuns.dropAll();
      for (const attempt of this.#slots.held()) attempt.end(LOST, new DueqError("interrupted", "The loop has ended."));
    }
  }

  readonly signal: Signal = (kind, about) => {
    if (kind === "ready") this.#tracker.markMayHaveJobs(about);
    if (kind === "stop") this.#leases.verifyNow(about);
    if (kind === "schedule" || kind === "gap") this.#maintenance.runNow();
    if (kind === "gap") this.#leases.verifyNow();
    this.#alarm.ring();
  };

  stop(grace: number): void {
    this.#loop.deadlines.stop(grace);
    this.#alarm.ring();
  }

  health(): Health {
    const { oldestFailure, lastContact } = this.#failures;
    const silent = Date.now() - (lastContact?.getTime() ?? this.#createdAt) > this.#loop.settings.poll + MAX_SILENCE_MS;
    const error = oldestFailure
      ? messageOf(oldestFailure.error)
      : silent
      ? "The database has not answered lately."
      : null;
    return { ok: error === null, last_contact_at: lastContact, error, running: this.#slots.running.size };
  }

  #yieldToEventLoop(): void {
    if (this.#yielding) return;
    this.#yielding = true;
    afterTurn(() => {
      this.#yielding = false;
      this.#alarm.ring();
    });
  }

  /** No job is held, and every outcome is recorded. */
  #isIdle(): boolean {
    return this.#slots.size === 0 && this.#outcomes.empty && !this.#claimer.busy;
  }

  #isFinished(accepting: boolean, now: number): boolean {
    const { settings, deadlines, reporter } = this.#loop;
    if (now >= deadlines.giveUpAt && this.#isIdle()) return true;
    this.#throwIfUnrecoverable(now);
    // A stopping worker with nothing to record has no reason to wait out an outage.
    if (
      !accepting && !settings.until_idle && this.#isIdleAndFailing() && !this.#claimer.busy && reporter.pending === 0
    ) {
      if (this.#outcomes.held().length === 0) return true;
    }
    if (!this.#isIdle() || this.#maintenance.busy || reporter.pending > 0) return false;
    if (!settings.until_idle) return !accepting;
    // The jobs that ran may have made others due, in any queue. So check them all, as must a drain that had no
    // time for maintenance.
    if (
      this.#startedAtLastCheck !== this.#slots.started ||
      (!accepting && !this.#failures.lastContact && !this.#tracker.mayHaveJobs)
    ) {
      this.#startedAtLastCheck = this.#slots.started;
      this.#tracker.markAllMayHaveJobs();
      if (this.#tracker.mayHaveJobs) this.#alarm.ring();
    }
    return this.#tracker.exhausted && !(accepting && this.#failures.oldestFailure);
  }

  #throwIfUnrecoverable(now: number): void {
    const { settings, deadlines } = this.#loop;
    const { oldestFailure } = this.#failures;
    if (now >= deadlines.giveUpAt) {
      const message =
        "The database did not record every outcome in time. Those jobs run again when their leases expire.";
      throw new DueqError("database_timeout", message, { cause: oldestFailure?.error });
    }
    if (!oldestFailure) return;
    if (hasCode(oldestFailure.error, "closed")) throw oldestFailure.error;
    if (!settings.until_idle || !this.#isIdleAndFailing()) return;
    if (this.#outcomes.held().length === 0 || now - oldestFailure.since > settings.lease) throw oldestFailure.error;
  }

  /** Nothing runs here, and the database keeps failing. */
  #isIdleAndFailing(): boolean {
    return this.#slots.size === 0 && (this.#failures.oldestFailure?.count ?? 0) >= MAX_FAILURES;
  }

  #report(): DrainReport {
    const { nextTickAt, clockOffsetMs } = this.#maintenance;
    const next = Math.min(this.#tracker.nextJobAt, nextTickAt);
    const offset = clockOffsetMs || Date.now() - performance.now();
    return {
      ...this.#loop.reporter.report,
      more: this.#tracker.hasJobsLeft,
      next_at: next === Infinity ? null : new Date(Math.round(next + offset)),
    };
  }
}
