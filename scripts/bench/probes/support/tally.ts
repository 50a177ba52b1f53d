const STALL_MS = 60_000;

/** Records which jobs ran, in a byte each so that it does not weigh on the memory figures. */
export class Tally {
  count = 0;
  #runs: Uint8Array;
  #awaited = Infinity;
  #wake = (): void => {};
  #fault?: Error;

  constructor(capacity: number) {
    this.#runs = new Uint8Array(capacity);
  }

  record(n: number): void {
    this.#runs[n]!++;
    if (++this.count === this.#awaited) this.#wake();
  }

  has(n: number): boolean {
    return this.#runs[n]! > 0;
  }

  /** Keeps the error for `verify`: thrown in a handler, it would only be retried. */
  fail(error: Error): void {
    this.#fault ??= error;
  }

  /** Resolves once this many runs are recorded, and rejects if the queue stops making progress first. */
  async reached(count: number): Promise<void> {
    if (this.count >= count) return;
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    this.#awaited = count;
    this.#wake = resolve;
    let seen = this.count;
    const watchdog = setInterval(() => {
      if (this.count === seen) {
        reject(new Error(`The queue stalled after ${seen} of ${count} jobs.`));
      }
      seen = this.count;
    }, STALL_MS);
    await promise.finally(() => clearInterval(watchdog));
  }

  /** Throws unless this many different jobs each ran exactly once. */
  verify(expected: number): void {
    if (this.#fault) throw this.#fault;
    const once = this.#runs.reduce((sum, runs) => sum + Number(runs === 1), 0);
    if (once === expected && this.count === expected) return;
    throw new Error(`Expected ${expected} jobs to run once each, but ${once} did, in ${this.count} runs.`);
  }
}
