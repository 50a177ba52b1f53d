import { wasRefused } from "../db/errors.ts";
import { exchange, type Exchanged, type Terms } from "../store/queries/worker.ts";
import { Attempt } from "./attempt.ts";
import type { OutcomeBuffer } from "./outcome-buffer.ts";
import { MAX_TRIPS } from "./prefetch-estimator.ts";
import type { Asked, QueueTracker } from "./queue-tracker.ts";
import type { Slots } from "./slots.ts";
import type { LoopContext } from "./loop-context.ts";
import type { FailureTracker } from "./failure-tracker.ts";

/** A claim that counts limits keeps other claims of its queue waiting, so it is kept short. */
const MAX_GUARDED = 400;

interface ClaimRequest {
  readonly asked: Asked[];
  readonly wanted: number;
  readonly terms: Terms;
  readonly sentAt: number;
}

/** The round trips that record outcomes and claim jobs, both at once. */
export class Claimer {
  /** Nothing is sent before this, after a failure. */
  retryAt = 0;
  readonly #loop: LoopContext;
  readonly #slots: Slots;
  readonly #outcomes: OutcomeBuffer;
  readonly #tracker: QueueTracker;
  readonly #failures: FailureTracker;
  readonly #keys: string;
  readonly #trips = new Set<ClaimRequest>();

  constructor(
    loop: LoopContext,
    slots: Slots,
    outcomes: OutcomeBuffer,
    tracker: QueueTracker,
    failures: FailureTracker,
    keys: string,
  ) {
    this.#loop = loop;
    this.#slots = slots;
    this.#outcomes = outcomes;
    this.#tracker = tracker;
    this.#failures = failures;
    this.#keys = keys;
  }

  get busy(): boolean {
    return this.#trips.size > 0;
  }

  /** Whether the loop takes further jobs. */
  isOpen(now: number): boolean {
    const { plan, deadlines, prefetch } = this.#loop;
    return this.#slots.started < plan.max_jobs && deadlines.admits(now, prefetch.typical);
  }

  /** Sends as many trips as are useful. With `look`, a closed loop still asks what is left. */
  tick(now: number, look: boolean): void {
    while (this.#trips.size < MAX_TRIPS && now >= this.retryAt) {
      const wanted = this.#wanted(now);
      const asking = wanted > 0 || (look && !this.busy && this.#tracker.mayHaveJobs);
      // Outcomes that free keys go with the claim that is about to ask for them.
      if (!asking && (!this.#outcomes.ready || this.#awaitsBacklog())) return;
      const { engine, plan, prefetch } = this.#loop;
      const detail = engine.listeners.wants("started", "completed") || undefined;
      const terms = { token: randomToken(), lease: plan.lease, keys: this.#keys, slack: prefetch.slack, detail };
      const asked = asking ? this.#tracker.ask(now, wanted > 0 && plan.concurrency > 1) : [];
      void this.#travel({ asked, wanted, terms, sentAt: now });
    }
  }

  #awaitsBacklog(): boolean {
    return this.#tracker.mayHaveJobs && this.#tracker.guarded && this.#slots.waiting > this.#loop.plan.concurrency;
  }

  #wanted(now: number): number {
    const slots = this.#slots;
    if (!this.#tracker.mayHaveJobs || slots.guarded || !this.isOpen(now)) return 0;
    const claims = [...this.#trips].filter((trip) => trip.wanted > 0);
    if (claims.some((trip) => slots.narrow || this.#tracker.covered(trip.asked))) return 0;
    const { plan, prefetch } = this.#loop;
    // The keys of jobs that still wait here would only be found busy.
    if (this.#awaitsBacklog()) return 0;
    const room = Math.min(
      plan.concurrency + prefetch.ahead(now, plan.concurrency) - slots.size,
      plan.max_jobs - slots.started - slots.waiting,
    );
    const most = slots.narrow ? 1 : this.#tracker.guarded ? MAX_GUARDED : prefetch.batch;
    return Math.max(0, Math.min(claims.reduce((left, trip) => left - trip.wanted, room), most));
  }

  async #travel(trip: ClaimRequest): Promise<void> {
    const { asked, wanted, terms } = trip;
    const batch = this.#outcomes.take();
    this.#trips.add(trip);
    try {
      const answer = await exchange(
        this.#loop.engine.store,
        batch.operations,
        asked.map(({ spec }) => spec),
        wanted,
        terms,
      );
      this.#failures.answered("exchange");
      this.#outcomes.delivered(batch, answer.settled);
      this.#receive(trip, answer);
    } catch (error) {
      this.#outcomes.returned(batch, error);
      // The claim may have committed although its answer was lost.
      if (wanted > 0 && !wasRefused(error)) {
        for (const { queue } of asked) this.#outcomes.orphan(queue.name, terms.token);
      }
      for (const { queue } of asked) this.#tracker.hint(queue.name);
      // Something to ask makes sure of another trip, whose answer ends the failures.
      if (asked.length === 0) this.#tracker.hintAll();
      this.retryAt = performance.now() + this.#failures.failed("exchange", error);
    } finally {
      this.#trips.delete(trip);
      this.#loop.wake();
    }
  }

  #receive({ asked, wanted, terms: { token, slack }, sentAt }: ClaimRequest, { claims, now, tagged }: Exchanged): void {
    const receivedAt = performance.now();
    const slots = this.#slots;
    const first = slots.started === 0;
    const shared = { token, sentAt, receivedAt, databaseTime: Date.parse(now), startBy: sentAt + slack, tagged, first };
    this.#loop.prefetch.travelled(receivedAt - sentAt, claims.reduce((sum, { jobs }) => sum + jobs.length, 0));
    claims.forEach(({ status, jobs }, index) => {
      const { queue } = asked[index]!;
      this.#tracker.answered(asked[index]!, status, receivedAt);
      if (wanted === 0) this.#tracker.dismiss(asked[index]!);
      const claim = { ...shared, queue: queue.name };
      slots.admit(jobs.map((job) => new Attempt(claim, queue.tasks.get(job[1])!, job, slots.ended)));
    });
  }
}

/** 52 random bits, which JSON and a bigint column both hold exactly. */
function randomToken(): number {
  const [high, low] = crypto.getRandomValues(new Uint32Array(2));
  return (high! >>> 12) * 2 ** 32 + low!;
}
