// What dueq does with a postgres.js instance, whether its own or the caller's.
import { connect } from "node:net";
import postgres from "postgres";
import { nextTurn, within } from "../platform/timers.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import { type Executor, STATEMENT_TIMEOUT, type TransactionExecutor, type Tx } from "./database.ts";
import { NOT_PREPARED, sqlState, timedOut, translate } from "./errors.ts";
import { invalid } from "./parameters.ts";
import { sslOption } from "./tls.ts";
import type { TransactionRelay } from "./transaction-relay.ts";
import { currentOf, differOnlyInLogin, type Target } from "./url.ts";

export type Sql = postgres.Sql;
type Query<T> = PromiseLike<T> & { cancel(): unknown };

const TEXT = 25;
const ALREADY_ABORTED = "25P02";
/** In a transaction, dueq's statements may wait for other transactions, and the commit may run deferred triggers. */
const IN_TRANSACTION_TIMEOUT_MS = 4 * STATEMENT_TIMEOUT;

/** Connects on first use. If the target came from a `url` function, each new connection asks that for its login. */
export function openSql(given: Target, options: Record<string, unknown>): Sql {
  const target = currentOf(given);
  const { source } = target;
  if (!source) return newSql(target, options);
  // Asked at once, because a server that is gone never gets as far as the login, and the next instance must know.
  let first: Promise<Target> | undefined = source.take();
  first.catch(() => {});
  let loginTarget = target;
  let previousLogin = Promise.resolve();
  const user = async (): Promise<string> => {
    const answer = first ?? source.take();
    first = undefined;
    const fresh = await answer;
    // Another server's login is not sent to this one. The instance's owner sees the move, and opens another.
    if (differOnlyInLogin(target, fresh)) loginTarget = fresh;
    const login = newSql(loginTarget, {}).options;
    // A password function could pair one connection's user with another's password. The driver reads this option right
    // after it has the user, so each connection sets it in a turn of the event loop of its own.
    previousLogin = previousLogin.then(nextTurn);
    await previousLogin;
    Object.assign(sql.options, { pass: login.pass });
    return login.user as string;
  };
  const sql = newSql(target, { ...options, user });
  return sql;
}

function newSql(target: Target, options: Record<string, unknown>): Sql {
  const { url, address, passfile } = target;
  const ssl = target.optionalTls?.on === false ? false : sslOption(target.tls);
  // The driver refuses the word "any". So it is given another, which is then taken back.
  const takesAnyServer = /[?&]target_session_attrs=any(&|$)/.test(url);
  try {
    const sql = postgres(url, {
      ssl,
      ...(takesAnyServer && { target_session_attrs: "primary" }),
      ...(address &&
        { socket: (_: unknown, _host: string, port: number) => connect({ host: address, port, noDelay: true }) }),
      // Named statements and pipelining both break under some transaction poolers. The plans that matter are cached
      // inside dueq's functions.
      prepare: false,
      max_pipeline: 1,
      ...(!url.includes("connect_timeout=") && { connect_timeout: 5 }),
      cancel_timeout: 2,
      backoff: (tries: number) => Math.min(0.02 * 2 ** tries, 1),
      unref_sockets: true,
      onnotice: () => {},
      connection: { application_name: "dueq" },
      ...options,
    } as postgres.Options<Record<string, never>>);
    if (takesAnyServer) Object.assign(sql.options, { target_session_attrs: null });
    if (passfile) Object.assign(sql.options, { passfile });
    return sql;
  } catch (error) {
    return invalid(`cannot be used: ${messageOf(error)}`);
  }
}

/** Whether any connection of the instance has got past the login. If none has, no statement was sent. */
export function hasLoggedIn(sql: Sql): boolean {
  return Object.keys(sql.parameters).length > 0;
}

export async function valueOn(
  sql: Pick<Sql, "typed" | "unsafe">,
  server: string,
  text: string,
  params: (string | null)[],
  timeoutMs: number = STATEMENT_TIMEOUT,
  prepare = false,
): Promise<string | null> {
  const query = valueQuery(sql, text, params, prepare);
  try {
    return (await answerOf(query, server, timeoutMs))[0]?.[0] ?? null;
  } catch (error) {
    throw translate(error, server);
  }
}

/** Only for an instance of dueq's own, whose type parsers are the driver's. */
export async function rowsOn(sql: Sql, server: string, text: string, params: string[]): Promise<unknown[][]> {
  try {
    return await answerOf(valueQuery(sql, text, params, false), server, STATEMENT_TIMEOUT);
  } catch (error) {
    throw translate(error, server);
  }
}

/** `valueOn` in a transaction of its own at READ COMMITTED. It takes no more round trips, except before postgres.js 4. */
export async function readCommittedValueOn(
  sql: Sql,
  server: string,
  text: string,
  params: (string | null)[],
  timeoutMs: number = STATEMENT_TIMEOUT,
): Promise<string | null> {
  // SET TRANSACTION would log a warning each time, because a batch has no BEGIN.
  const setLevel = "set transaction_isolation = 'read committed'";
  if (!sql.batch) {
    return await transactionOn(sql, server, (tx) => tx.query(setLevel).then(() => tx.value(text, params)));
  }
  return await valueInBatch(sql, server, [sql.unsafe(setLevel), valueQuery(sql, text, params, false)], 1, timeoutMs);
}

/** Sends queries in one round trip, and gives the value of the one at `index`. After a failure the rest are skipped. */
async function valueInBatch(
  sql: Pick<Sql, "batch">,
  server: string,
  queries: unknown[],
  index: number,
  timeoutMs: number,
): Promise<string | null> {
  // The driver's types leave out that a batch takes a query of values, and can be cancelled.
  const batch = sql.batch(queries as never) as unknown as Query<string[][][]>;
  try {
    return (await answerOf(batch, server, timeoutMs))[index]![0]?.[0] ?? null;
  } catch (error) {
    throw translate(error, server);
  }
}

/** Typed parameters spare the round trip that would ask the server for their types. */
function valueQuery(
  sql: Pick<Sql, "typed" | "unsafe">,
  text: string,
  params: (string | null)[],
  prepare: boolean,
): Query<string[][]> {
  const query = sql.unsafe(text, params.map((param) => sql.typed(param, TEXT)) as never[], { prepare }).values();
  return query.transform?.(false) ?? query;
}

function answerOf<T>(query: Query<T>, server: string, timeoutMs: number): Promise<T> {
  return within(timeoutMs, query, () => {
    cancel(query);
    return timedOut(server, timeoutMs);
  });
}

/** If the server does not answer that either, the driver closes the connection. */
function cancel(query: Query<unknown>): void {
  Promise.resolve(query.cancel()).catch(() => {});
}

/**
 * The body's own errors, and those of its queries, reach the caller unchanged. The driver's `begin` is not used: it
 * waits for ever on a hung connection, and fails a body that has rolled back to a savepoint. A `relay` is given only
 * where no pooler stands in between, and so the last statement is then prepared too.
 */
export async function transactionOn<T>(
  sql: Sql,
  server: string,
  body: (tx: Tx & TransactionExecutor) => Promise<T>,
  relay?: TransactionRelay,
): Promise<T> {
  const refuse = (error: unknown): Promise<never> => Promise.reject(translate(error, server));
  const begun = relay?.take();
  const reserved = begun ?? { connection: await sql.reserve().catch(refuse), reservedAt: Date.now() };
  const { connection } = reserved;
  const control = (text: string, timeoutMs: number): Promise<{ command: string }> =>
    answerOf(connection.unsafe(text), server, timeoutMs).catch(refuse);
  const underWay = new Set<Query<unknown>>();
  /** What aborted the transaction, in case the body caught it. */
  let failure: unknown;
  const note = (error: unknown): Promise<never> => {
    if (sqlState(error) !== ALREADY_ABORTED) failure = error;
    if (relay && sqlState(error) === NOT_PREPARED) relay.mayPrepare = false;
    return Promise.reject(error);
  };
  const query = async <Row>(text: string, params: unknown[] = []): Promise<Row[]> => {
    const pending = connection.unsafe(text, params as never[]);
    underWay.add(pending);
    return [...await pending.catch(note).finally(() => underWay.delete(pending))] as Row[];
  };
  const value: Executor["value"] = (text, params) =>
    valueOn(connection, server, text, params, IN_TRANSACTION_TIMEOUT_MS).catch(note);
  /** Set once the last statement has committed. */
  let commitSentAt: number | undefined;
  let hasBegunNext = false;
  const valueAndCommit: Executor["value"] = async (text, params) => {
    const beginsNext = relay?.shouldBeginNext(reserved) ?? false;
    const commands = beginsNext ? ["commit", "begin"] : ["commit"];
    const queries = [
      valueQuery(connection, text, params, relay?.mayPrepare ?? false),
      ...commands.map((command) => connection.unsafe(command)),
    ];
    const sentAt = Date.now();
    const answer = await valueInBatch(connection, server, queries, 0, IN_TRANSACTION_TIMEOUT_MS).catch(note);
    commitSentAt = sentAt;
    hasBegunNext = beginsNext;
    return answer;
  };
  const rollBack = (): Promise<unknown> => control("rollback", STATEMENT_TIMEOUT).catch(() => {});
  try {
    if (!begun) await control("begin", STATEMENT_TIMEOUT);
    // Before postgres.js 4 there are no batches.
    const result = await body({ query, value, ..."batch" in connection && { valueAndCommit } }).catch(
      async (thrown) => {
        // A query that the body left running would keep its locks, and the rollback waiting.
        underWay.forEach(cancel);
        await rollBack();
        hasBegunNext = false;
        throw thrown;
      },
    );
    if (commitSentAt || (await control("commit", IN_TRANSACTION_TIMEOUT_MS)).command === "COMMIT") return result;
    throw failure;
  } finally {
    const abandon = (): void => void rollBack().then(() => connection.release());
    if (commitSentAt) relay?.committed(commitSentAt, hasBegunNext ? { ...reserved, abandon } : undefined);
    if (!hasBegunNext) connection.release();
  }
}

export function closedError(): DueqError {
  return new DueqError("closed", "This Dueq is closed. Make a new one to go on.");
}
