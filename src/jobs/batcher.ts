import { sqlState, wasRefused } from "../db/errors.ts";
import { requestScoped } from "../platform/runtime.ts";
import { insertJobs, type NewJob } from "../store/queries/enqueue.ts";
import type { Store } from "../store/store.ts";

/** The most that one statement carries. */
const MAX_JOBS = 5000;
const MAX_CHARACTERS = 4_000_000;
/** With this many statements under way, further jobs gather for the next. */
const MAX_FLIGHTS = 3;
/** Classes of SQLSTATE that any part of the statement would meet too: read-only, rights, locks and timeouts. */
const NO_JOB_AT_FAULT = /^(25|42|55|57)/;

interface Entry {
  draft: NewJob;
  resolve(id: number): void;
  reject(error: unknown): void;
}

/** Lets jobs enqueued at about the same time share one INSERT and one commit. */
export class Batcher {
  readonly #store: Store;
  readonly #notify: boolean;
  readonly #flights = new Set<Promise<unknown>>();
  #waiting: Entry[] = [];
  #shared = 0;

  constructor(store: Store, notify: boolean) {
    this.#store = store;
    this.#notify = notify;
  }

  /** Resolves once the job is committed. */
  add(draft: NewJob): Promise<number> {
    return new Promise((resolve, reject) => {
      // A unique key may have to wait for someone's transaction, and no neighbour should wait with it.
      if (draft.unique) this.track(this.#insert([{ draft, resolve, reject }]));
      else if (this.#waiting.push({ draft, resolve, reject }) === 1) queueMicrotask(this.#flush);
    });
  }

  /** Makes `settled` wait for an enqueue that goes past the batcher, or has yet to reach it. */
  track<T>(work: Promise<T>): Promise<T> {
    const end = (): boolean => this.#flights.delete(flight);
    const flight: Promise<unknown> = work.then(end, end);
    this.#flights.add(flight);
    // A promise of its own, so that a failure which the caller ignores is still reported.
    return work.then((value) => value);
  }

  async settled(): Promise<void> {
    // A call made in this tick may not have reached the batcher yet.
    await Promise.resolve();
    while (this.#flights.size > 0 || this.#waiting.length > 0) await Promise.all(this.#flights);
  }

  readonly #flush = (): void => {
    // In workerd, one request may not wait for another's statement.
    if (this.#shared >= MAX_FLIGHTS && !requestScoped) return;
    const waiting = this.#waiting;
    this.#waiting = [];
    for (const entries of chunks(waiting, (entry) => entry.draft)) {
      this.#shared++;
      this.track(this.#insert(entries)).then(() => (this.#shared--, this.#flush()));
    }
  };

  async #insert(entries: Entry[]): Promise<void> {
    try {
      const ids = await insertJobs(this.#store, entries.map((entry) => entry.draft), this.#notify);
      entries.forEach((entry, index) => entry.resolve(ids[index]!));
    } catch (error) {
      // Only a refusal is known to have stored nothing. Halving finds the job at fault and spares the rest.
      const divisible = entries.length > 1 && wasRefused(error) && !NO_JOB_AT_FAULT.test(sqlState(error)!);
      if (!divisible) return entries.forEach((entry) => entry.reject(error));
      await this.#insert(entries.slice(0, entries.length / 2));
      await this.#insert(entries.slice(entries.length / 2));
    }
  }
}

/** Cuts a list into the pieces that fit one statement each. */
export function* chunks<Item>(items: readonly Item[], draftOf: (item: Item) => NewJob): Generator<Item[]> {
  for (let start = 0, end = 0; start < items.length; start = end) {
    for (let size = 0; end < items.length && end - start < MAX_JOBS && size < MAX_CHARACTERS; end++) {
      size += draftOf(items[end]!).payload.length;
    }
    yield items.slice(start, end);
  }
}
