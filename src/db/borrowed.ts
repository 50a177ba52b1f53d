import { Semaphore } from "../base/semaphore.ts";
import type { Database, Executor, Listener, Tx, Unlisten } from "./database.ts";
import { type Sql, transactionOn } from "./driver.ts";
import { translate } from "./errors.ts";
import { Isolation } from "./isolation.ts";

const SERVER = "the caller's PostgreSQL connection";

/** A postgres.js instance that the caller owns, and so closes. */
export class BorrowedDatabase implements Database {
  readonly hasOneConnection: boolean;
  readonly #sql: Sql;
  readonly #subscriptions = new Set<Unlisten>();
  readonly #isolation = new Isolation();
  /** Transactions leave one connection free, or lease renewals would wait behind them. */
  readonly #transactions: Semaphore;

  constructor(sql: Sql) {
    this.#sql = sql;
    this.hasOneConnection = Number(sql.options.max) === 1;
    this.#transactions = new Semaphore(Math.max(1, sql.options.max - 1));
  }

  value(text: string, params: (string | null)[], timeout?: number): Promise<string | null> {
    return this.#isolation.value(this.#sql, SERVER, text, params, timeout);
  }

  transaction<T>(body: (tx: Tx & Executor) => Promise<T>): Promise<T> {
    return this.#transactions.run(() => transactionOn(this.#sql, SERVER, body));
  }

  async command(text: string): Promise<void> {
    await this.#sql.unsafe(text);
  }

  async listen(channel: string, listener: Listener): Promise<Unlisten> {
    let connections = 0;
    const { unlisten } = await this.#sql
      .listen(channel, (payload) => listener.notified(payload), () => connections++ > 0 && listener.resumed())
      .catch((error) => Promise.reject(translate(error, SERVER)));
    const remove = async (): Promise<void> => {
      if (this.#subscriptions.delete(remove)) await unlisten();
    };
    this.#subscriptions.add(remove);
    return remove;
  }

  session<T>(body: () => Promise<T>): Promise<T> {
    return body();
  }

  async close(): Promise<void> {
    await Promise.all([...this.#subscriptions].map((remove) => remove()));
  }
}
