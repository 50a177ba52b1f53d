import type { QueueStatus } from "../store/wire.ts";

/** A scan from the head of a queue counts as slow past this, as it gets when dead index entries pile up. */
const SLOW_SCAN_MS = 0.25;
/** Slow scans from the head are spaced this many times their own cost apart. */
const SCAN_SPACING_FACTOR = 10;
/** They are spaced this much further while no notification says that jobs have come. */
const QUIET_SPACING_MS = 30;

/**
 * Where a queue's last claim ended. Dead index entries make a scan from the head slow, so claims resume at the cursor.
 * But only a scan from the head finds a job that sorts before the cursor, so this also says when one is due.
 */
export class ScanCursor {
  #position: unknown;
  /** The least time between scans from the head. Zero while they are quick. */
  #spacingMs = 0;
  #headScannedAt = 0;
  /** The queue's `markCount` at the last scan from the head, and whether one had prompted that scan. */
  #markCount = 0;
  #scanWasPrompted = false;

  /** Where a claim that is sent now may resume. Undefined means that it scans from the head. */
  use(now: number, markCount: number, mayResume: boolean): unknown {
    const notified = markCount !== this.#markCount;
    let spacingMs = this.#spacingMs + QUIET_SPACING_MS;
    // A notification may announce an urgent job. The first gets a scan at once; later ones are throttled.
    if (notified) spacingMs = this.#scanWasPrompted ? this.#spacingMs : 0;
    const throttled = this.#spacingMs > 0 && now < this.#headScannedAt + spacingMs;
    if (mayResume && throttled && this.#position) return this.#position;
    this.#headScannedAt = now;
    this.#markCount = markCount;
    this.#scanWasPrompted = notified;
  }

  answered({ from, cost = 0, again }: QueueStatus, resumed: boolean, now: number): void {
    // A claim that resumed and found nothing cannot tell that the queue is empty, so the next starts at the head.
    this.#position = resumed && again !== "now" ? undefined : from;
    if (resumed) return;
    this.#spacingMs = cost > SLOW_SCAN_MS ? cost * SCAN_SPACING_FACTOR : 0;
    this.#headScannedAt = now;
  }
}
