import { wasRefused } from "../db/errors.ts";
import { afterTurn } from "../platform/timers.ts";
import type { NewJob } from "../store/queries/enqueue.ts";
import {
  addClaimed,
  applyOperations,
  type ClaimResponse,
  type ClaimTerms,
  recordAndClaim,
  recordAndClaimAwaited,
} from "../store/queries/worker.ts";
import { REVISION } from "../store/schema/version.ts";
import type { QueueStatus } from "../store/wire.ts";
import { Attempt, type Claim, RELEASE } from "./attempt.ts";
import { formBatches } from "./batch.ts";
import { ClaimSizer, type SizedRequest } from "./claim-sizer.ts";
import type { FailureTracker } from "./failure-tracker.ts";
import type { Loan } from "./loans.ts";
import type { LoopContext } from "./loop-context.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";
import { MAX_REQUESTS_IN_FLIGHT } from "./prefetch-estimator.ts";
import type { QueueState, QueueTracker } from "./queue-tracker.ts";
import type { Slots } from "./slots.ts";

/** How long outcomes wait for a fuller request, while every slot has a job in line. Set by the benchmark's mixed row. */
const MAX_OUTCOME_DELAY_MS = 20;
/** The most awaited jobs that one claim for a lent slot considers. */
const MAX_AWAITED_IDS = 200;

interface ClaimRequest extends SizedRequest {
  readonly sentAt: number;
  /** Set if the request is for a lent slot instead, with the ids of the awaited jobs. */
  readonly lent?: { loan: Loan; ids: string[] };
}

/** Sends the statement that records buffered outcomes and claims further jobs, both in one round trip. */
export class Claimer {
  /** When `tick` next has something to do. */
  wakeAt = Infinity;
  /** After a failure, nothing is sent before this time. */
  #retryAt = 0;
  #sentAt = 0;
  readonly #loop: LoopContext;
  readonly #slots: Slots;
  readonly #outcomes: OutcomeBuffer;
  readonly #tracker: QueueTracker;
  readonly #failures: FailureTracker;
  readonly #inFlight = new Set<ClaimRequest>();
  readonly #sizer: ClaimSizer;

  constructor(
    loop: LoopContext,
    slots: Slots,
    outcomes: OutcomeBuffer,
    tracker: QueueTracker,
    failures: FailureTracker,
  ) {
    this.#loop = loop;
    this.#slots = slots;
    this.#outcomes = outcomes;
    this.#tracker = tracker;
    this.#failures = failures;
    this.#sizer = new ClaimSizer(loop, slots, tracker, this.#inFlight);
  }

  get busy(): boolean {
    return this.#inFlight.size > 0;
  }

  /** The tokens of the claims in flight, which may have committed already. */
  tokens(): number[] {
    return [...this.#inFlight].map(({ terms }) => terms.token);
  }

  /** Whether the loop still takes jobs: it is not stopping, and has time and `max_jobs` left. */
  isAccepting(now: number): boolean {
    const { settings, deadlines, prefetch } = this.#loop;
    return !this.#failures.obsolete && this.#slots.started < settings.max_jobs &&
      deadlines.hasTimeFor(now, prefetch.typicalRunMs);
  }

  /** Whether a job that is ready now would start here at once. */
  canClaim(now: number): boolean {
    const slots = this.#slots;
    return now >= this.#retryAt && !slots.isolating && slots.busy + slots.waiting < this.#loop.settings.concurrency;
  }

  /** A `LocalWorker`: stores a job as claimed if this loop is idle, and no limit applies to it. */
  storeClaimed(job: NewJob): Promise<number> | undefined {
    const now = performance.now();
    const queue = this.#tracker.find(job.queue);
    if (job.task === null || job.unique !== undefined || !queue?.isUnlimited(job.task)) return undefined;
    if (this.#tracker.mayHaveJobs || queue.hasJobsLeft || queue.cursor.isPiledUp) return undefined;
    if (!this.isAccepting(now) || !this.canClaim(now) || this.#sizer.freeSlots() < 1) return undefined;
    if (this.#failures.oldestFailure || this.#slots.wantsOneAtATime) return undefined;
    return this.#sendJob(job, queue, { queues: [], wanted: 1, terms: this.#terms(1), sentAt: now });
  }

  /** Sends as many requests as are useful. With `reportOnly`, a loop that takes no more jobs still asks what is left. */
  tick(now: number, reportOnly: boolean): void {
    this.wakeAt = now < this.#retryAt ? this.#retryAt : Infinity;
    while (this.#inFlight.size < MAX_REQUESTS_IN_FLIGHT && now >= this.#retryAt) {
      if (this.#claimForLentSlot(now)) continue;
      const room = this.isAccepting(now) ? this.#sizer.wanted(now) : 0;
      if (this.#isTooSoon(room, now)) return;
      const asksQueues = room > 0 || (reportOnly && !this.busy && this.#tracker.mayHaveJobs);
      if (!asksQueues && (!this.#outcomes.hasUnsent || this.#sizer.hasLimitedBacklog())) return;
      const mayResume = room > 0 && this.#loop.settings.concurrency > 1;
      const queues = asksQueues ? this.#tracker.nextRequests(now, mayResume) : [];
      const wanted = this.#sizer.wantedFrom(queues, room);
      const terms = this.#terms(this.#sizer.freeSlots());
      terms.spare_jobs = this.#sizer.spareJobs(wanted);
      this.#sentAt = now;
      void this.#send({ queues, wanted, terms, sentAt: now });
    }
  }

  /** Says whether it sent a request. `max_jobs` does not apply, or the handlers that have begun could not finish. */
  #claimForLentSlot(now: number): boolean {
    const loan = this.#slots.nextLoanToClaim();
    if (!loan || this.#failures.obsolete || now >= this.#loop.deadlines.closeAt) return false;
    loan.claiming = true;
    const lent = { loan, ids: [...loan.wanted].slice(0, MAX_AWAITED_IDS) };
    void this.#send({ queues: [], wanted: 0, terms: this.#terms(1), sentAt: now, lent });
    return true;
  }

  #terms(freeSlots: number): ClaimTerms {
    const { engine, settings, prefetch, registration } = this.#loop;
    return {
      revision: REVISION,
      worker: registration.id,
      token: randomToken(),
      lease: settings.lease,
      keys: registration.tasks.keyIds,
      free_slots: freeSlots,
      max_stalls: registration.tasks.maxStalls,
      start_window: prefetch.startWindowMs,
      detail: engine.listeners.wants("started", "completed") || undefined,
    };
  }

  #isTooSoon(wanted: number, now: number): boolean {
    if (this.#sizer.mustWaitForAnswer(wanted)) return true;
    if (this.#sizer.isWorthSending(wanted)) return false;
    if (!this.#outcomes.hasUnsent) return true;
    const dueAt = this.#sentAt + MAX_OUTCOME_DELAY_MS;
    if (now < dueAt) this.wakeAt = dueAt;
    return now < dueAt;
  }

  async #send(request: ClaimRequest): Promise<void> {
    const { queues, wanted, terms, lent } = request;
    const batch = this.#outcomes.take();
    this.#inFlight.add(request);
    try {
      const response = await this.#loop.runCounter.measuringWaits(batch.operations, (all) => this.#call(all, request));
      if (response.obsolete) this.#failures.markObsolete();
      this.#failures.succeeded("claim");
      this.#outcomes.recorded(batch, response.answers);
      this.#receive(request, response);
    } catch (error) {
      this.#outcomes.failed(batch, error);
      // The claim may have committed although its answer was lost.
      if ((wanted > 0 || lent) && !wasRefused(error)) {
        const asked = lent ? this.#tracker.all() : queues.map(({ queue }) => queue);
        for (const { name } of asked) this.#outcomes.releaseUnansweredClaim(name, terms.token);
      }
      for (const { queue } of queues) this.#tracker.markMayHaveJobs(queue.name);
      // Only a request that succeeds clears the failure, so make sure that there will be another.
      if (queues.length === 0) this.#tracker.markAllMayHaveJobs();
      this.#retryAt = performance.now() + this.#failures.failed("claim", error);
    } finally {
      this.#inFlight.delete(request);
      if (lent) lent.loan.claiming = false;
      this.#loop.wake();
    }
  }

  async #sendJob(job: NewJob, queue: QueueState, request: ClaimRequest): Promise<number> {
    const { store, signals } = this.#loop.engine;
    let attempts: Attempt[] = [];
    this.#inFlight.add(request);
    try {
      const added = await addClaimed(store, job, signals.notify, request.terms);
      if (added.job) {
        attempts = [new Attempt(this.#claimOf(request, queue, {}, added), queue.tasks, added.job, this.#slots)];
      }
      return added.id;
    } catch (error) {
      // The job may be stored and claimed although the answer was lost.
      if (!wasRefused(error)) this.#outcomes.releaseUnansweredClaim(queue.name, request.terms.token);
      throw error;
    } finally {
      // The caller has its answer first, since the handler may compute for long before it yields.
      afterTurn(() => {
        if (attempts[0]) this.#accept(attempts[0].claim, queue, attempts, attempts);
        this.#inFlight.delete(request);
        this.#loop.wake();
      });
    }
  }

  async #call(operations: string[], { queues, wanted, terms, lent }: ClaimRequest): Promise<ClaimResponse> {
    const { store } = this.#loop.engine;
    const specs = (lent ? this.#tracker.all() : queues).map(({ spec }) => spec);
    if (lent) return await recordAndClaimAwaited(store, operations, specs, lent.ids, terms);
    if (!this.#failures.obsolete) return await recordAndClaim(store, operations, specs, wanted, terms);
    // The newer schema may have dropped the function that claims, and kept the one that only records.
    return { now: "", answers: await applyOperations(store, operations), claims: [], tagged: false };
  }

  #claimOf(
    { terms, sentAt }: ClaimRequest,
    queue: QueueState,
    status: QueueStatus,
    { now, tagged }: Pick<ClaimResponse, "now" | "tagged">,
  ): Claim {
    return {
      worker: terms.worker,
      token: terms.token,
      sentAt,
      receivedAt: performance.now(),
      databaseTime: Date.parse(now),
      startBy: sentAt + terms.start_window,
      tagged,
      first: this.#slots.started === 0,
      queue: queue.name,
      controls: queue,
      rateLimited: status.rate_limited,
    };
  }

  /** `runs` are the `attempts`, with each batch as its first job. */
  #accept(claim: Claim, queue: QueueState, attempts: Attempt[], runs: Attempt[]): void {
    if (claim.sentAt < queue.controlsChangedAt) return attempts.forEach((attempt) => attempt.end(RELEASE));
    this.#slots.add(runs);
    const bytes = attempts.reduce((sum, { extras }) => sum + (extras?.size ?? 0), 0);
    this.#loop.prefetch.recordPayloads(bytes, attempts.length);
    if (bytes > 0) this.#loop.jobStatements.preload(attempts);
  }

  #receive(sent: ClaimRequest, response: ClaimResponse): void {
    const { queues, wanted, sentAt, lent } = sent;
    const { claims, awaited } = response;
    const receivedAt = performance.now();
    const slots = this.#slots;
    const claimOn = (queue: QueueState, status: QueueStatus): Claim => this.#claimOf(sent, queue, status, response);
    this.#loop.prefetch.recordRoundTrip(receivedAt - sentAt, claims.reduce((sum, { jobs }) => sum + jobs.length, 0));
    claims.forEach(({ status, jobs }, index) => {
      const request = queues[index]!;
      const { queue } = request;
      this.#tracker.answered(request, status, receivedAt);
      if (wanted === 0) this.#tracker.stopAsking(request);
      const claim = claimOn(queue, status);
      const attempts = jobs.map((job) => new Attempt(claim, queue.tasks, job, slots));
      const runs = formBatches(attempts, status.batches);
      if (runs.length > 0) this.#sizer.jobsPerRun = attempts.length / runs.length;
      this.#accept(claim, queue, attempts, runs);
    });
    if (lent && awaited) {
      const queue = this.#tracker.find(awaited.queue)!;
      queue.hasSharedLimits = awaited.status.limited ?? false;
      slots.addBorrower(lent.loan, new Attempt(claimOn(queue, awaited.status), queue.tasks, awaited.job, slots));
    } else if (lent) {
      // None of them can start now. Each is wanted again when its `result()` next reads it.
      for (const id of lent.ids) lent.loan.wanted.delete(id);
    }
  }
}

/** 52 random bits, which JSON and a bigint column both hold exactly. */
function randomToken(): number {
  const [high, low] = crypto.getRandomValues(new Uint32Array(2));
  return (high! >>> 12) * 2 ** 32 + low!;
}
