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
const SILENCE = 10_000;

/** The one loop under `work`, `drain` and the handler. Each turn lets every part do what is due, and then sleeps. */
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
  readonly #began = Date.now();
  /** How many runs had begun when a drain last looked at all its queues. */
  #lookedAt = 0;
  #yielding = false;

  constructor(engine: Engine, plan: WorkerSettings, deadlines: Deadlines, workerTasks: WorkerTasks) {
    const wake = this.#alarm.ring;
    const loop = this.#loop = {
      engine,
      plan,
      deadlines,
      prefetch: new PrefetchEstimator(),
      reporter: new Reporter(engine, wake),
      wake,
    };
    this.#failures = new FailureTracker(engine.logger);
    this.#tracker = new QueueTracker(loop);
    this.#outcomes = new OutcomeBuffer(loop, this.#tracker.hint);
    this.#slots = new Slots(loop, this.#outcomes);
    this.#leases = new LeaseRenewer(loop, this.#slots, this.#outcomes, this.#failures);
    this.#maintenance = new Maintenance(loop, workerTasks, this.#tracker, this.#leases, this.#failures);
    this.#claimer = new Claimer(loop, this.#slots, this.#outcomes, this.#tracker, this.#failures, workerTasks.keys);
  }

  async run(): Promise<DrainReport> {
    const { plan, deadlines } = this.#loop;
    try {
      while (true) {
        const now = performance.now();
        const open = this.#claimer.isOpen(now);
        this.#tracker.tick(now);
        // Quick handlers empty the whole backlog in one burst of promises. The next trip waits for its end.
        if (this.#slots.tick(now)) this.#yieldToEventLoop();
        else this.#claimer.tick(now, plan.until_idle && !open && this.#isSettled());
        this.#outcomes.tick(now);
        this.#leases.tick(now);
        if (open) this.#maintenance.tick(now);
        if (this.#isFinished(open, now)) return this.#report();
        await this.#alarm.waitUntil(Math.min(
          this.#tracker.wakeAt,
          this.#slots.wakeAt,
          this.#outcomes.wakeAt,
          this.#leases.wakeAt,
          open ? this.#maintenance.wakeAt : Infinity,
          this.#claimer.retryAt > now ? this.#claimer.retryAt : Infinity,
          deadlines.giveUpAt,
        ));
      }
    } finally {
      this.#alarm.stop();
      for (const attempt of this.#slots.held()) attempt.end(LOST, new DueqError("interrupted", "The loop has ended."));
    }
  }

  readonly signal: Signal = (kind, about) => {
    if (kind === "ready") this.#tracker.hint(about);
    if (kind === "stop") this.#leases.doubt(about);
    if (kind === "schedule" || kind === "gap") this.#maintenance.runNow();
    if (kind === "gap") this.#leases.doubt();
    this.#alarm.ring();
  };

  stop(grace: number): void {
    this.#loop.deadlines.stop(grace);
    this.#alarm.ring();
  }

  health(): Health {
    const { oldestFailure, lastContact } = this.#failures;
    const silent = Date.now() - (lastContact?.getTime() ?? this.#began) > this.#loop.plan.poll + SILENCE;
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
  #isSettled(): boolean {
    return this.#slots.size === 0 && this.#outcomes.empty && !this.#claimer.busy;
  }

  #isFinished(open: boolean, now: number): boolean {
    const { plan, deadlines, reporter } = this.#loop;
    if (now >= deadlines.giveUpAt && this.#isSettled()) return true;
    this.#throwIfHopeless(now);
    // A stopping worker with nothing to record has no reason to wait out an outage.
    if (!open && !plan.until_idle && this.#isCutOff() && !this.#claimer.busy && reporter.pending === 0) {
      if (this.#outcomes.held().length === 0) return true;
    }
    if (!this.#isSettled() || this.#maintenance.busy || reporter.pending > 0) return false;
    if (!plan.until_idle) return !open;
    // The jobs that ran may have made others due, in any queue. A drain with no time to sweep looks as well.
    if (
      this.#lookedAt !== this.#slots.started || (!open && !this.#failures.lastContact && !this.#tracker.mayHaveJobs)
    ) {
      this.#lookedAt = this.#slots.started;
      this.#tracker.hintAll();
      if (this.#tracker.mayHaveJobs) this.#alarm.ring();
    }
    return this.#tracker.exhausted && !(open && this.#failures.oldestFailure);
  }

  #throwIfHopeless(now: number): void {
    const { plan, deadlines } = this.#loop;
    const { oldestFailure } = this.#failures;
    if (now >= deadlines.giveUpAt) {
      const message =
        "The database did not record every outcome in time. Those jobs run again when their leases expire.";
      throw new DueqError("database_timeout", message, { cause: oldestFailure?.error });
    }
    if (!oldestFailure) return;
    if (hasCode(oldestFailure.error, "closed")) throw oldestFailure.error;
    if (!plan.until_idle || !this.#isCutOff()) return;
    if (this.#outcomes.held().length === 0 || now - oldestFailure.since > plan.lease) throw oldestFailure.error;
  }

  /** Nothing runs here, and the database keeps failing. */
  #isCutOff(): boolean {
    return this.#slots.size === 0 && (this.#failures.oldestFailure?.count ?? 0) >= MAX_FAILURES;
  }

  #report(): DrainReport {
    const { left, nextAt } = this.#tracker.outlook;
    const { tickAt, clockOffset } = this.#maintenance;
    const next = Math.min(nextAt, tickAt);
    const offset = clockOffset || Date.now() - performance.now();
    return {
      ...this.#loop.reporter.report,
      more: left,
      next_at: next === Infinity ? null : new Date(Math.round(next + offset)),
    };
  }
}
