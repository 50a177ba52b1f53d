/** A job is fetched ahead only if a slot should reach it this soon. Set by the benchmark's urgent and hoarding rows. */
const PREFETCH_HORIZON_MS = 40;
/** The time constant with which the count of recent runs decays. */
const RATE_DECAY_MS = 100;
/** An urgent job waits for the claims ahead of it, so a batch grows only while its round trip is shorter than this. */
const TARGET_ROUND_TRIP_MS = 26;
/** The limit on a batch stays in this range, set by the drain rows. A smaller one would not help on a slow network. */
const MIN_BATCH_LIMIT = 600;
const MAX_BATCH_LIMIT = 1200;
/** A batch of large payloads is kept to about this size. Set by the large-payloads row. */
const TARGET_BYTES = 2_000_000;
/** The database works on one claim while the handlers work on the other's jobs. More only contend for the same rows. */
export const MAX_REQUESTS_IN_FLIGHT = 2;

/** Measures handlers and round trips, to say how many jobs to claim beyond the free slots. */
export class PrefetchEstimator {
  /** A moving average of how long a run takes. */
  typicalRunMs = 0;
  #batchLimit = MIN_BATCH_LIMIT;
  /** Of the payloads that the last claim left to be loaded, for each of its jobs. */
  #bytesPerJob = 0;
  #roundTripMs = 0;
  /** A count of finished runs that decays over time. */
  #recentRuns = 0;
  #decayedAt = 0;

  recordRun(ms: number): void {
    // After a quiet spell the average is out of date, so the first run weighs more.
    const weight = this.#recentRuns < 1 ? 0.5 : 0.05;
    this.typicalRunMs += (ms - this.typicalRunMs) * weight;
    this.#recentRuns++;
  }

  /** The most jobs for one claim. */
  get batchLimit(): number {
    return Math.min(this.#batchLimit, Math.ceil(TARGET_BYTES / this.#bytesPerJob));
  }

  recordPayloads(bytes: number, jobs: number): void {
    if (jobs > 0) this.#bytesPerJob = bytes / jobs;
  }

  recordRoundTrip(ms: number, jobs: number): void {
    this.#roundTripMs += (ms - this.#roundTripMs) * (this.#roundTripMs === 0 ? 1 : 0.3);
    if (jobs < MIN_BATCH_LIMIT) return;
    const fitting = Math.min(Math.max(jobs * TARGET_ROUND_TRIP_MS / ms, MIN_BATCH_LIMIT), MAX_BATCH_LIMIT);
    this.#batchLimit = Math.round(this.#batchLimit + (fitting - this.#batchLimit) * 0.3);
  }

  /** A rate-limited job missed its start window, `ms` after its claim was sent. Later claims get a wider window. */
  recordLateStart(ms: number): void {
    this.#roundTripMs = Math.max(this.#roundTripMs, ms);
  }

  /** Prefetched jobs waited too long for a slot, so the measured rate no longer holds. */
  resetRate(): void {
    this.#recentRuns = 0;
  }

  /** How long after sending a claim its rate-limited jobs may start. */
  get startWindowMs(): number {
    return Math.ceil(25 + 3 * this.#roundTripMs);
  }

  /** How many jobs to hold beyond the slots: the lesser of what they could finish soon, and what they have been finishing. */
  prefetchCount(now: number, concurrency: number): number {
    // A single slot follows the queue's order exactly, which a job fetched early could break.
    if (concurrency === 1) return 0;
    const decayMs = RATE_DECAY_MS + 2 * this.#roundTripMs;
    this.#recentRuns *= Math.exp((this.#decayedAt - now) / decayMs);
    this.#decayedAt = now;
    const horizonMs = PREFETCH_HORIZON_MS + Math.min(this.#roundTripMs, PREFETCH_HORIZON_MS);
    const byCapacity = concurrency / this.typicalRunMs * horizonMs;
    // It allows for several round trips, so that a rate which only the round trips hold down can grow.
    const byRecentRate = this.#recentRuns / decayMs * (PREFETCH_HORIZON_MS + 12 * this.#roundTripMs);
    return Math.floor(Math.min(byCapacity, byRecentRate, MAX_REQUESTS_IN_FLIGHT * this.batchLimit));
  }
}
