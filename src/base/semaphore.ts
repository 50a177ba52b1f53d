/** Lets a fixed number of actions run at once. The others wait their turn, in the order in which they came. */
export class Semaphore {
  readonly #queue: (() => void)[] = [];
  #free: number;

  constructor(permits: number) {
    this.#free = permits;
  }

  /** How many actions wait for their turn. */
  get waiting(): number {
    return this.#queue.length;
  }

  /** If `skip` resolves before its turn has come, the action runs beyond the limit, and is told so. */
  async run<T>(action: (skipped: boolean) => Promise<T>, skip?: Promise<void>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else if (!await this.#waitForTurn(skip)) return await action(true);
    try {
      return await action(false);
    } finally {
      const next = this.#queue.shift();
      if (next) next();
      else this.#free++;
    }
  }

  /** Gives false if it left the queue because of `skip`. */
  #waitForTurn(skip: Promise<void> | undefined): Promise<boolean> {
    return new Promise((resolve) => {
      const admit = (): void => resolve(true);
      this.#queue.push(admit);
      void skip?.then(() => {
        const place = this.#queue.indexOf(admit);
        if (place >= 0) this.#queue.splice(place, 1);
        resolve(false);
      });
    });
  }
}
