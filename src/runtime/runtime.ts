import type { LocalWorker } from "../jobs/batcher.ts";
import { afterTurn, delay } from "../platform/timers.ts";
import { reportsOperation } from "../store/queries/run-history.ts";
import type { Signal } from "../store/signals.ts";
import { Alarm } from "../base/alarm.ts";
import { DueqError, hasCode, messageOf } from "../base/errors.ts";
import { LOST } from "./attempt.ts";
import { Claimer } from "./claimer.ts";
import type { Engine, Health } from "./engine.ts";
import { JobStatements } from "./job-statements.ts";
import { LeaseRenewer } from "./lease-renewer.ts";
import { LogWriter } from "./log-writer.ts";
import type { WorkerSettings } from "./options.ts";
import { OutcomeBuffer } from "./outcome-buffer.ts";
import { PrefetchEstimator } from "./prefetch-estimator.ts";
import { type Counts, Reporter } from "./reporter.ts";
import { type Host, Registration } from "./registration.ts";
import type { WorkerTasks } from "./worker-tasks.ts";
import { QueueTracker } from "./queue-tracker.ts";
import { RunCounter } from "./run-counter.ts";
import { Slots } from "./slots.ts";
import { WakeOrder } from "./wake-order.ts";
import { ParkedRuns } from "./steps/parked-runs.ts";
import type { LoopContext } from "./loop-context.ts";
import { Maintenance } from "./maintenance.ts";
import type { Deadlines } from "./deadlines.ts";
import { FailureTracker } from "./failure-tracker.ts";

/** What a drain did, and what it left. */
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
/** How long a loop that has ended waits for the heartbeat that says so. */
const LAST_HEARTBEAT_WAIT_MS = 1000;
/** The same for a drain that has runs to report. Its process may be frozen as soon as it returns. */
const LAST_REPORT_WAIT_MS = 5000;

/** The one loop under `work`, `drain` and the handler. Each iteration lets every part do what is due, and then sleeps. */
export class Runtime {
  readonly registration: Registration;
  readonly #alarm = new Alarm();
  readonly #loop: LoopContext;
  readonly #failures: FailureTracker;
  readonly #tracker: QueueTracker;
  readonly #wakeOrder: WakeOrder;
  readonly #outcomes: OutcomeBuffer;
  readonly #slots: Slots;
  readonly #leases: LeaseRenewer;
  readonly #maintenance: Maintenance;
  readonly #claimer: Claimer;
  readonly #createdAt = Date.now();
  /** How many runs had begun when a drain last checked all its queues. */
  #startedAtLastCheck = 0;
  #yielding = false;

  constructor(engine: Engine, settings: WorkerSettings, deadlines: Deadlines, tasks: WorkerTasks, host: Host) {
    this.#failures = new FailureTracker(engine);
    this.registration = new Registration(engine, settings, this.#failures, tasks, host);
    const wake = this.#alarm.ring;
    const runCounter = new RunCounter(this.registration.id);
    const loop = {
      engine,
      settings,
      deadlines,
      prefetch: new PrefetchEstimator(),
      jobStatements: new JobStatements(engine.store),
      parkedRuns: new ParkedRuns(),
      registration: this.registration,
      reporter: new Reporter(engine, runCounter, wake),
      runCounter,
      logWriter: new LogWriter(engine, settings.lease, wake),
      wake,
    };
    this.#loop = loop;
    this.#tracker = new QueueTracker(loop);
    this.#outcomes = new OutcomeBuffer(loop, this.#tracker);
    this.#wakeOrder = new WakeOrder(loop, this.#tracker);
    this.#slots = new Slots(loop, this.#outcomes);
    this.#leases = new LeaseRenewer(loop, this.#slots, this.#outcomes, this.#failures);
    this.#maintenance = new Maintenance(loop, this.#tracker, this.#wakeOrder, this.#failures, () => this.#liveTokens());
    this.#claimer = new Claimer(loop, this.#slots, this.#outcomes, this.#tracker, this.#failures);
  }

  async run(): Promise<DrainReport> {
    const { deadlines, logWriter } = this.#loop;
    this.registration.join();
    try {
      while (true) {
        const now = performance.now();
        if (this.#failures.obsolete) deadlines.close(now);
        const accepting = this.#claimer.isAccepting(now);
        this.#tracker.tick(now);
        // Quick handlers empty the whole backlog in one burst of promises. The next claim waits for its end, and so
        // carries all their outcomes.
        if (this.#slots.tick(now)) this.#yieldToEventLoop();
        else this.#claimer.tick(now, !accepting && this.#isDraining() && this.#isIdle());
        this.#wakeOrder.tick(now, accepting && this.#claimer.canClaim(now));
        this.#outcomes.tick(now);
        logWriter.tick(now);
        this.registration.tick(now, !accepting && this.#slots.running.size > 0);
        this.#leases.tick(now);
        if (this.#slots.running.size > 0) this.registration.tickWhileBusy(now);
        if (accepting) this.#maintenance.tick(now);
        if (this.#isFinished(accepting, now)) return this.#report();
        await this.#alarm.waitUntil(Math.min(
          this.#tracker.wakeAt,
          this.#wakeOrder.wakeAt,
          this.#slots.wakeAt,
          this.#outcomes.wakeAt,
          logWriter.wakeAt,
          this.#leases.wakeAt,
          this.registration.wakeAt,
          accepting ? this.#maintenance.wakeAt : Infinity,
          this.#claimer.wakeAt,
          deadlines.giveUpAt,
        ));
      }
    } finally {
      this.#alarm.stop();
      this.#loop.parkedRuns.dropAll();
      for (const attempt of this.#slots.held()) attempt.end(LOST, new DueqError("interrupted", "The loop has ended."));
      this.registration.leave();
      await this.#recordAsStopped();
    }
  }

  readonly signal: Signal = (kind, about, ticket) => {
    if (kind === "ready") this.#wakeOrder.notified(about, ticket);
    if (kind === "controls") {
      this.#tracker.markControlsChanged(about);
      this.#slots.handBackWaiting(about);
    }
    if (kind === "left") this.#wakeOrder.forget(about);
    if (kind === "stop") this.#leases.verifyNow(about);
    if (kind === "schedule" || kind === "gap") this.#maintenance.runNow();
    if (kind === "gap") this.#leases.verifyNow();
    this.#alarm.ring();
  };

  readonly storeClaimed: LocalWorker = (job) => this.#claimer.storeClaimed(job);

  stop(grace: number): void {
    this.#loop.deadlines.stop(grace);
    this.#alarm.ring();
  }

  health(): Health {
    const { oldestFailure, lastContact } = this.#failures;
    const silent = Date.now() - (lastContact?.getTime() ?? this.#createdAt) > this.#loop.settings.poll + MAX_SILENCE_MS;
    const failure = this.#failures.obsolete ?? oldestFailure?.error;
    let error = silent ? "The database has not answered lately." : null;
    if (failure) error = messageOf(failure);
    return { ok: error === null, last_contact_at: lastContact, error, running: this.#slots.running.size };
  }

  #liveTokens(): number[] {
    return [...new Set([...this.#leases.held().map(({ claim }) => claim.token), ...this.#claimer.tokens()])];
  }

  /** Also stores its last report and log lines. If this does not get through, the worker is listed as dead instead. */
  async #recordAsStopped(): Promise<void> {
    const { deadlines, settings, logWriter, runCounter } = this.#loop;
    const isRecorded = this.#maintenance.recordedAsStopped && this.#slots.started === 0;
    const isFailing = this.#failures.oldestFailure !== undefined;
    const logged = logWriter.close();
    if (isRecorded || isFailing || this.registration.sentAt === 0) return;
    const reports = runCounter.takeReports(true);
    const maxWaitMs = reports && settings.isDrain ? LAST_REPORT_WAIT_MS : LAST_HEARTBEAT_WAIT_MS;
    const waitMs = Math.min(maxWaitMs, deadlines.endAt - performance.now());
    const sent = new AbortController();
    void Promise.all([this.registration.send(true, reports && reportsOperation(reports)), logged])
      .then(() => sent.abort());
    await delay(waitMs, sent.signal);
  }

  /** A drain that the schema still admits. Any other loop ends without asking what is left. */
  #isDraining(): boolean {
    return this.#loop.settings.isDrain && !this.#failures.obsolete;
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
    const { deadlines, reporter } = this.#loop;
    if (now >= deadlines.giveUpAt && this.#isIdle()) return true;
    this.#throwIfUnrecoverable(now);
    // A stopping worker with nothing to record has no reason to wait out an outage.
    if (
      !accepting && !this.#isDraining() && this.#isIdleAndFailing() && !this.#claimer.busy && reporter.pending === 0
    ) {
      if (this.#outcomes.held().length === 0) return true;
    }
    if (!this.#isIdle() || this.#maintenance.busy || reporter.pending > 0) return false;
    if (!this.#isDraining()) return !accepting;
    // The jobs that ran may have made others due, in any queue. So a drain asks every queue once more before it
    // ends. It also does if its budget ran out before its first statement, to report what is left.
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
    if (!this.#isIdleAndFailing()) return;
    if (hasCode(oldestFailure.error, "schema_too_new")) throw oldestFailure.error;
    if (!settings.isDrain) return;
    if (this.#outcomes.held().length === 0 || now - oldestFailure.since > settings.lease) throw oldestFailure.error;
  }

  /** Nothing runs here, and the database keeps failing. */
  #isIdleAndFailing(): boolean {
    return this.#slots.size === 0 && (this.#failures.oldestFailure?.count ?? 0) >= MAX_FAILURES;
  }

  #report(): DrainReport {
    if (this.#failures.obsolete) throw this.#failures.obsolete;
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
