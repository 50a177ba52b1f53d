import { describeValue } from "../base/text.ts";
import { fireSchedules } from "../schedules/schedules.ts";
import { type MaintenanceResponse, runMaintenance } from "../store/queries/worker.ts";
import { arrayOf } from "../store/rows.ts";
import { REVISION } from "../store/schema/version.ts";
import type { FailureTracker } from "./failure-tracker.ts";
import type { LoopContext } from "./loop-context.ts";
import type { QueueTracker } from "./queue-tracker.ts";
import { ScanThrottle } from "./scan-throttle.ts";
import type { WakeOrder } from "./wake-order.ts";
import { workerTasksOf } from "./worker-tasks.ts";

/** What the SQL function `maintain_schedules` gives at most. */
const SCHEDULE_BATCH = 100;
/** Jobs that no worker claims are looked for at the start, and then once in this many calls. */
const CALLS_PER_STRANDED_CHECK = 10;
const CALLS_PER_HISTORY_PRUNE = 10;
/** Looking for jobs whose time has come is slow past this, and then begins at the head only once in this many times its cost. */
const SLOW_CHECK_MS = 20;
const CHECK_SPACING_FACTOR = 100;

/**
 * The poll: one statement that promotes, recovers and prunes jobs, records this worker's heartbeat, and says which queues
 * and schedules have work.
 */
export class Maintenance {
  /** When the next schedule is due, on the clock of `performance.now()`. */
  nextTickAt = Infinity;
  /** The database's clock less `performance.now()`. */
  clockOffsetMs = 0;
  /** The last call found a drain nothing to do, and so has already recorded it as stopped. */
  recordedAsStopped = false;
  readonly #loop: LoopContext;
  readonly #tracker: QueueTracker;
  readonly #wakeOrder: WakeOrder;
  readonly #failures: FailureTracker;
  readonly #liveTokens: () => number[];
  readonly #warned = new Set<string>();
  /** The schedules that the database has asked for. Until it has answered, all are saved. */
  #unsaved: string[] | undefined;
  readonly #wholeCheck = new ScanThrottle(SLOW_CHECK_MS, CHECK_SPACING_FACTOR);
  #checkedFrom: MaintenanceResponse["checked_from"] | undefined;
  #calls = 0;
  #dueAt = 0;
  #busy = false;

  /** `liveTokens` gives the tokens of the claims that this loop holds or has in flight. */
  constructor(
    loop: LoopContext,
    tracker: QueueTracker,
    wakeOrder: WakeOrder,
    failures: FailureTracker,
    liveTokens: () => number[],
  ) {
    this.#loop = loop;
    this.#tracker = tracker;
    this.#wakeOrder = wakeOrder;
    this.#failures = failures;
    this.#liveTokens = liveTokens;
    tracker.addTasks(loop.registration.tasks);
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
    const { engine, registration, reporter, runCounter } = this.#loop;
    const { registryVersion, problems } = registration.tasks;
    if (engine.registry.version !== registryVersion || problems.length > 0) await this.#reloadTasks();
    const wasSaving = this.#unsaved?.length !== 0;
    const checkFrom = performance.now() < this.#wholeCheck.dueAt ? this.#checkedFrom : undefined;
    const response = await this.#send(checkFrom);
    if (response.obsolete) {
      this.#failures.markObsolete();
      return Infinity;
    }
    runCounter.confirm();
    const now = performance.now();
    this.#calls++;
    if (!checkFrom) this.#wholeCheck.measured(response.check_cost, now);
    this.#checkedFrom = response.checked_from;
    this.#tracker.leasesFrom = response.checked_from.running;
    this.#wakeOrder.peers = response.peers;
    this.#unsaved = response.unsaved;
    this.recordedAsStopped = response.stopped ?? false;
    this.clockOffsetMs = Date.parse(response.now) - now;
    this.#warnOf(response);
    for (const row of response.stalled) reporter.recovered(row);
    for (const [queue, ms] of Object.entries(response.queues)) this.#tracker.expectJobIn(queue, ms, now);
    const { fired, next } = await fireSchedules(engine, response.due, new Date(response.now));
    if (fired) this.#tracker.markAllMayHaveJobs();
    const nextTick = response.next_tick ? Date.parse(response.next_tick) : Infinity;
    this.nextTickAt = Math.min(next, nextTick) - this.clockOffsetMs;
    const mustSave = response.unsaved.length > 0 && !wasSaving;
    if (response.more || mustSave || response.due.length === SCHEDULE_BATCH) return 0;
    return Math.min(this.nextTickAt, now + (response.recheck_in ?? Infinity));
  }

  #send(checkFrom: MaintenanceResponse["checked_from"] | undefined): Promise<MaintenanceResponse> {
    const { engine, settings, registration, runCounter } = this.#loop;
    const { schedules, undeclared, renamed } = registration.tasks;
    const tokens = this.#liveTokens();
    const isIdleDrain = settings.isDrain && this.#calls === 0 && tokens.length === 0;
    return runMaintenance(engine.store, {
      revision: REVISION,
      worker: registration.next(),
      stop_if_idle: isIdleDrain || undefined,
      check_from: checkFrom,
      find_stranded: this.#calls % CALLS_PER_STRANDED_CHECK === 0 || undefined,
      prune_history: this.#calls % CALLS_PER_HISTORY_PRUNE === 0 || undefined,
      reports: runCounter.takeReports(false),
      queues: this.#tracker.takeIdleQueues(),
      tokens: arrayOf(tokens),
      detail: engine.listeners.wants("stalled", "failed") || undefined,
      schedules: {
        declared: schedules.map(({ name }) => name),
        undeclared,
        renamed,
        save: schedules.filter(({ name }) => this.#unsaved?.includes(name) ?? true),
      },
    });
  }

  /** Takes up tasks that were defined or reloaded after the loop began, and tries again those that could not run. */
  async #reloadTasks(): Promise<void> {
    const { engine, settings, registration } = this.#loop;
    const tasks = await workerTasksOf(engine, settings, true);
    const { schedules, registryVersion } = registration.tasks;
    const mayDiffer = tasks.schedules.length !== schedules.length || tasks.registryVersion !== registryVersion;
    if (mayDiffer) this.#unsaved = undefined;
    registration.tasks = tasks;
    this.#tracker.addTasks(tasks);
    for (const problem of tasks.problems) this.#warnOnce(problem);
  }

  #warnOf({ problems, refused, stranded = [] }: MaintenanceResponse): void {
    for (const problem of problems) this.#warnOnce(problem);
    for (const [name, reason] of Object.entries(refused)) {
      this.#warnOnce(`Schedule ${describeValue(name)} cannot be saved: ${reason}`);
    }
    for (const [queue, task] of stranded) {
      const definition = this.#loop.engine.registry.find(task);
      const former = describeValue(queue);
      if (!definition) continue;
      this.#warnOnce(
        `${definition.label} is defined on the queue ${
          describeValue(definition.queue)
        }, but some of its jobs wait in the ` +
          `queue ${former}, where no worker claims them. To run them, give it the option formerly: [{ queue: ${former} }].`,
      );
    }
  }

  #warnOnce(message: string): void {
    if (!this.#warned.has(message)) this.#loop.engine.logger.warn(message);
    this.#warned.add(message);
  }
}
