import { setImmediate } from "node:timers";

/** Timers overflow past 24.8 days, and then fire at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export type Timer = ReturnType<typeof setTimeout>;

/** Like setTimeout, but a delay past what a timer can hold waits as long as one can. */
export function after(ms: number, action: () => void): Timer {
  return setTimeout(action, Math.min(Math.max(Math.ceil(ms), 0), LONGEST_TIMER_MS));
}

/** Runs `action` once pending promises and I/O have had their turn. */
export function afterTurn(action: () => void): void {
  setImmediate(action);
}

export function nextTurn(): Promise<void> {
  return new Promise(afterTurn);
}

/** Resolves after `ms`, or as soon as the signal fires. */
export function delay(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const finish = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", finish);
      resolve();
    };
    const timer = after(ms, finish);
    signal?.addEventListener("abort", finish);
  });
}

/** A timer that fires this late shows that the event loop was blocked. */
const LATE_MS = 250;

/**
 * Settles as `promise` does, or rejects with what `expire` gives once `ms` have passed. If the event loop was blocked
 * then, the answer may be waiting unread, or the request unsent, so the wait goes on for as long again as it was late.
 */
export function within<T>(ms: number, promise: PromiseLike<T>, expire: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const dueAt = performance.now() + ms;
    let timer = after(ms, () => {
      const lateMs = performance.now() - dueAt;
      if (lateMs < LATE_MS) reject(expire());
      else timer = after(Math.min(lateMs, ms), () => reject(expire()));
    });
    promise.then((value) => {
      clearTimeout(timer);
      resolve(value);
    }, (error) => {
      clearTimeout(timer);
      reject(error);
    });
  });
}
