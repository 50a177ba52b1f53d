import { after, type Timer } from "../platform/timers.ts";

/** Lets one loop sleep until a time or a ring. A ring that comes while the loop is awake is not missed. */
export class Alarm {
  #rung = false;
  #wake: (() => void) | undefined;
  #timer: Timer | undefined;
  #timerAt = Infinity;

  readonly ring = (): void => {
    if (this.#wake) this.#wake();
    else this.#rung = true;
    this.#wake = undefined;
  };

  /** `time` is on the clock of `performance.now()`. It may wake early, so callers check what they wait for. */
  waitUntil(time: number): Promise<void> | undefined {
    if (this.#rung) {
      this.#rung = false;
      return undefined;
    }
    // A busy loop passes here thousands of times a second; an earlier timer is left standing.
    if (time < this.#timerAt) {
      this.stop();
      this.#timerAt = time;
      this.#timer = after(time - performance.now(), () => {
        this.#timerAt = Infinity;
        this.ring();
      });
    }
    return new Promise((resolve) => this.#wake = resolve);
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timerAt = Infinity;
  }
}
