import type postgres from "postgres";
import { afterTurn } from "../platform/timers.ts";

type Connection = postgres.ReservedSql;

/**
 * While the transactions of one pool follow each other without a pause, each sends the next one's BEGIN along with its own
 * COMMIT, which saves a round trip. This passes those connections on. It is not for use behind a pooler, which would never
 * get its server connection back.
 */
export class TransactionRelay {
  /** Whether the next transaction is likely to be asked for as soon as one ends. */
  isBusy = false;
  /** False once a transaction has deallocated a prepared statement of dueq's. */
  mayPrepare = true;
  readonly #begun: Connection[] = [];
  /** How many transactions have committed in this turn of the event loop. */
  #justCommitted = 0;

  /** A connection whose transaction has begun and is still empty, if there is one. */
  take(): Connection | undefined {
    if (this.#justCommitted > 0) this.isBusy = true;
    return this.#begun.pop();
  }

  /** A transaction has committed. If it began another on `connection`, that is `abandon`ed unless it is taken at once. */
  committed(connection: Connection | undefined, abandon: () => void): void {
    this.#justCommitted++;
    if (connection) this.#begun.push(connection);
    afterTurn(() => {
      this.#justCommitted--;
      const index = this.#begun.indexOf(connection!);
      if (index < 0) return;
      this.#begun.splice(index, 1);
      this.isBusy = false;
      abandon();
    });
  }
}
