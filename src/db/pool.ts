import { Semaphore } from "../base/semaphore.ts";
import { delay } from "../platform/timers.ts";
import type { Database, Executor, Listener, SessionLock, Tx, Unlisten } from "./database.ts";
import { Connections } from "./connections.ts";
import { rowsOn, transactionOn } from "./driver.ts";
import { isReadOnly } from "./errors.ts";
import { Listening } from "./listening.ts";
import type { Target } from "./url.ts";

/** How many connections a pool may open. */
export interface PoolSize {
  statements: number;
  transactions: number;
  /** How many of `transactions` are kept from jobs, for the transactions and jobs that their handlers wait for. */
  spare: number;
}

const DEFAULT_SIZE: PoolSize = { statements: 10, transactions: 20, spare: 0 };
/** Long enough to tell the server that a connection ends. Its backend takes longer to exit, which nobody need wait for. */
const GOODBYE_MS = 1;
const MAX_AWAITED_TRANSACTIONS = 40;
/** The job that has a spare connection may itself await this one, so the wait for it must end. */
const SPARE_WAIT_MS = 5000;

/** dueq's own connections to a server. */
export class PoolDatabase implements Database {
  readonly hasOwnPool = true;
  readonly #statements: Connections;
  /** Transactions hold a connection each, so they have their own pool and can never starve a lease renewal. */
  readonly #transactions: Connections;
  /** Jobs queue here and not in the driver, so that one which a handler awaits can leave the queue. */
  readonly #jobTurns: Semaphore;
  /** For the jobs that have left that queue, if the pool keeps spare connections. */
  readonly #spareTurns: Semaphore | undefined;
  /** For those that get no spare connection. */
  readonly #awaitedTransactions: Connections;
  readonly #listening: Listening;
  readonly #place: string;
  #sessions = 0;

  constructor(target: Target, { statements, transactions, spare }: PoolSize = DEFAULT_SIZE) {
    this.#statements = new Connections(target, { max: statements, fetch_types: false, prepare: true });
    this.#transactions = new Connections(target, { max: transactions, prepare: true });
    this.#jobTurns = new Semaphore(transactions - spare);
    this.#spareTurns = spare > 0 ? new Semaphore(spare) : undefined;
    this.#awaitedTransactions = new Connections(target, { max: MAX_AWAITED_TRANSACTIONS });
    this.#listening = new Listening(target);
    this.#place = target.place;
  }

  async value(text: string, params: (string | null)[], timeout?: number): Promise<string | null> {
    try {
      // A running loop retries by itself, so it needs no probe.
      return await this.#statements.value(text, params, timeout, this.#sessions === 0);
    } catch (error) {
      if (!isReadOnly(error)) throw error;
      // The server has become a standby and wrote nothing. New connections look for the primary.
      return await this.#statements.value(text, params, timeout, false).finally(() => {
        for (const follower of [this.#transactions, this.#awaitedTransactions, this.#listening]) {
          follower.move(this.#statements.target);
        }
      });
    }
  }

  rows(text: string, params: string[]): Promise<unknown[][]> {
    return this.#statements.use(({ sql }) => rowsOn(sql, this.#place, text, params), this.#sessions === 0);
  }

  transaction<T>(body: (tx: Tx & Executor) => Promise<T>, awaited?: Promise<void>): Promise<T> {
    const runOn = (pool: Connections): Promise<T> =>
      pool.use(({ sql, relay }) => {
        return transactionOn(sql, this.#place, body, this.#statements.isDirect ? relay : undefined);
      }, true);
    if (!awaited) return runOn(this.#transactions);
    return this.#jobTurns.run((skipped) => skipped ? this.#runOutOfTurn(runOn) : runOn(this.#transactions), awaited);
  }

  async command(text: string): Promise<void> {
    await this.#transactions.use(({ sql }) => sql.unsafe(text), true);
  }

  listen(channel: string, listener: Listener): Promise<Unlisten> {
    return this.#listening.add(channel, listener);
  }

  holdLock(lock: SessionLock): Promise<() => Promise<void>> {
    return this.#listening.hold(lock);
  }

  async session<T>(body: () => Promise<T>): Promise<T> {
    this.#sessions++;
    if (this.#sessions === 1 && this.#statements.suspect) void this.#statements.retire();
    try {
      return await body();
    } finally {
      this.#sessions--;
      if (this.#sessions === 0) await this.#retire(GOODBYE_MS);
    }
  }

  async close(): Promise<void> {
    await this.#listening.close();
    await this.#retire(5000);
  }

  async #runOutOfTurn<T>(runOn: (pool: Connections) => Promise<T>): Promise<T> {
    if (!this.#spareTurns) return await runOn(this.#awaitedTransactions);
    const waiting = new AbortController();
    return await this.#spareTurns.run((skipped) => {
      waiting.abort();
      return runOn(skipped ? this.#awaitedTransactions : this.#transactions);
    }, delay(SPARE_WAIT_MS, waiting.signal));
  }

  /** What is still in use after `waitMs` closes later, by itself. */
  async #retire(waitMs: number): Promise<void> {
    const done = new AbortController();
    await Promise.race([
      Promise.all([this.#statements.retire(), this.#transactions.retire(), this.#awaitedTransactions.retire()]),
      delay(waitMs, done.signal),
    ]);
    done.abort();
  }
}
