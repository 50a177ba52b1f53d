import { sqlState, wasRefused } from "../db/errors.ts";
import { requestScoped } from "../platform/runtime.ts";
import { insertJobs, type NewJob } from "../store/queries/enqueue.ts";
import { countFitting } from "../store/statement-size.ts";
import type { Store } from "../store/store.ts";

/** The most that one statement carries. */
const MAX_JOBS = 5000;
/** With this many shared statements in flight, further jobs gather for the next. */
const MAX_STATEMENTS = 3;
/**
 * Classes of SQLSTATE that any part of the statement would meet too: read-only, deadlocks, rights, a full disk, locks,
 * timeouts, and faults of the server or of a pooler.
 */
const NO_JOB_AT_FAULT = /^(25|40|42|53|55|57|58|XX)/;
/** Replacing another role's job is refused with this, while its neighbours may be allowed. */
const INSUFFICIENT_PRIVILEGE = "42501";

/** A job, and the call that waits for its id. */
interface Call {
  job: NewJob;
  resolve(id: number): void;
  reject(error: unknown): void;
}

/** A worker of this process. It gives the id of a job that it stores itself in order to start it, or undefined to decline. */
export type LocalWorker = (job: NewJob) => Promise<number> | undefined;

/** Lets jobs enqueued at about the same time share one INSERT and one commit. */
export class Batcher {
  /** Each is offered a job that is enqueued by itself. */
  readonly localWorkers: Set<LocalWorker> = new Set();
  readonly #store: Store;
  readonly #notify: boolean;
  readonly #inFlight = new Set<Promise<unknown>>();
  /** For each unique key that has a statement in flight, the calls that came after it. */
  readonly #byUniqueKey = new Map<string, Call[]>();
  #waiting: Call[] = [];
  #sharedStatements = 0;

  constructor(store: Store, notify: boolean) {
    this.#store = store;
    this.#notify = notify;
  }

  /** Resolves once the job is committed. */
  add(job: NewJob): Promise<number> {
    return new Promise((resolve, reject) => {
      const call = { job, resolve, reject };
      if (job.unique !== undefined) return this.#addUnique(job.unique, call);
      this.#waiting.push(call);
      if (this.#waiting.length === 1) queueMicrotask(this.#flush);
    });
  }

  /** Makes `settled` wait for an enqueue that goes past the batcher, or has yet to reach it. */
  track<T>(work: Promise<T>): Promise<T> {
    const end = (): boolean => this.#inFlight.delete(tracked);
    const tracked: Promise<unknown> = work.then(end, end);
    this.#inFlight.add(tracked);
    // A promise of its own, so that a failure which the caller ignores is still reported.
    return work.then((value) => value);
  }

  /** Resolves once every enqueue that has been called is stored or has failed. */
  async settled(): Promise<void> {
    // A call made in this tick may not have reached the batcher yet.
    await Promise.resolve();
    while (this.#inFlight.size > 0 || this.#waiting.length > 0) await Promise.all(this.#inFlight);
  }

  /** A unique key may have to wait for someone's transaction, so only calls with the same key share a statement. */
  #addUnique(key: string, call: Call): void {
    // In workerd, one request may not wait for another's statement.
    if (requestScoped) return void this.track(this.#insert([call]));
    const queued = this.#byUniqueKey.get(key);
    if (queued) queued.push(call);
    else this.track(this.#insertInOrder(key, [call]));
  }

  async #insertInOrder(key: string, queued: Call[]): Promise<void> {
    this.#byUniqueKey.set(key, queued);
    while (queued.length > 0) {
      for (const calls of chunks(queued.splice(0), (call) => call.job)) await this.#insert(calls);
    }
    this.#byUniqueKey.delete(key);
  }

  readonly #flush = (): void => {
    if (this.#sharedStatements >= MAX_STATEMENTS && !requestScoped) return;
    const waiting = this.#waiting;
    this.#waiting = [];
    for (const calls of chunks(waiting, (call) => call.job)) {
      this.#sharedStatements++;
      this.track(this.#insert(calls)).then(() => {
        this.#sharedStatements--;
        this.#flush();
      });
    }
  };

  #offer(job: NewJob): Promise<number> | undefined {
    // An enqueue that is under way would be overtaken.
    if (this.#sharedStatements > 1) return undefined;
    for (const worker of this.localWorkers) {
      const stored = worker(job);
      if (stored) return stored;
    }
  }

  /** Never rejects: it settles each call. */
  async #insert(calls: Call[]): Promise<void> {
    try {
      const offered = calls.length === 1 && this.#offer(calls[0]!.job);
      const ids = offered
        ? [await offered]
        : await insertJobs(this.#store, calls.map((call) => call.job), this.#notify);
      calls.forEach((call, index) => call.resolve(ids[index]!));
    } catch (error) {
      if (calls.length === 1 || !mayBlameOneJob(error, calls[0]!.job)) {
        return calls.forEach((call) => call.reject(error));
      }
      // Halving finds the job at fault and spares the rest.
      await this.#insert(calls.slice(0, calls.length / 2));
      await this.#insert(calls.slice(calls.length / 2));
    }
  }
}

/** Only a refusal is known to have stored nothing, so nothing else may be sent again. */
function mayBlameOneJob(error: unknown, first: NewJob): boolean {
  if (!wasRefused(error)) return false;
  const state = sqlState(error)!;
  return !NO_JOB_AT_FAULT.test(state) || (state === INSUFFICIENT_PRIVILEGE && first.unique !== undefined);
}

/** Cuts a list into the pieces that fit one statement each. */
export function* chunks<Item>(items: readonly Item[], jobOf: (item: Item) => NewJob): Generator<Item[]> {
  for (let start = 0; start < items.length;) {
    const count = countFitting(items, (item) => jobOf(item).payload.length, { start, most: MAX_JOBS });
    yield items.slice(start, start + count);
    start += count;
  }
}
