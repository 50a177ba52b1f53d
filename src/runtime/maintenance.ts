import { fireSchedules } from "../schedules/schedules.ts";
import { sweep } from "../store/queries/worker.ts";
import { arrayOf } from "../store/rows.ts";
import type { LeaseRenewer } from "./lease-renewer.ts";
import { type WorkerTasks, workerTasksOf } from "./worker-tasks.ts";
import type { QueueTracker } from "./queue-tracker.ts";
import type { LoopContext } from "./loop-context.ts";
import type { FailureTracker } from "./failure-tracker.ts";

/** What the SQL function `sweep_schedules` gives at most. */
const SCHEDULE_BATCH = 100;

/** The poll: one statement that promotes, recovers and prunes, and says which queues and schedules need a look. */
export class Maintenance {
  /** When the next schedule is due, on the clock of `performance.now()`. */
  tickAt = Infinity;
  /** The database's clock less `performance.now()`. */
  clockOffset = 0;
  readonly #loop: LoopContext;
  readonly #tracker: QueueTracker;
  readonly #leases: LeaseRenewer;
  readonly #failures: FailureTracker;
  #workerTasks: WorkerTasks;
  #saved = false;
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
    tracker.serve(workerTasks.definitions);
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
    this.#dueAt = now + this.#loop.plan.poll;
    this.#sweep().then(
      (nextAt) => (this.#failures.answered("sweep"), nextAt),
      (error) => performance.now() + this.#failures.failed("sweep", error),
    ).then((nextAt) => {
      this.#dueAt = Math.min(this.#dueAt, nextAt);
      this.#busy = false;
      this.#loop.wake();
    });
  }

  /** Gives the time of the next sweep, if that should be before the poll. */
  async #sweep(): Promise<number> {
    const { engine, plan, reporter } = this.#loop;
    if (engine.registry.size !== this.#workerTasks.size) {
      this.#workerTasks = await workerTasksOf(engine, plan);
      this.#tracker.serve(this.#workerTasks.definitions);
      this.#saved = false;
    }
    const { schedules } = this.#workerTasks;
    const swept = await sweep(engine.store, {
      queues: this.#tracker.quiet(),
      tokens: arrayOf(this.#leases.tokens()),
      detail: engine.listeners.wants("stalled", "failed") || undefined,
      schedules: this.#saved ? { declared: schedules.declared } : schedules,
    });
    const now = performance.now();
    this.#saved = !swept.unsaved;
    this.clockOffset = Date.parse(swept.now) - now;
    for (const row of swept.stalled) reporter.recovered(row);
    for (const [queue, ms] of Object.entries(swept.queues)) this.#tracker.expect(queue, ms, now);
    const { fired, next } = await fireSchedules(engine, swept.due, new Date(swept.now));
    if (fired) this.#tracker.hintAll();
    this.tickAt = Math.min(next, swept.next_tick ? Date.parse(swept.next_tick) : Infinity) - this.clockOffset;
    return swept.more || swept.due.length === SCHEDULE_BATCH ? 0 : this.tickAt;
  }
}
