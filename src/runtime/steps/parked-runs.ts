import { after, type Timer } from "../../platform/timers.ts";

/** These bound the memory that suspended jobs take in a loop. */
const MAX_RUNS = 100;
const KEEP_MS = 60_000;

/** A run whose job is suspended, and whose handler is still there to go on. */
export interface ParkedRun {
  /** Gives the run up, and fires its signal. */
  drop(): void;
}

/**
 * Keeps suspended runs in memory for a while. If the same loop claims the job again, its handler goes on from where it
 * waits. Replaying it from the top each time would make a job's cost grow with the square of its waits.
 */
export class ParkedRuns {
  /** The oldest first. */
  readonly #runs = new Map<number, { run: ParkedRun; timer: Timer }>();

  park(id: number, run: ParkedRun): void {
    this.take(id)?.drop();
    this.#runs.set(id, { run, timer: after(KEEP_MS, () => this.take(id)?.drop()) });
    if (this.#runs.size > MAX_RUNS) this.take(this.#runs.keys().next().value!)?.drop();
  }

  take(id: number): ParkedRun | undefined {
    const parked = this.#runs.get(id);
    this.#runs.delete(id);
    clearTimeout(parked?.timer);
    return parked?.run;
  }

  dropAll(): void {
    for (const id of [...this.#runs.keys()]) this.take(id)?.drop();
  }
}
