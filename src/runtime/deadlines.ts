/** Time to record outcomes after the last handler is signalled, before the loop gives up on the database. */
const PATIENCE = 2000;

/** When a loop winds down, on the clock of `performance.now()`. Without a budget or a stop it never does. */
export class Deadlines {
  /** No job starts from here on. */
  closeAt = Infinity;
  /** Running handlers are signalled. */
  interruptAt = Infinity;
  /** How long a signalled handler has to stop before its job is handed back regardless. */
  abortGraceMs = 250;
  giveUpAt = Infinity;
  #budget = Infinity;

  /** Keeps a tenth of the budget, within bounds, for handing jobs back and recording that. */
  constructor(budget = Infinity) {
    if (budget === Infinity) return;
    const end = performance.now() + budget;
    const reserve = Math.min(Math.max(budget / 10, 50), budget / 2, 2000);
    this.#budget = budget;
    this.closeAt = this.interruptAt = end - reserve;
    this.abortGraceMs = Math.min(reserve / 2, 250);
    this.giveUpAt = end + PATIENCE;
  }

  /** Connecting or migrating may have used the budget up. The loop still gets to say what is left. */
  allowForSlowStart(): void {
    this.giveUpAt = Math.max(this.giveUpAt, performance.now() + PATIENCE);
  }

  stop(grace: number): void {
    const now = performance.now();
    this.close(now);
    if (now + grace >= this.interruptAt) return;
    this.#budget = Infinity;
    this.interruptAt = now + grace;
    this.giveUpAt = this.interruptAt + this.abortGraceMs + 3 * PATIENCE;
  }

  close(now: number): void {
    this.closeAt = Math.min(this.closeAt, now);
  }

  /** Whether a job that typically takes this long is still worth claiming. */
  admits(now: number, typical: number): boolean {
    return now < this.closeAt && now + Math.min(typical, this.#budget / 2) <= this.interruptAt;
  }

  /** Whether a step that may take this long is better left to the next run. */
  isShortOfTime(step: number): boolean {
    const now = performance.now();
    // A stopping worker leaves at the first step it reaches.
    if (this.#budget === Infinity) return now >= this.closeAt && this.interruptAt < Infinity;
    // The cap lets a job move on whose longest step ran under a larger budget.
    return this.interruptAt - now < Math.min(Math.max(step * 1.25, this.#budget / 10), this.#budget / 2);
  }

  /** Whether a run that began at `start`, and is still going, had all the time that a budget can give. */
  hadWholeBudget(start: number, first: boolean): boolean {
    return this.interruptAt - start >= this.#budget * (first ? 0.4 : 0.8);
  }
}
