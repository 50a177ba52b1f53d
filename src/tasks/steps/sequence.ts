import { nextTurn } from "../../platform/timers.ts";

/** When something ended, in milliseconds, and its rank among what ended then. */
export type Place = readonly [at: number, rank: number];

/**
 * Gives a handler the outcomes it waits for in the order in which they came about, one a turn, so that it can act on
 * each before the next. That is what makes a race end the same way in every replay.
 */
export class Sequence {
  /** The earliest is last. */
  readonly #waiting: { place: Place; deliver(): Promise<void> }[] = [];
  #delivering = false;

  add(place: Place, outcome: () => unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const deliver = (): Promise<void> => Promise.resolve().then(outcome).then(resolve, reject);
      this.#waiting.splice(this.#indexFor(place), 0, { place, deliver });
      if (!this.#delivering) void this.#deliverAll();
    });
  }

  #indexFor([at, rank]: Place): number {
    let low = 0;
    for (let high = this.#waiting.length; low < high;) {
      const middle = (low + high) >>> 1;
      const [otherAt, otherRank] = this.#waiting[middle]!.place;
      if ((otherAt - at || otherRank - rank) > 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  async #deliverAll(): Promise<void> {
    this.#delivering = true;
    while (this.#waiting.length > 0) {
      await nextTurn();
      await this.#waiting.pop()!.deliver();
    }
    this.#delivering = false;
  }
}
