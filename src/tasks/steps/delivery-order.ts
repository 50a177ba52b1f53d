import type { History, Operation } from "../../jobs/history.ts";
import type { Request } from "./request.ts";

/** The least time that a replay allows a handler for what it does between two operations. */
const MIN_GRACE_MS = 1000;
/** It also allows this many times what that took before. */
const GRACE_FACTOR = 4;

/**
 * Says which outcome a handler gets next: always in the order of their entries, so a race has the same winner in every
 * run. An outcome that the handler does not ask for is passed over, because a deploy may have removed its step.
 */
export class DeliveryOrder {
  /** Requests that have their outcome. The earliest is last. */
  readonly #ready: Request[] = [];
  /** Outcomes that the handler asked for after some I/O of its own, and has yet to ask for now. The earliest is last. */
  readonly #expected: Operation[] = [];
  readonly #requested = new WeakSet<Operation>();

  constructor(history: History) {
    for (const operation of history.operations) this.expect(operation);
  }

  /** Notes a stored outcome that no request has asked for. */
  expect(operation: Operation): void {
    if (operation.outcome?.lag !== undefined) insert(this.#expected, operation, (each) => each.outcome?.order ?? -1);
  }

  requested(operation: Operation): void {
    this.#requested.add(operation);
  }

  add(request: Request): void {
    insert(this.#ready, request, orderOf);
  }

  /** How much longer to wait for the handler to ask for an earlier outcome, given how long it has been left alone. */
  holdBackMs(idleMs: number): number {
    const next = this.#ready.at(-1);
    for (let first; (first = this.#expected.at(-1)); this.#expected.pop()) {
      if (this.#requested.has(first) || !first.outcome) continue;
      if (next && orderOf(next) < first.outcome.order) return 0;
      const left = Math.max(MIN_GRACE_MS, GRACE_FACTOR * first.outcome.lag!) - idleMs;
      if (left > 0) return left;
    }
    return 0;
  }

  take(): Request | undefined {
    return this.#ready.pop();
  }

  get empty(): boolean {
    return this.#ready.length === 0;
  }
}

/** A failure that was not stored comes last. */
function orderOf({ operation }: Request): number {
  return operation?.outcome?.order ?? Infinity;
}

/** Keeps a list in descending order. */
function insert<T>(list: T[], item: T, order: (item: T) => number): void {
  let low = 0;
  for (let high = list.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (order(list[middle]!) > order(item)) low = middle + 1;
    else high = middle;
  }
  list.splice(low, 0, item);
}
