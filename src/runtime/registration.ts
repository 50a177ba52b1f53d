import { VERSION } from "../base/version.ts";
import { requestScoped } from "../platform/runtime.ts";
import { delay } from "../platform/timers.ts";
import { applyOperations } from "../store/queries/worker.ts";
import { type Heartbeat, heartbeatOperation, type WorkerDescription } from "../store/wire.ts";
import type { Engine } from "./engine.ts";
import type { FailureTracker } from "./failure-tracker.ts";
import type { WorkerSettings } from "./options.ts";
import type { WorkerTasks } from "./worker-tasks.ts";

/** A hold lasts this much longer than a task's lease, so that jobs which start soon after need no heartbeat of their own. */
const HOLD_MARGIN_MS = 2000;
/** How long a handler waits for another loop's hold. It is within the margin, or its own would run out meanwhile. */
const NEIGHBOUR_WAIT_MS = 1000;
const HEARTBEAT_TIMEOUT_MS = 5000;
/** The time to reconnect after a lost session lock counts from the last heartbeat, so a worker with jobs sends them often. */
const BUSY_HEARTBEAT_INTERVAL_MS = 500;

/** A loop that claims no more says so after this long. Most have ended by then, and are spared the statement. */
const FINISHING_NOTICE_MS = 500;

export type Host = Pick<Heartbeat, "host" | "pid">;

/** The loops that share an event loop. A handler that blocks it silences them all. */
const inProcess = new Set<Registration>();

/**
 * One loop's row in the table `workers`. A heartbeat refreshes that row, and may also place a hold: a time before which
 * no other process recovers this worker's jobs, whatever their own leases say.
 */
export class Registration {
  /** 60 random bits. It is short because every job that the worker claims stores it. */
  readonly id: string = Array.from(crypto.getRandomValues(new Uint8Array(12)), (byte) => (byte % 32).toString(32))
    .join("");
  tasks: WorkerTasks;
  /** When a heartbeat was last sent. */
  sentAt = 0;
  /** The task's own lease, for each attempt whose task has one, from its start until its outcome is recorded. */
  readonly taskLeases: Map<object, number> = new Map();
  /** Says whether any held job needs a hold of one lease, because the lease on its own row is not enough. */
  needsHold: () => boolean = () => false;
  readonly #engine: Engine;
  readonly #settings: WorkerSettings;
  readonly #failures: FailureTracker;
  readonly #host: Host;
  /** When a heartbeat has to say that the loop has stopped claiming, or claims again. */
  wakeAt = Infinity;
  #isFinishing = false;
  #count = 0;
  #described: WorkerTasks | undefined;
  #sendingWhileBusy = false;
  #lockedOn: string | undefined;
  /**
   * The earliest end of a hold among the heartbeats that were sent since `#extendHold` sent its own. Heartbeats travel on
   * different connections, so the hold can be relied on only for as long as the shortest of them asks.
   */
  #earliestHoldEnd = 0;
  /** Until when the database is known to keep a hold for a task's lease. */
  #heldUntil = 0;
  #extending: Promise<void> | undefined;
  #extendingSince = 0;

  constructor(
    engine: Engine,
    settings: WorkerSettings,
    failures: FailureTracker,
    tasks: WorkerTasks,
    host: Host,
  ) {
    this.#engine = engine;
    this.#settings = settings;
    this.#failures = failures;
    this.tasks = tasks;
    this.#host = host;
  }

  /** The longest lease of the tasks that are running in this process, or 0. */
  get taskLeaseMs(): number {
    let longest = 0;
    for (const { taskLeases } of this.#neighbours()) {
      for (const ms of taskLeases.values()) longest = Math.max(longest, ms);
    }
    return longest;
  }

  /** From now until `leave`, the leases of other loops' tasks apply to this one, and the reverse. */
  join(): void {
    // In workerd one request may not use another's connections.
    if (!requestScoped) inProcess.add(this);
  }

  leave(): void {
    inProcess.delete(this);
  }

  /** The session lock was taken, on the server with this identity, or has been lost. */
  readonly lockChanged = (server: string | undefined): void => {
    if (server === this.#lockedOn) return;
    this.#lockedOn = server;
    // Other workers should learn at once that this one is alive, and whether its lock can be relied on.
    if (inProcess.has(this)) void this.send();
  };

  /** Whether its last heartbeat let other workers count on it to answer notifications. */
  get isPeer(): boolean {
    return this.#lockedOn !== undefined && this.#engine.signals.notify;
  }

  /** The next heartbeat, for the caller to send. It describes the loop's tasks, and so also mends a row that was lost. */
  next(): Heartbeat {
    return { ...this.#nextBrief(), ...this.#description() };
  }

  #description(): WorkerDescription {
    const { names, serves, schedules, terms, keyIds } = this.tasks;
    const limits = Object.fromEntries(terms);
    return { tasks: names, serves, schedules: schedules.map(({ name }) => name), limits, key_ids: keyIds };
  }

  #nextBrief(stopped?: true): Heartbeat {
    const { lease, poll, concurrency, isDrain } = this.#settings;
    const { taskLeaseMs } = this;
    this.#count++;
    this.wakeAt = Infinity;
    this.sentAt = performance.now();
    let holdMs = this.needsHold() ? lease : 0;
    if (taskLeaseMs > 0) holdMs = Math.max(holdMs, taskLeaseMs + HOLD_MARGIN_MS);
    const holdEnd = taskLeaseMs > 0 ? this.sentAt + holdMs : 0;
    this.#earliestHoldEnd = Math.min(this.#earliestHoldEnd, holdEnd);
    this.#heldUntil = Math.min(this.#heldUntil, holdEnd);
    return {
      id: this.id,
      ...this.#host,
      mode: isDrain ? "drain" : "work",
      version: VERSION,
      concurrency,
      heartbeat: this.#count,
      expires_in: Math.max(lease, holdMs) + poll,
      holds_for: holdMs > 0 && !stopped ? holdMs : undefined,
      // A process that is computing could not reconnect, so the loss of its lock would not show that it is dead.
      locked_on: taskLeaseMs > 0 ? undefined : this.#lockedOn,
      listens: this.#engine.signals.notify && !isDrain,
      finishing: this.#isFinishing || undefined,
      stopped,
    };
  }

  /** Sends a heartbeat, perhaps with one more `operation`. It never rejects: a failure shows in the loop's other statements. */
  async send(stopped?: true, operation?: string): Promise<void> {
    await this.#record(this.#nextBrief(stopped), operation).catch(() => {});
  }

  /** The loop calls this at each tick. `isFinishing` says that it has running jobs, and claims no more. */
  tick(now: number, isFinishing: boolean): void {
    if (isFinishing !== this.#isFinishing) this.wakeAt = now + FINISHING_NOTICE_MS;
    this.#isFinishing = isFinishing;
    if (now >= this.wakeAt) void this.send();
  }

  /** The loop calls this at each tick while it has running jobs. */
  tickWhileBusy(now: number): void {
    if (!this.#lockedOn || this.#sendingWhileBusy || now - this.sentAt < BUSY_HEARTBEAT_INTERVAL_MS) return;
    this.#sendingWhileBusy = true;
    void this.send().then(() => this.#sendingWhileBusy = false);
  }

  /** Whether the jobs of this loop are safe for `leaseMs` from now, even if it sends nothing more. */
  isHeldFor(leaseMs: number): boolean {
    return performance.now() + leaseMs <= this.#heldUntil;
  }

  /**
   * Makes one try to place a hold of `leaseMs` for each loop of this process that lacks one. Another loop may use another
   * database, whose silence must not stop this one's jobs, so its answer is awaited only briefly.
   */
  async extendHolds(leaseMs: number): Promise<void> {
    const lacking = this.#neighbours().filter((neighbour) => !neighbour.isHeldFor(leaseMs));
    await Promise.all(lacking.map((neighbour) => {
      const extending = neighbour.#extending ??= neighbour.#extendHold();
      if (neighbour === this) return extending;
      const answered = new AbortController();
      void extending.then(() => answered.abort());
      return delay(Math.max(0, neighbour.#extendingSince + NEIGHBOUR_WAIT_MS - performance.now()), answered.signal);
    }));
  }

  async #extendHold(): Promise<void> {
    this.#extendingSince = performance.now();
    this.#earliestHoldEnd = Infinity;
    try {
      await this.#record(this.#nextBrief());
      this.#failures.succeeded("renewal");
      this.#heldUntil = this.#earliestHoldEnd;
    } catch (error) {
      await delay(this.#failures.failed("renewal", error));
    } finally {
      this.#extending = undefined;
    }
  }

  /** These heartbeats are frequent, so they describe the tasks only until that is known to be stored. */
  async #record(brief: Heartbeat, operation?: string): Promise<void> {
    const { tasks } = this;
    const heartbeat = tasks === this.#described ? brief : { ...brief, ...this.#description() };
    const operations = [heartbeatOperation(heartbeat), ...operation ? [operation] : []];
    await applyOperations(this.#engine.store, operations, undefined, HEARTBEAT_TIMEOUT_MS);
    this.#described = tasks;
  }

  #neighbours(): Registration[] {
    return inProcess.has(this) ? [...inProcess] : [this];
  }
}
