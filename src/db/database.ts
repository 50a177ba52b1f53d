/** A transaction that runs the caller's own SQL, with `$1` parameters. */
export interface Tx {
  /**
   * Runs a statement in this transaction, and gives its rows. It is refused once the transaction has ended.
   * @example
   * ```ts
   * await dueq.transaction((tx) => tx.query("update orders set paid = true where id = $1", [4711]));
   * ```
   */
  query<Row = Record<string, unknown>>(text: string, params?: unknown[]): Promise<Row[]>;
}

/**
 * Runs one of dueq's statements. Parameters are text and the answer is one text value named `value`, so no driver's
 * type parsers or column transforms can change either.
 */
export interface Executor {
  value(text: string, params: (string | null)[]): Promise<string | null>;
}

/** The Executor of one of dueq's own transactions. */
export interface TransactionExecutor extends Executor {
  /** Runs the transaction's last statement, and commits in the same round trip unless that fails. */
  valueAndCommit?(text: string, params: (string | null)[]): Promise<string | null>;
}

export interface Listener {
  /** `sender` is the process id of the backend that sent it, where the driver tells. */
  notified(payload: string, sender?: number): void;
  /** The connection was lost and is back; what was sent meanwhile is gone. */
  resumed(): void;
}

export type Unlisten = () => Promise<void>;

/** An advisory lock that lasts as long as its connection. Its statements take `params`. */
export interface SessionLock {
  /** Takes the lock, and answers with some text. */
  acquire: string;
  release: string;
  /** What the embedded database runs on opening, if the lock's holder was the process that last had it open. */
  orphaned?: string;
  params: string[];
  /** Gets the answer each time that the lock is taken, and undefined each time that it is lost. */
  changed(value: string | undefined): void;
}

export interface Database extends Executor {
  /** `timeout` may shorten the wait for a server's answer. */
  value(text: string, params: (string | null)[], timeout?: number): Promise<string | null>;
  /** The rows of a statement that only reads, with JSON columns parsed. Without it, the server has to join them into one value. */
  rows?(text: string, params: string[]): Promise<unknown[][]>;
  /**
   * `query` takes several statements when it has no parameters. A job's transaction passes `awaited`, which resolves if a
   * handler waits for that job. That handler may hold the connection that is next, so dueq's own pool then opens another.
   */
  transaction<T>(body: (tx: Tx & Executor) => Promise<T>, awaited?: Promise<void>): Promise<T>;
  /** Other statements have to wait while a transaction is open, although other processes go on. */
  readonly hasOneConnection?: boolean;
  /** It has lasting connections of its own to a server, which no caller's transaction can take up. */
  readonly hasOwnPool?: boolean;
  /** Runs a command that cannot be in a transaction, such as VACUUM, with no time limit. */
  command(text: string): Promise<void>;
  listen(channel: string, listener: Listener): Promise<Unlisten>;
  /**
   * Holds a lock, taking it again after each reconnection, until the function that it gives is called. It never rejects,
   * and does nothing behind a pooler. Only dueq's own pool and the embedded database can hold one.
   */
  holdLock?(lock: SessionLock): Promise<() => Promise<void>>;
  /** Keeps connections open while `body` runs, and closes the idle ones when the last such body ends. */
  session<T>(body: () => Promise<T>): Promise<T>;
  close(): Promise<void>;
}

/** The SQLSTATE of a transaction that was rolled back because the process with the embedded database open ended. */
export const HOST_ENDED = "40000";

/** A statement of dueq's that takes longer has met a lock or a dead connection. */
export const STATEMENT_TIMEOUT = 15_000;
