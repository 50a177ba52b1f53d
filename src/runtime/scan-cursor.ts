import type { QueueStatus } from "../store/queries/worker.ts";

/** Finding the head of a queue is slow past this many milliseconds, as it gets when dead index entries pile up. */
const SLOW_HEAD = 0.25;
/** A slow head is looked at only once in this many times its cost. */
const ALLOWANCE = 10;
/** And this many milliseconds later still, unless a hint says that jobs have come. */
const REST = 30;

/** Where a queue's last claim ended, and when the next must start at the head instead, for jobs that came in ahead. */
export class ScanCursor {
  #from: unknown;
  /** Zero while the head is quick to find. */
  #pause = 0;
  #lookedAt = 0;
  /** The queue's count of hints at the last look, and whether one had prompted it. */
  #hints = 0;
  #prompted = false;

  /** Where a claim that is sent now may resume. Undefined means that it looks at the head. */
  use(now: number, hints: number, mayResume: boolean): unknown {
    const hinted = hints !== this.#hints;
    // A lone hint may be an urgent job, and waits for nothing. Only a stream of them is held to the allowance.
    const pause = !hinted ? this.#pause + REST : this.#prompted ? this.#pause : 0;
    if (mayResume && this.#pause > 0 && this.#from && now < this.#lookedAt + pause) return this.#from;
    this.#lookedAt = now;
    this.#hints = hints;
    this.#prompted = hinted;
  }

  answered({ from, cost = 0, again }: QueueStatus, resumed: boolean, now: number): void {
    // A claim that resumed past the head cannot tell that the queue is empty.
    this.#from = resumed && again !== "now" ? undefined : from;
    if (resumed) return;
    this.#pause = cost > SLOW_HEAD ? cost * ALLOWANCE : 0;
    this.#lookedAt = now;
  }
}
