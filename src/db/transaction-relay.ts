import type postgres from "postgres";
import { afterTurn } from "../platform/timers.ts";

/** An older BEGIN would give the next transaction a stale now(), and the server may have ended it as idle. */
const MAX_BEGIN_AGE_MS = 100;
/** A backend reports its row counts, which set off autovacuum, only while it is outside a transaction. */
const MAX_STREAK_MS = 1000;

/** A reserved connection. Times are on the wall clock, which goes on while a process is frozen. */
export interface Reserved {
  readonly connection: postgres.ReservedSql;
  readonly reservedAt: number;
}

/** One whose next transaction has begun, and is still empty. */
export interface Begun extends Reserved {
  /** Rolls that back and releases the connection. */
  abandon(): void;
}

/**
 * While the transactions of one pool follow each other without a pause, each sends the next one's BEGIN along with its own
 * COMMIT, which saves a round trip. This passes those connections on. It is not for use behind a pooler, which would never
 * get its server connection back.
 */
export class TransactionRelay {
  /** False once a transaction has deallocated a prepared statement of dueq's. */
  mayPrepare = true;
  /** With the time at which each BEGIN was sent. */
  readonly #begun = new Map<Begun, number>();
  /** Whether the next transaction is likely to be asked for as soon as one ends. */
  #isBusy = false;
  #lastCommitMs = 0;
  /** How many transactions have committed in this turn of the event loop. */
  #justCommitted = 0;

  take(): Begun | undefined {
    if (this.#justCommitted > 0) this.#isBusy = true;
    for (const [begun, sentAt] of this.#begun) {
      this.#begun.delete(begun);
      if (Date.now() - sentAt <= MAX_BEGIN_AGE_MS) return begun;
      begun.abandon();
    }
  }

  /** Whether a COMMIT that is sent now should take a BEGIN along. */
  shouldBeginNext({ reservedAt }: Reserved): boolean {
    return this.#isBusy && this.#lastCommitMs <= MAX_BEGIN_AGE_MS && Date.now() - reservedAt < MAX_STREAK_MS;
  }

  /** A COMMIT that was sent at `sentAt` has been answered. What it has `begun` is abandoned unless it is taken at once. */
  committed(sentAt: number, begun: Begun | undefined): void {
    this.#lastCommitMs = Date.now() - sentAt;
    this.#justCommitted++;
    if (begun) this.#begun.set(begun, sentAt);
    afterTurn(() => {
      this.#justCommitted--;
      if (!begun || !this.#begun.delete(begun)) return;
      this.#isBusy = false;
      begun.abandon();
    });
  }
}
