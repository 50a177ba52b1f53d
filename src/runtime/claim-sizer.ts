import type { ClaimTerms } from "../store/queries/worker.ts";
import { JOBS_PER_CLAIM } from "../store/sql/batch-tasks.ts";
import type { LoopContext } from "./loop-context.ts";
import type { QueueRequest, QueueTracker } from "./queue-tracker.ts";
import type { Slots } from "./slots.ts";

/** The most jobs for a claim that counts limits. Other claims of its queue wait for its lock, so it is kept short. */
const MAX_LIMITED_BATCH = 400;
/** The fewest for which such a claim is sent while another request is in flight. Set by the benchmark's mixed row. */
const MIN_SECOND_LIMITED_BATCH = 100;

export interface SizedRequest {
  readonly queues: QueueRequest[];
  /** How many jobs to claim. With 0, the request only records outcomes and reports on its queues. */
  readonly wanted: number;
  readonly terms: ClaimTerms;
}

/** Says how many jobs the next claim asks for, from the slots, the limits and the requests in flight. */
export class ClaimSizer {
  /** In the last claim that brought any. It is above 1 where there were batches. */
  jobsPerRun = 1;
  readonly #loop: LoopContext;
  readonly #slots: Slots;
  readonly #tracker: QueueTracker;
  readonly #inFlight: ReadonlySet<SizedRequest>;

  constructor(loop: LoopContext, slots: Slots, tracker: QueueTracker, inFlight: ReadonlySet<SizedRequest>) {
    this.#loop = loop;
    this.#slots = slots;
    this.#tracker = tracker;
    this.#inFlight = inFlight;
  }

  /**
   * Jobs with limits are waiting here for slots. A claim would only find their keys busy, so the next request waits
   * until it can carry the outcomes that free those keys.
   */
  hasLimitedBacklog(): boolean {
    return this.#tracker.mayHaveJobs && this.#tracker.allLimited &&
      this.#slots.waiting > this.#loop.settings.concurrency;
  }

  /** Claims that count limits take turns, so a second small one would only lengthen the line. */
  mustWaitForAnswer(wanted: number): boolean {
    const isSmall = wanted > 0 && wanted * this.jobsPerRun < MIN_SECOND_LIMITED_BATCH;
    return isSmall && [...this.#inFlight].some(({ queues }) => !isSlow(queues)) && this.#tracker.allLimited;
  }

  /** A slow claim leaves half the slots to the claims that resume at the cursor meanwhile. */
  wantedFrom(queues: QueueRequest[], wanted: number): number {
    return isSlow(queues) ? Math.min(wanted, Math.ceil(this.#loop.settings.concurrency / 2)) : wanted;
  }

  /** A request costs the database as much as dozens of jobs. It is worth that once half of those fetched ahead have started. */
  isWorthSending(wanted: number): boolean {
    return wanted >= Math.min(this.#slots.waiting, this.#loop.prefetch.batchLimit) || this.#slots.isolating;
  }

  /** How many jobs a request that is sent now should claim, if the loop still takes any. */
  wanted(now: number): number {
    const slots = this.#slots;
    if (!this.#tracker.mayHaveJobs || slots.isolating) return 0;
    const claims = [...this.#inFlight].filter((request) => request.wanted > 0);
    if (claims.some(({ queues }) => slots.wantsOneAtATime || this.#tracker.isAlreadyRequested(queues))) return 0;
    if (this.hasLimitedBacklog()) return 0;
    const { settings, prefetch } = this.#loop;
    const prefetchCount = this.#tracker.mayPrefetch ? prefetch.prefetchCount(now, settings.concurrency) : 0;
    const room = Math.min(
      settings.concurrency + prefetchCount - slots.busy - slots.waiting,
      this.#jobsLeft(),
    );
    const batchLimit = Math.min(prefetch.batchLimit, this.#tracker.allLimited ? MAX_LIMITED_BATCH : Infinity);
    // Asking for more batches than one claim brings would leave no room for a second claim in flight.
    const most = Math.min(batchLimit, Math.ceil(JOBS_PER_CLAIM / this.jobsPerRun));
    return Math.max(0, Math.min(room - this.#requested(), slots.wantsOneAtATime ? 1 : most));
  }

  /** What `max_jobs` has left for the jobs that the claims in flight and the next one ask for. */
  #jobsLeft(): number {
    const { max_jobs } = this.#loop.settings;
    if (max_jobs === Infinity) return Infinity;
    let left = max_jobs - this.#slots.started - this.#slots.waitingJobs;
    for (const { terms } of this.#inFlight) left -= terms.spare_jobs ?? 0;
    return left;
  }

  /** A claim asks for runs, and a batch brings many jobs for one. They may use all that is left of `max_jobs`. */
  spareJobs(wanted: number): number | undefined {
    const spare = this.#jobsLeft() - this.#requested() - wanted;
    return wanted > 0 && spare < Infinity && this.#loop.registration.tasks.hasBatches ? spare : undefined;
  }

  /** How many jobs the claims in flight may bring. */
  #requested(): number {
    let count = 0;
    for (const { wanted } of this.#inFlight) count += wanted;
    return count;
  }

  /** How many jobs of a claim that is sent now are sure to start as they arrive. */
  freeSlots(): number {
    return this.#loop.settings.concurrency - this.#slots.busy - this.#slots.waiting - this.#requested();
  }
}

function isSlow(queues: QueueRequest[]): boolean {
  return queues.some((request) => request.isSlow);
}
