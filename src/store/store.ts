import { connect, type Source } from "../db/connect.ts";
import type { Database } from "../db/database.ts";
import { closedError } from "../db/driver.ts";
import { sqlState, wasRefused } from "../db/errors.ts";
import { quoteIdentifier } from "../db/identifier.ts";
import { executorOf } from "../db/transactions.ts";
import type { Environment } from "../platform/environment.ts";
import type { Logger } from "../base/logger.ts";
import { once } from "../base/once.ts";
import { requestScoped } from "../platform/runtime.ts";
import { LockWaits, withLockTimeout } from "./lock-waits.ts";
import { buildIndexesInBackground, ensureSchema, lacksIndexes } from "./schema/install.ts";
import { isUsable, readSchemaState } from "./schema/version.ts";

export interface StoreOptions extends Source {
  schema: string;
  migrate: boolean;
}

export type Params = (string | null)[];

/** A deadlock and a serialization failure, after which a statement is sent again. */
const CONFLICTS = ["40P01", "40001"];
const MAX_TRIES = 5;
/** No such function, column or table. */
const UNKNOWN_NAME = ["42883", "42703", "42P01"];

/** One schema in one database, connected and migrated on first use. Its operations are in queries/. */
export class Store {
  readonly schema: string;
  /** The schema's name as it is written in SQL. */
  readonly at: string;
  readonly lockWaits: LockWaits = new LockWaits();
  readonly #environment: Environment;
  readonly #logger: Logger;
  #connect!: () => Promise<Database>;
  #open!: () => Promise<Database>;
  #connecting: Promise<Database> | undefined;
  #database: Database | undefined;
  #closing: AbortController | undefined;
  #closed = false;

  constructor(options: StoreOptions, environment: Environment, logger: Logger) {
    this.schema = options.schema;
    this.at = quoteIdentifier(options.schema);
    this.#environment = environment;
    this.#logger = logger;
    this.#useSource(options, options.migrate);
  }

  /** The database, whatever the state of the schema. */
  connection(): Promise<Database> {
    return this.#closed ? Promise.reject(closedError()) : this.#connect();
  }

  /** The database, with a current schema. */
  open(): Promise<Database> {
    return this.#closed ? Promise.reject(closedError()) : this.#open();
  }

  /** Whether a statement can run beside a caller's open transaction, and after the request that made it. */
  get canWatchCommits(): boolean {
    return this.#database?.hasOwnPool ?? false;
  }

  /** The text of one SQL expression. */
  text(expression: string, params: Params, tx?: object, timeout?: number): Promise<string | null> {
    // now() tells a caching proxy, such as Hyperdrive, that the answer must not be reused.
    return this.statement(`select (${expression})::text as value, now()`, params, tx, timeout);
  }

  /** The value of one SQL expression whose text is JSON, as that of a number, a boolean or jsonb is. */
  async json<T>(expression: string, params: Params, tx?: object, timeout?: number): Promise<T> {
    return JSON.parse(await this.text(expression, params, tx, timeout) ?? "null");
  }

  /** Like `json`, for an expression that may wait for an application's transaction. Such waits cannot fill the pool. */
  contended<T>(expression: string, params: Params, tx?: object): Promise<T> {
    if (tx) return this.json(expression, params, tx);
    return this.lockWaits.run((lockTimeoutMs) =>
      this.json(withLockTimeout(this.at, expression, lockTimeoutMs), params)
    );
  }

  /** Runs a whole statement that answers with at most one text column, named `value`. */
  async statement(text: string, params: Params, tx?: object, timeout?: number): Promise<string | null> {
    const database = (!this.#closed && this.#database) || await this.open();
    if (tx) return await executorOf(tx).value(text, params);
    for (let tries = 1;; tries++) {
      try {
        return await database.value(text, params, timeout);
      } catch (error) {
        const state = sqlState(error);
        if (UNKNOWN_NAME.includes(state!)) await this.#assertAdmitted(database);
        if (!CONFLICTS.includes(state!) || !wasRefused(error) || tries === MAX_TRIES) throw error;
      }
    }
  }

  /**
   * Selects jsonb `columns` that are never null; `source` is what follows FROM. Where it can, it has the server send each
   * as it is. Joined into one value, a large one would be copied many times over, by the server and here.
   */
  async jsonRows<Row extends unknown[]>(columns: string[], source: string, params: string[]): Promise<Row[]> {
    const database = await this.open();
    if (database.rows) return await database.rows(`select ${columns}, now() is null from ${source}`, params) as Row[];
    const row = `concat('[', concat_ws(',', ${columns}), ']')`;
    return await this.json(`select concat('[', string_agg(${row}, ','), ']') from ${source}`, params);
  }

  /** Unless a loop is using them. The next statement opens new ones. */
  async closeIdleConnections(): Promise<void> {
    await this.#database?.session(() => Promise.resolve());
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#closing?.abort();
    await (await this.#connecting?.catch(() => undefined))?.close();
  }

  /** For dueq/testing: closes the database, and uses the one at `url` from now on. */
  async redirect(url: string): Promise<void> {
    const closing = this.close();
    this.#connecting = this.#database = undefined;
    this.#closed = false;
    this.#useSource({ url }, true);
    await closing;
  }

  /** A missing function or column may mean that the schema has been upgraded past this code. If so, it throws that. */
  async #assertAdmitted(database: Database): Promise<void> {
    const state = await readSchemaState(database, this.schema).catch(() => undefined);
    if (state) isUsable(state, this.schema);
  }

  #useSource(source: Source, migrate: boolean): void {
    // workerd allows no AbortController outside a request. Nor may anything outlive one, so there the indexes wait for
    // "dueq migrate".
    const closing = requestScoped ? undefined : new AbortController();
    this.#closing = closing;
    this.#connect = once(() => this.#connecting = connect(source, this.#environment, this.#logger));
    this.#open = once(async () => {
      const database = await this.connection();
      const state = await ensureSchema(database, this.schema, migrate, this.#logger);
      if (migrate && lacksIndexes(state) && closing) {
        void buildIndexesInBackground(database, this.schema, this.#logger, closing.signal);
      }
      return this.#database = database;
    });
  }
}
