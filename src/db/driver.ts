// What dueq does with a postgres.js instance, whether its own or the caller's.
import postgres from "postgres";
import { within } from "../platform/timers.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import { type Executor, STATEMENT_TIMEOUT, type Tx } from "./database.ts";
import { sqlState, timedOut, translate } from "./errors.ts";
import { invalid, type Target } from "./url.ts";

export type Sql = postgres.Sql;
type Query<T> = PromiseLike<T> & { cancel(): unknown };

const TEXT = 25;
const ALREADY_ABORTED = "25P02";
/** In a transaction, dueq's statements may wait for other transactions, and the commit may run deferred triggers. */
const PATIENCE = 4 * STATEMENT_TIMEOUT;

export function openSql(target: Target, options: Record<string, unknown>): Sql {
  try {
    return postgres(target.url, {
      // Named statements and pipelining both break under some transaction poolers. The plans that matter are cached
      // inside dueq's functions.
      prepare: false,
      max_pipeline: 1,
      ...(!target.url.includes("connect_timeout=") && { connect_timeout: 5 }),
      cancel_timeout: 2,
      backoff: (tries: number) => Math.min(0.02 * 2 ** tries, 1),
      unref_sockets: true,
      onnotice: () => {},
      connection: { application_name: "dueq" },
      ...options,
    } as postgres.Options<Record<string, never>>);
  } catch (error) {
    return invalid(`cannot be used: ${messageOf(error)}`);
  }
}

/** Typed parameters spare the round trip that would ask the server for their types. */
export async function valueOn(
  sql: Pick<Sql, "typed" | "unsafe">,
  place: string,
  text: string,
  params: (string | null)[],
  timeout: number = STATEMENT_TIMEOUT,
  prepare = false,
): Promise<string | null> {
  const typed = params.map((param) => sql.typed(param, TEXT));
  const query = sql.unsafe(text, typed as never[], { prepare }).values();
  try {
    return (await answerOf(query.transform?.(false) ?? query, place, timeout))[0]?.[0] ?? null;
  } catch (error) {
    throw translate(error, place);
  }
}

function answerOf<T>(query: Query<T>, place: string, timeout: number): Promise<T> {
  return within(timeout, query, () => (cancel(query), timedOut(place, timeout)));
}

/** If the server does not answer that either, the driver closes the connection. */
function cancel(query: Query<unknown>): void {
  Promise.resolve(query.cancel()).catch(() => {});
}

/**
 * The body's own errors, and those of its queries, reach the caller unchanged. The driver's `begin` is not used: it
 * waits for ever on a hung connection, and fails a body that has rolled back to a savepoint.
 */
export async function transactionOn<T>(sql: Sql, place: string, body: (tx: Tx & Executor) => Promise<T>): Promise<T> {
  const refuse = (error: unknown): Promise<never> => Promise.reject(translate(error, place));
  const connection = await sql.reserve().catch(refuse);
  const control = (text: string, timeout: number): Promise<{ command: string }> =>
    answerOf(connection.unsafe(text), place, timeout).catch(refuse);
  const underWay = new Set<Query<unknown>>();
  /** What aborted the transaction, in case the body caught it. */
  let failure: unknown;
  const note = (error: unknown): Promise<never> => {
    if (sqlState(error) !== ALREADY_ABORTED) failure = error;
    return Promise.reject(error);
  };
  const query = async <Row>(text: string, params: unknown[] = []): Promise<Row[]> => {
    const pending = connection.unsafe(text, params as never[]);
    underWay.add(pending);
    return [...await pending.catch(note).finally(() => underWay.delete(pending))] as Row[];
  };
  const value: Executor["value"] = (text, params) => valueOn(connection, place, text, params, PATIENCE).catch(note);
  try {
    await control("begin", STATEMENT_TIMEOUT);
    const result = await body({ query, value }).catch(async (thrown) => {
      // A query that the body left running would keep its locks, and the rollback waiting.
      underWay.forEach(cancel);
      await control("rollback", STATEMENT_TIMEOUT).catch(() => {});
      throw thrown;
    });
    if ((await control("commit", PATIENCE)).command === "COMMIT") return result;
    throw failure;
  } finally {
    connection.release();
  }
}

export function closedError(): DueqError {
  return new DueqError("closed", "This Dueq is closed. Make a new one to go on.");
}
