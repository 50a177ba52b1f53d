// The `tx` option: dueq's own transactions, and the way to those of other libraries.
import { DueqError } from "../base/errors.ts";
import type { Database, Executor, TransactionExecutor, Tx } from "./database.ts";
import { foreignExecutor } from "./foreign-transactions.ts";

const own = new WeakMap<object, { executor: Required<TransactionExecutor>; open: boolean }>();

/** Runs `body` with a Tx that refuses every use once the transaction has ended, however it ended. */
export async function transaction<T>(
  database: Database,
  body: (tx: Tx) => Promise<T>,
  awaited?: Promise<void>,
): Promise<T> {
  const state = { executor: undefined as unknown as Required<TransactionExecutor>, open: true };
  const whileOpen = <R>(action: () => Promise<R>): Promise<R> =>
    state.open ? action() : Promise.reject(new DueqError("transaction_ended", "This transaction has ended."));
  try {
    return await database.transaction(async (inner: Tx & TransactionExecutor) => {
      const tx: Tx = { query: (text, params) => whileOpen(() => inner.query(text, params)) };
      state.executor = {
        value: (text, params) => whileOpen(() => inner.value(text, params)),
        valueAndCommit: (text, params) =>
          whileOpen(() => {
            // A query that came after the commit would run outside the transaction.
            state.open = false;
            return inner.valueAndCommit ? inner.valueAndCommit(text, params) : inner.value(text, params);
          }),
      };
      own.set(tx, state);
      try {
        return await body(tx);
      } finally {
        state.open = false;
      }
    }, awaited);
  } finally {
    state.open = false;
  }
}

/** Whether a transaction of dueq's is still open; undefined for another library's. */
export function isOpen(tx: object): boolean | undefined {
  return own.get(tx)?.open;
}

/** Runs the last statement of a transaction of dueq's. Where the driver can, the commit goes along with it. */
export function lastValue(tx: Tx, text: string, params: (string | null)[]): Promise<string | null> {
  return own.get(tx)!.executor.valueAndCommit(text, params);
}

/** Runs dueq's statements in a transaction, whichever library it belongs to. Throws for anything that is none. */
export function executorOf(tx: object): Executor {
  return own.get(tx)?.executor ?? foreignExecutor(tx);
}
