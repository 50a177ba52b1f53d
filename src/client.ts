import type { Tx } from "./db/database.ts";
import { transaction } from "./db/transactions.ts";
import { type Channel, createChannel } from "./events/channel.ts";
import { type Watch, watch } from "./events/watch.ts";
import { createHandler, type Handler } from "./http/handler.ts";
import type { HandlerOptions } from "./http/options.ts";
import { cancelJobs, erase, type JobFilter, type JobPage, listJobs, prune, retryJobs } from "./jobs/admin.ts";
import { type Job, JobHandle } from "./jobs/handle.ts";
import type { JobInfo } from "./jobs/info.ts";
import { JOB_EVENTS, type JobEvent } from "./jobs/listeners.ts";
import { reseal, type ResealOptions, type ResealReport } from "./sealing/reseal.ts";
import { createEngine, type DueqOptions } from "./options.ts";
import { type Queue, type QueueOptions, Queues } from "./queue.ts";
import type { Engine } from "./runtime/engine.ts";
import { close, drain, work, type Worker } from "./runtime/modes.ts";
import type { DrainOptions, RunOptions } from "./runtime/options.ts";
import type { DrainReport } from "./runtime/runtime.ts";
import { listSchedules, type Schedule, schedule, type ScheduleInfo, unschedule } from "./schedules/schedules.ts";
import { removeWatch } from "./store/queries/events.ts";
import type { RoleKind } from "./store/schema/roles.ts";
import { migrate } from "./store/schema/install.ts";
import { type QueueStats, queueStats } from "./store/queries/stats.ts";
import { listWorkers, type WorkerInfo } from "./store/queries/workers.ts";
import type { DefineTask } from "./tasks/define.ts";
import { callback, name, oneOf, text } from "./base/rules.ts";
import type { Schema } from "./base/schema.ts";
import type { Duration } from "./base/time.ts";

/** Registered globally, so that the command line finds a Dueq made by another copy of this package. */
const ENGINE = Symbol.for("dueq.engine");

/** The parts behind a Dueq, for the command line and the test helpers; undefined for any other value. */
export function engineOf(value: Dueq): Engine;
export function engineOf(value: unknown): Engine | undefined;
export function engineOf(value: unknown): Engine | undefined {
  return Object(value)[ENGINE];
}

/** Set by the command line while it loads task files, so that it finds their Dueq and can point it elsewhere. */
export interface Host {
  options(given: DueqOptions | undefined): DueqOptions | undefined;
  adopt(dueq: Dueq): void;
}

/** A task queue in one PostgreSQL schema. It connects on first use. */
export class Dueq {
  readonly #engine: Engine;
  readonly #queues: Queues;

  constructor(options?: DueqOptions) {
    const host: Host | undefined = Reflect.get(globalThis, Symbol.for("dueq.host"));
    this.#engine = createEngine(host ? host.options(options) : options);
    this.#queues = new Queues(this.#engine);
    Object.defineProperty(this, ENGINE, { value: this.#engine });
    host?.adopt(this);
  }

  queue<T = unknown>(name: string, options?: QueueOptions<T>): Queue<T> {
    return this.#queues.get(name, options);
  }

  /** The same as `queue("default").task`. */
  get task(): DefineTask {
    return this.queue("default").task;
  }

  /** Starts a long worker. */
  work(options?: RunOptions & { signal?: AbortSignal }): Promise<Worker> {
    return work(this.#engine, options);
  }

  /** Runs what is due, including what falls due meanwhile, and returns when nothing is or the budget ends. */
  drain(options?: DrainOptions & { signal?: AbortSignal }): Promise<DrainReport> {
    return drain(this.#engine, options);
  }

  /** The HTTP API and a drain for each tick, in the shape that serverless platforms take as a default export. */
  handler(options?: HandlerOptions): Handler {
    return createHandler(this.#engine, options);
  }

  job<R = unknown>(id: string): Job<R> {
    return new JobHandle(this.#engine, text(id, "The id of a job"), false);
  }

  jobs(filter?: JobFilter & JobPage): Promise<JobInfo[]> {
    return listJobs(this.#engine, filter);
  }

  stats(): Promise<QueueStats[]> {
    return queueStats(this.#engine.store);
  }

  /**
   * Live workers and recent drains, then the workers that stopped or died in the last hour. Each group is newest first.
   * Of the drains that serve the same tasks, only the last ten are kept.
   * @example
   * ```ts
   * const live = (await dueq.workers()).filter((worker) => worker.state === "live");
   * ```
   */
  workers(): Promise<WorkerInfo[]> {
    return listWorkers(this.#engine.store);
  }

  /** Starts the matching jobs afresh, and counts them. Without a state in the filter, the failed ones. */
  retry(filter: JobFilter): Promise<number> {
    return retryJobs(this.#engine, filter);
  }

  /** Cancels the matching jobs that are unfinished, and counts them. */
  cancel(filter: JobFilter): Promise<number> {
    return cancelJobs(this.#engine, filter);
  }

  /** Deletes finished jobs, and counts them: those past their `keep`, or else those finished before `older_than`. */
  prune(options?: { queue?: string; older_than?: Duration }): Promise<number> {
    return prune(this.#engine, options);
  }

  /** Deletes every job of a subject, in any state and with its children, and counts them. */
  erase(filter: { subject: string }): Promise<number> {
    return erase(this.#engine, filter);
  }

  /** Moves stored jobs and schedules to the newest key. Drop an older key only once the report says `done`. */
  reseal(options?: ResealOptions): Promise<ResealReport> {
    return reseal(this.#engine, options);
  }

  /** Stores a schedule, or changes the one of that name. */
  schedule(name: string, timing: Schedule): Promise<void> {
    return schedule(this.#engine, name, timing, this.#engine.registry.targetOf);
  }

  unschedule(name: string): Promise<boolean> {
    return unschedule(this.#engine, name);
  }

  schedules(): Promise<ScheduleInfo[]> {
    return listSchedules(this.#engine);
  }

  channel<T = unknown>(name: string, options?: { input?: Schema<unknown, T> }): Channel<T> {
    return createChannel(this.#engine, name, options);
  }

  /** Installs a trigger that turns a table's changes into jobs or channel events. */
  watch(options: Watch): Promise<void> {
    return watch(this.#engine, options, this.#engine.registry.targetOf);
  }

  async unwatch(watchName: string): Promise<boolean> {
    return await removeWatch(this.#engine.store, name(watchName, "The name of a watch"));
  }

  /** Events of this process. Returns the function that unsubscribes. */
  on(event: JobEvent, listener: (job: JobInfo) => void): () => void {
    return this.#engine.listeners.add(oneOf(...JOB_EVENTS)(event, "The event"), callback(listener, "The listener"));
  }

  /** Commits when `body` resolves, and rolls back when it throws. Pass its `tx` to the calls that belong in it. */
  async transaction<T>(body: (tx: Tx) => Promise<T>): Promise<T> {
    callback(body, "The body of a transaction");
    const result = await transaction(await this.#engine.store.open(), body);
    // A drain that an enqueue in it started came too early to see the job.
    this.#engine.signals.emit("ready", "");
    return result;
  }

  /** Installs or upgrades the schema now. `distribute` also spreads the jobs over a Citus cluster. */
  migrate(options?: { distribute?: boolean }): Promise<void> {
    return migrate(this.#engine.store, options);
  }

  /** Gives a database role that exists just what its kind needs. */
  async grant(role: string, as: RoleKind): Promise<void> {
    // It names every object of the schema, and so would load the migrations with each process.
    const { grant } = await import("./store/schema/grants.ts");
    await grant(this.#engine.store, role, as);
  }

  /** Stops this Dueq's workers and drains, finishes its pending enqueues, and closes its connections. */
  close(): Promise<void> {
    return close(this.#engine);
  }
}
