import { inCleanContext } from "../platform/async-context.ts";
import { after, type Timer } from "../platform/timers.ts";
import { signalCommitted } from "./queries/enqueue.ts";
import type { Store } from "./store.ts";

/** Enqueues are a stream when this many transactions have made one within this time. */
const STREAM_TRANSACTIONS = 3;
const STREAM_WINDOW_MS = 100;
/** A few checks may come this quickly. In the long run they are an interval apart, set by the benchmark's producers row. */
const QUICK_CHECK_MS = 10;
const QUICK_CHECKS = 4;
const CHECK_INTERVAL_MS = 100;
/** A check is put off while the stream has no pause this long, and has itself notified the same queues this recently. */
const STREAM_PAUSE_MS = 50;
const RECENT_NOTIFICATION_MS = 250;
/** Even then there is one this often, so that the list of transactions stays short. */
const LONGEST_INTERVAL_MS = 1000;
/** After a failed check, enqueues notify by themselves for this long. */
const SUSPEND_MS = 10_000;

/**
 * PostgreSQL commits the transactions that have sent a NOTIFY one at a time. So in a stream of enqueues, a transaction
 * sends none while another that has is open. This watches for its commit instead, and notifies then. If that fails, or the
 * process ends first, the next notification or poll finds the jobs.
 */
export class CommitNotifier {
  readonly #store: Store;
  readonly #seen = new WeakSet<object>();
  /** When the latest transactions made their first enqueue. */
  readonly #recent: number[] = Array(STREAM_TRANSACTIONS).fill(-Infinity);
  /** The queues of each transaction that is watched, by its id. */
  #watched = new Map<string, Set<string>>();
  /** Since the last check: when a transaction of the stream last notified each queue. */
  readonly #notifiedAt = new Map<string, number>();
  #checkedAt = -Infinity;
  #suspendedUntil = 0;
  /** The earliest time for the latest check. */
  #allowedAt = -Infinity;
  #timer: Timer | undefined;
  #checking: Promise<void> | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Counts an enqueue in `tx`, and says whether it may leave its notification to `watch`. */
  isStreaming(tx: object): boolean {
    const now = performance.now();
    const isStream = now - this.#recent[0]! < STREAM_WINDOW_MS;
    if (!this.#seen.has(tx)) {
      this.#seen.add(tx);
      this.#recent.shift();
      this.#recent.push(now);
    }
    return isStream && now >= this.#suspendedUntil && this.#store.canWatchCommits;
  }

  /** A transaction of the stream has notified by itself. */
  notified(queue: string): void {
    if (this.#timer) this.#notifiedAt.set(queue, performance.now());
  }

  watch(transaction: string, queues: Iterable<string>): void {
    this.#watched.set(transaction, new Set([...this.#watched.get(transaction) ?? [], ...queues]));
    this.#checkSoon();
  }

  /** Notifies for what has committed by now, and watches nothing further. */
  async close(): Promise<void> {
    this.#suspendedUntil = Infinity;
    await this.#checking;
    clearTimeout(this.#timer);
    if (this.#watched.size > 0) await this.#check();
    clearTimeout(this.#timer);
  }

  #checkSoon(): void {
    if (this.#timer) return;
    const now = performance.now();
    this.#allowedAt = Math.max(this.#allowedAt, now - QUICK_CHECKS * CHECK_INTERVAL_MS) + CHECK_INTERVAL_MS;
    const delayMs = Math.max(QUICK_CHECK_MS, this.#allowedAt - now);
    this.#timer = after(delayMs, this.#checkIfNeeded);
  }

  readonly #checkIfNeeded = (): void => {
    if (this.#isCoveredByStream(performance.now())) this.#timer = after(STREAM_PAUSE_MS, this.#checkIfNeeded);
    else this.#checking = inCleanContext(() => this.#check());
  };

  /** A worker that a later transaction wakes finds the jobs of the earlier ones too. */
  #isCoveredByStream(now: number): boolean {
    if (now - this.#recent.at(-1)! >= STREAM_PAUSE_MS || now - this.#checkedAt >= LONGEST_INTERVAL_MS) return false;
    const isRecent = (queue: string): boolean =>
      now - (this.#notifiedAt.get(queue) ?? -Infinity) < RECENT_NOTIFICATION_MS;
    return [...this.#watched.values()].every((queues) => [...queues].every(isRecent));
  }

  async #check(): Promise<void> {
    const checked = this.#watched;
    this.#watched = new Map();
    this.#checkedAt = performance.now();
    this.#notifiedAt.clear();
    const open = await signalCommitted(this.#store, checked).catch(() => {
      this.#suspendedUntil = Math.max(this.#suspendedUntil, performance.now() + SUSPEND_MS);
      return [];
    });
    this.#timer = undefined;
    for (const transaction of open) this.watch(transaction, checked.get(transaction)!);
    if (this.#watched.size > 0) this.#checkSoon();
  }
}
