import type { Payload } from "../../queues/payload.ts";

/** Times one job after another, from just before its enqueue to the start of its handler. */
export class StartTimer {
  #awaited?: { n: number; resolve(at: number): void };

  /** The handler calls this first. */
  started(n: number, at: number = performance.now()): void {
    if (n === this.#awaited?.n) this.#awaited.resolve(at);
  }

  async time(job: Payload, enqueue: (job: Payload) => Promise<unknown>): Promise<number> {
    const { promise, resolve } = Promise.withResolvers<number>();
    this.#awaited = { n: job.n, resolve };
    const before = performance.now();
    await enqueue(job);
    return (await promise) - before;
  }
}
