import { requestScoped } from "../platform/runtime.ts";
import { delay } from "../platform/timers.ts";

/** Lets `result()` stop waiting as soon as a worker of this process has recorded the job's end. */
export class Endings {
  readonly #waiting = new Map<number, Set<AbortController>>();

  announce(id: number): void {
    if (this.#waiting.size > 0) this.#waiting.get(id)?.forEach((waiter) => waiter.abort());
  }

  /** Resolves after `ms`, when the job has ended here, or when `signal` fires. */
  async wait(id: number, ms: number, signal: AbortSignal | undefined): Promise<void> {
    // In workerd one request may not wake another.
    if (requestScoped || signal?.aborted) return await delay(ms, signal);
    const waiter = new AbortController();
    const stop = (): void => waiter.abort();
    const waiters = this.#waiting.get(id) ?? new Set();
    this.#waiting.set(id, waiters.add(waiter));
    signal?.addEventListener("abort", stop);
    await delay(ms, waiter.signal);
    signal?.removeEventListener("abort", stop);
    waiters.delete(waiter);
    if (waiters.size === 0) this.#waiting.delete(id);
  }
}
