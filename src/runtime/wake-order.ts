import { signalAll } from "../store/queries/worker.ts";
import type { LoopContext } from "./loop-context.ts";
import type { QueueState, QueueTracker } from "./queue-tracker.ts";

/** When the second worker in line claims, the third, and all the others, in case those before them are dead or blocked. */
const STANDBY_DELAYS_MS = [100, 150, 200];
/** The least time between two wake-ups of all workers of a queue. Set by the benchmark's idle-workers row. */
const WAKE_ALL_INTERVAL_MS = 50;

/** What this worker owes its peers in one queue. */
interface Duty {
  /** Whose turn the latest notification was. Undefined after one that woke everybody. */
  first: string | undefined;
  /** When this worker claims although the turn was another's. */
  standbyAt: number;
  wokeAllAt: number;
}

/**
 * Lets one worker answer a notification, and not all. Its **peers** are the workers that claim the same jobs. Each puts
 * them in the same order for a notification's ticket, and the first claims. If that one is full or finds a backlog, it
 * wakes them all. The others claim after a delay, unless a later notification has gone to another worker.
 */
export class WakeOrder {
  /** When `tick` next has something to do. */
  wakeAt = Infinity;
  /** As of the last poll. */
  peers: string[] = [];
  readonly #loop: LoopContext;
  readonly #tracker: QueueTracker;
  readonly #duties = new Map<QueueState, Duty>();

  constructor(loop: LoopContext, tracker: QueueTracker) {
    this.#loop = loop;
    this.#tracker = tracker;
  }

  /** A notification says that the queue may have jobs. Without a `ticket` it is meant for every worker. */
  notified(name: string, ticket: number | undefined): void {
    const { id, isPeer } = this.#loop.registration;
    const queue = this.#tracker.find(name);
    if (!queue || this.peers.length === 0 || !isPeer) return this.#tracker.markMayHaveJobs(name);
    const now = performance.now();
    const duty = this.#duties.get(queue) ?? { first: undefined, standbyAt: Infinity, wokeAllAt: -Infinity };
    this.#duties.set(queue, duty);
    const { first, place } = ticket === undefined
      ? { first: undefined, place: 0 }
      : placeInLine(id, this.peers, ticket);
    if (ticket === undefined) duty.wokeAllAt = now;
    const standbyAt = now +
      (place === 0 ? Infinity : STANDBY_DELAYS_MS[Math.min(place, STANDBY_DELAYS_MS.length) - 1]!);
    // If the same worker is first again, it may be the one that does not answer.
    duty.standbyAt = first === duty.first ? Math.min(duty.standbyAt, standbyAt) : standbyAt;
    duty.first = first;
    if (place === 0) this.#tracker.markMayHaveJobs(name);
    else this.#tracker.markIfBusy(queue);
  }

  forget(peer: string): void {
    this.peers = this.peers.filter((id) => id !== peer);
  }

  /** `canClaim` says that this worker would start a job at once. */
  tick(now: number, canClaim: boolean): void {
    this.wakeAt = Infinity;
    for (const [queue, duty] of this.#duties) {
      if (now >= duty.standbyAt) this.#takeOver(queue, duty);
      this.wakeAt = Math.min(this.wakeAt, duty.standbyAt);
      if (duty.first !== this.#loop.registration.id || !this.#tracker.isMarked(queue)) continue;
      if (canClaim && !queue.hasBacklog) continue;
      const allowedAt = duty.wokeAllAt + WAKE_ALL_INTERVAL_MS;
      if (now >= allowedAt) this.#wakeAll(queue, duty, now);
      else this.wakeAt = Math.min(this.wakeAt, allowedAt);
    }
  }

  #takeOver(queue: QueueState, duty: Duty): void {
    duty.standbyAt = Infinity;
    duty.first = this.#loop.registration.id;
    this.#tracker.markMayHaveJobs(queue.name);
    this.#loop.wake();
  }

  #wakeAll(queue: QueueState, duty: Duty, now: number): void {
    duty.first = undefined;
    duty.wokeAllAt = now;
    // If this fails, the workers next in line claim all the same.
    signalAll(this.#loop.engine.store, queue.name).catch(() => {});
  }
}

/** Each worker's rank depends on itself and the ticket alone, so workers agree even if they know of different peers. */
export function placeInLine(id: string, peers: string[], ticket: number): { first: string; place: number } {
  const own = rankOf(id, ticket);
  let [first, lowest, place] = [id, own, 0];
  for (const peer of peers) {
    const rank = rankOf(peer, ticket);
    if (rank < own) place++;
    if (rank < lowest) [first, lowest] = [peer, rank];
  }
  return { first, place };
}

/** A multiplicative hash. */
function rankOf(id: string, ticket: number): number {
  let hash = ticket | 0;
  for (let index = 0; index < id.length; index++) {
    hash = Math.imul(hash ^ id.charCodeAt(index), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return hash;
}
