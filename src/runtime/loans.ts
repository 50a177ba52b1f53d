import type { Attempt } from "./attempt.ts";

/** The slot of a handler that awaits other jobs' results. */
export interface Loan {
  readonly lender: Attempt;
  /** How many of its `result()` calls are waiting. */
  waits: number;
  /** The ids of the awaited jobs that are worth a claim. */
  readonly wanted: Set<string>;
  /** The job that has the slot. */
  borrower: Attempt | undefined;
  /** A claim for the slot is in flight. */
  claiming: boolean;
}

/**
 * The slots that are lent. Each goes to one job at a time, and only to a job that its lender is waiting for, so the
 * number of other jobs stays within `concurrency`.
 */
export class Loans {
  readonly #byLender = new Map<Attempt, Loan>();
  readonly #byBorrower = new Map<Attempt, Loan>();

  /** How many handlers await a result. */
  get size(): number {
    return this.#byLender.size;
  }

  /** How many jobs run in a lent slot. */
  get runningBorrowers(): number {
    if (this.#byBorrower.size === 0) return 0;
    return [...this.#byBorrower.keys()].filter(({ startedAt }) => startedAt > 0).length;
  }

  isBorrower(attempt: Attempt): boolean {
    return this.#byBorrower.has(attempt);
  }

  /** Whether the lender still waits, and no job has its slot. */
  isVacant(loan: Loan): boolean {
    return this.#byLender.get(loan.lender) === loan && !loan.borrower;
  }

  /** A vacant loan for which a claim should be sent. */
  nextToClaim(): Loan | undefined {
    for (const loan of this.#byLender.values()) {
      if (loan.wanted.size > 0 && !loan.borrower && !loan.claiming) return loan;
    }
    return undefined;
  }

  beginWait(lender: Attempt): Loan {
    const loan = this.#byLender.get(lender) ??
      { lender, waits: 0, wanted: new Set(), borrower: undefined, claiming: false };
    loan.waits++;
    this.#byLender.set(lender, loan);
    return loan;
  }

  endWait(loan: Loan, id: string): void {
    loan.wanted.delete(id);
    loan.waits--;
    if (loan.waits === 0) this.#close(loan);
  }

  lend(loan: Loan, borrower: Attempt): void {
    loan.borrower = borrower;
    loan.wanted.delete(`${borrower.id}`);
    this.#byBorrower.set(borrower, loan);
    borrower.markAwaited();
  }

  onAttemptEnd(attempt: Attempt): void {
    if (this.#byLender.size === 0) return;
    const borrowed = this.#byBorrower.get(attempt);
    if (borrowed) borrowed.borrower = undefined;
    this.#byBorrower.delete(attempt);
    const lent = this.#byLender.get(attempt);
    if (lent) this.#close(lent);
  }

  /** A borrower that is still there counts as any other job from now on. */
  #close(loan: Loan): void {
    this.#byLender.delete(loan.lender);
    if (loan.borrower) this.#byBorrower.delete(loan.borrower);
    loan.borrower = undefined;
  }
}
