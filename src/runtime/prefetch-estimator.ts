/** A job is fetched ahead only if handlers should reach it within this many milliseconds. */
const HORIZON = 40;
/** How fast the count of recent jobs fades. */
const MEMORY = 100;
/** An urgent job waits for the trips ahead of it, so a batch grows only while its trip takes less than this. */
const LONGEST_TRIP = 26;
/** The limit on a batch stays in this range. A smaller one would not shorten a trip over a slow network. */
const [USUAL_BATCH, LARGEST_BATCH] = [600, 1200];
/** The database works on one trip while the handlers work on the other's jobs. More only get in each other's way. */
export const MAX_TRIPS = 2;

/** Measures handlers and round trips, to say how many jobs to fetch ahead. */
export class PrefetchEstimator {
  /** Milliseconds that a run takes, lately. */
  typical = 0;
  /** The most jobs for one claim. */
  batch: number = USUAL_BATCH;
  #trip = 0;
  #recent = 0;
  #fadedAt = 0;

  ran(ms: number): void {
    this.typical += (ms - this.typical) * (this.#recent++ < 1 ? 0.5 : 0.05);
  }

  travelled(ms: number, jobs: number): void {
    this.#trip += (ms - this.#trip) * 0.3;
    if (jobs < USUAL_BATCH) return;
    const fitting = Math.min(Math.max(jobs * LONGEST_TRIP / ms, USUAL_BATCH), LARGEST_BATCH);
    this.batch = Math.round(this.batch + (fitting - this.batch) * 0.3);
  }

  /** A job could not start within the slack of its claim, so later claims allow more. */
  tookLong(ms: number): void {
    this.#trip = Math.max(this.#trip, ms);
  }

  /** Jobs waited too long for a slot, so what was measured no longer holds. */
  forget(): void {
    this.#recent = 0;
  }

  /** How long after sending a claim its rate-limited jobs may start. */
  get slack(): number {
    return Math.ceil(25 + 3 * this.#trip);
  }

  /** The lesser of what the slots could finish in the horizon and what they have been finishing. */
  ahead(now: number, concurrency: number): number {
    // A single slot follows the queue's order exactly, which a job fetched early could break.
    if (concurrency === 1) return 0;
    const memory = MEMORY + 2 * this.#trip;
    this.#recent *= Math.exp((this.#fadedAt - now) / memory);
    this.#fadedAt = now;
    const possible = concurrency / this.typical * (HORIZON + Math.min(this.#trip, HORIZON));
    // Room for several trips, so that a rate which only the trips hold down can grow.
    const proven = this.#recent / memory * (HORIZON + 12 * this.#trip);
    return Math.floor(Math.min(possible, proven, MAX_TRIPS * this.batch));
  }
}
