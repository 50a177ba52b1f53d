/** Spaces the repeats of a scan that dead index entries make slow, so that it takes only a small share of the time. */
export class ScanThrottle {
  /** The least time between two scans. Zero while they are quick. */
  spacingMs = 0;
  /** When the last one was sent or answered. */
  scannedAt = 0;
  readonly #slowMs: number;
  readonly #factor: number;

  /** Scans that take longer than `slowMs` are spaced `factor` times their own cost apart. */
  constructor(slowMs: number, factor: number) {
    this.#slowMs = slowMs;
    this.#factor = factor;
  }

  get dueAt(): number {
    return this.scannedAt + this.spacingMs;
  }

  measured(costMs: number, now: number): void {
    this.spacingMs = costMs > this.#slowMs ? costMs * this.#factor : 0;
    this.scannedAt = now;
  }
}
