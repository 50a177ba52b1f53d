// The `tx` option: dueq's own transactions, and those of other libraries, recognised by shape so that none is imported.
import { DueqError } from "../base/errors.ts";
import type { Database, Executor, Tx } from "./database.ts";
import { type Sql, valueOn } from "./driver.ts";
import { sqlState, translate } from "./errors.ts";

const SERVER = "the database of the transaction";
const own = new WeakMap<object, { executor: Executor; open: boolean }>();

/** Runs `body` with a Tx that refuses every use once the transaction has ended, however it ended. */
export async function transaction<T>(
  database: Database,
  body: (tx: Tx) => Promise<T>,
  awaited?: Promise<void>,
): Promise<T> {
  const state = { executor: undefined as unknown as Executor, open: true };
  const whileOpen = <R>(action: () => Promise<R>): Promise<R> =>
    state.open ? action() : Promise.reject(new DueqError("transaction_ended", "This transaction has ended."));
  try {
    return await database.transaction(async (inner) => {
      const tx: Tx = { query: (text, params) => whileOpen(() => inner.query(text, params)) };
      state.executor = { value: (text, params) => whileOpen(() => inner.value(text, params)) };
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

type Rows = { rows: { value: string | null }[] };
interface Foreign {
  unsafe?(text: string, params: unknown[]): { values(): Promise<(string | null)[][]> };
  raw?(text: string, params: unknown[]): Promise<Rows>;
  executeQuery?(query: object): Promise<Rows>;
  query?(text: string, params: unknown[]): Promise<Rows>;
  withoutPlugins?(): Foreign;
  getTransactionStatus?(): string | null;
  session?: { client?: object };
  [member: string]: unknown;
}

/** Runs dueq's statements in a transaction, whichever library it belongs to. Throws for anything that is none. */
export function executorOf(tx: object): Executor {
  const known = own.get(tx);
  if (known) return known.executor;
  const run = foreignRunner(tx as Foreign);
  return {
    value: (text, params) => run(text, params).then((value) => value ?? null, (error) => Promise.reject(scrub(error))),
  };
}

function foreignRunner(tx: Foreign): (text: string, params: (string | null)[]) => Promise<string | null | undefined> {
  // A pool would run the statement, but outside the transaction that the caller believes it to be in.
  const inside = (holds: unknown, library: string): void => {
    if (!holds) invalidTx(`is a ${library} pool, not a transaction`);
  };
  if (tx.session?.client) return foreignRunner(tx.session.client as Foreign); // Drizzle
  if (tx.unsafe && tx.typed) {
    inside(tx.savepoint || tx.release || (tx as unknown as Sql).options?.max === 1, "postgres.js");
    return (text, params) => valueOn(tx as unknown as Sql, SERVER, text, params, Infinity);
  }
  if (tx.unsafe) {
    inside(tx.savepoint || tx.release, "Bun.SQL");
    return async (text, params) => (await tx.unsafe!(text, params).values())[0]?.[0];
  }
  if (tx.raw) {
    inside(tx.isTransaction, "Knex");
    return async (text, params) => {
      const bindings = [...text.matchAll(/\$(\d+)/g)].map((match) => params[Number(match[1]) - 1]);
      return (await tx.raw!(text.replace(/\$\d+/g, "?"), bindings)).rows[0]?.value;
    };
  }
  if (tx.executeQuery) {
    inside(tx.isTransaction, "Kysely");
    return async (sql, parameters) => {
      const query = { kind: "RawNode", sqlFragments: [sql], parameters: [] };
      // A plugin may parse the answer's text.
      const plain = tx.withoutPlugins!();
      return (await plain.executeQuery!({ sql, parameters, query, queryId: { queryId: "dueq" } })).rows[0]?.value;
    };
  }
  if (typeof tx.query !== "function") {
    invalidTx("must be a transaction of dueq, postgres.js, node-postgres, Bun.SQL, Drizzle, Kysely or Knex");
  }
  inside(!("totalCount" in tx), "node-postgres");
  if (tx.readyForQuery && tx.getTransactionStatus?.() === "I") {
    invalidTx("is a node-postgres client with no open transaction. Send BEGIN first");
  }
  return async (text, params) => (await tx.query!(text, params)).rows[0]?.value;
}

/** Knex starts its message with the statement. */
function scrub(error: unknown): DueqError {
  if (error instanceof DueqError || !(error instanceof Error)) return translate(error, SERVER);
  const message = error.message.replace(/^(select|update) .* - /s, "");
  return translate({ code: sqlState(error), severity: (error as { severity?: unknown }).severity, message }, SERVER);
}

function invalidTx(cause: string): never {
  throw new DueqError("invalid_option", `tx ${cause}.`, { field: "tx" });
}
