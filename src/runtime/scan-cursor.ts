import type { QueueStatus } from "../store/wire.ts";
import { ScanThrottle } from "./scan-throttle.ts";

/** A scan from the head of a queue counts as slow past this, as it gets when dead index entries pile up. */
const SLOW_SCAN_MS = 0.25;
/** Slow scans from the head are spaced this many times their own cost apart. */
const SCAN_SPACING_FACTOR = 10;
/** They are spaced this much further while no notification says that jobs have come. */
const QUIET_SPACING_MS = 30;
/** Two scans in a row that take this long show that vacuum is held up, as by an old snapshot. */
const PILED_UP_MS = 3;
/** Then an empty queue's cursor goes back at least this far, for the jobs of transactions that committed late. */
const LOOK_BACK_MS = 250;

/** How a claim used the cursor. */
export interface CursorUse {
  /** It resumes at the cursor, instead of scanning from the head. */
  readonly resumed: boolean;
  /** The cursor's count when the claim was sent. */
  readonly headScans: number;
}

/**
 * Where a queue's last claim ended. Dead index entries make a scan from the head slow, so claims resume at the cursor.
 * But only a scan from the head finds a job that sorts before the cursor, so this also says when one is due.
 */
export class ScanCursor {
  /** How many scans from the head have been answered. */
  headScans = 0;
  #position: unknown;
  readonly #head = new ScanThrottle(SLOW_SCAN_MS, SCAN_SPACING_FACTOR);
  readonly #lookAhead = new ScanThrottle(SLOW_SCAN_MS, SCAN_SPACING_FACTOR);
  /** The queue's `markCount` at the last scan from the head, and whether one had prompted that scan. */
  #markCount = 0;
  #scanWasPrompted = false;
  #verySlowScans = 0;
  /** Two earlier positions, and when the newer was reached. The older is from at least LOOK_BACK_MS before that. */
  #earlier: { older?: unknown; newer?: unknown; at: number } = { at: -Infinity };
  readonly #mustReachHead: boolean;

  /** `mustReachHead` is for a drain, which cannot put off the scan that shows the queue to be empty. */
  constructor(mustReachHead = false) {
    this.#mustReachHead = mustReachHead;
  }

  get isPiledUp(): boolean {
    return this.#verySlowScans >= 2;
  }

  /** When a queue that seemed empty from the cursor is to be scanned from the head. */
  get headScanAt(): number {
    return this.#position ? this.#head.dueAt + QUIET_SPACING_MS : 0;
  }

  /** Where a claim that is sent now may resume. Undefined means that it scans from the head. */
  use(now: number, markCount: number, mayResume: boolean): unknown {
    const notified = markCount !== this.#markCount;
    let dueAt = this.#head.dueAt + QUIET_SPACING_MS;
    // A notification may announce an urgent job. The first gets a scan at once; later ones are throttled.
    if (notified) dueAt = this.#scanWasPrompted || this.isPiledUp ? this.#head.dueAt : 0;
    if (mayResume && this.#head.spacingMs > 0 && now < dueAt && this.#position) return this.#position;
    this.#head.scannedAt = now;
    this.#markCount = markCount;
    this.#scanWasPrompted = notified;
  }

  /** Whether a claim that resumes now should first look for urgent jobs, as scans from the head are far apart. */
  looksAhead(now: number): boolean {
    return this.isPiledUp && now >= this.#lookAhead.dueAt;
  }

  /** Gives false if the answer says nothing of the jobs at the cursor. */
  answered({ from, cost = 0, look_ahead_cost, again }: QueueStatus, request: CursorUse, now: number): boolean {
    const { resumed, headScans } = request;
    if (look_ahead_cost !== undefined) this.#lookAhead.measured(look_ahead_cost, now);
    // A scan from the head has moved the cursor since, and there may be more jobs where that one stopped.
    if (resumed && headScans !== this.headScans && this.isPiledUp) return false;
    if (!resumed) {
      this.headScans++;
      this.#head.measured(cost, now);
      this.#verySlowScans = cost > PILED_UP_MS ? this.#verySlowScans + 1 : 0;
    }
    if (from && now - this.#earlier.at >= LOOK_BACK_MS) {
      this.#earlier = { older: this.#earlier.newer ?? from, newer: from, at: now };
    }
    if (again === "now") this.#position = from;
    else if (this.isPiledUp && !this.#mustReachHead) {
      this.#position = resumed ? this.#earlier.older : from ?? this.#earlier.older;
    } // A claim that resumed and found nothing cannot tell that the queue is empty, so the next starts at the head.
    else this.#position = resumed ? undefined : from;
    return true;
  }
}
