import { fireSchedules } from "../schedules/schedules.ts";
import { runMaintenance } from "../store/queries/worker.ts";
import { arrayOf } from "../store/rows.ts";
import type { LeaseRenewer } from "./lease-renewer.ts";
import { type WorkerTasks, workerTasksOf } from "./worker-tasks.ts";
import type { QueueTracker } from "./queue-tracker.ts";
import type { LoopContext } from "./loop-context.ts";
import type { FailureTracker } from "./failure-tracker.ts";

/** What the SQL function `maintain_schedules` gives at most. */
const SCHEDULE_BATCH = 100;

/** The poll: one statement that promotes, recovers and prunes, and says which queues and schedules have work. */
export class Maintenance {
  /** When the next schedule is due, on the clock of `performance.now()`. */
  nextTickAt = Infinity;
  /** The database's clock less `performance.now()`. */
  clockOffsetMs = 0;
  readonly #loop: LoopContext;
  readonly #tracker: QueueTracker;
  readonly #leases: LeaseRenewer;
  readonly #failures: FailureTracker;
  #workerTasks: WorkerTasks;
  #schedulesSaved = false;
  #dueAt = 0;
  #busy = false;

  constructor(
    loop: LoopContext,
    workerTasks: WorkerTasks,
    tracker: QueueTracker,
    leases: LeaseRenewer,
    failures: FailureTracker,
  ) {
    this.#loop = loop;
    this.#workerTasks = workerTasks;
    this.#tracker = tracker;
    this.#leases = leases;
    this.#failures = failures;
    tracker.addTasks(workerTasks.definitions);
  }

  get busy(): boolean {
    return this.#busy;
  }

  get wakeAt(): number {
    return this.#busy ? Infinity : this.#dueAt;
  }

  runNow(): void {
    this.#dueAt = 0;
  }

  tick(now: number): void {
    if (now < this.wakeAt) return;
    this.#busy = true;
    this.#dueAt = now + this.#loop.settings.poll;
    void this.#run();
  }

  async #run(): Promise<void> {
    let nextAt: number;
    try {
      nextAt = await this.#maintain();
      this.#failures.succeeded("maintenance");
    } catch (error) {
      nextAt = performance.now() + this.#failures.failed("maintenance", error);
    }
    this.#dueAt = Math.min(this.#dueAt, nextAt);
    this.#busy = false;
    this.#loop.wake();
  }

  /** Gives the time at which it should run again, if that is before the next poll. */
  async #maintain(): Promise<number> {
    const { engine, settings, reporter } = this.#loop;
    if (engine.registry.size !== this.#workerTasks.size) {
      this.#workerTasks = await workerTasksOf(engine, settings);
      this.#tracker.addTasks(this.#workerTasks.definitions);
      this.#schedulesSaved = false;
    }
    const { schedules } = this.#workerTasks;
    const response = await runMaintenance(engine.store, {
      queues: this.#tracker.idleQueues(),
      tokens: arrayOf(this.#leases.tokens()),
      detail: engine.listeners.wants("stalled", "failed") || undefined,
      schedules: this.#schedulesSaved ? { declared: schedules.declared } : schedules,
    });
    const now = performance.now();
    this.#schedulesSaved = !response.unsaved;
    this.clockOffsetMs = Date.parse(response.now) - now;
    for (const row of response.stalled) reporter.recovered(row);
    for (const [queue, ms] of Object.entries(response.queues)) this.#tracker.expectJobIn(queue, ms, now);
    const { fired, next } = await fireSchedules(engine, response.due, new Date(response.now));
    if (fired) this.#tracker.markAllMayHaveJobs();
    this.nextTickAt = Math.min(next, response.next_tick ? Date.parse(response.next_tick) : Infinity) -
      this.clockOffsetMs;
    return response.more || response.due.length === SCHEDULE_BATCH ? 0 : this.nextTickAt;
  }
}
