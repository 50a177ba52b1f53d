import { AsyncLocalStorage } from "node:async_hooks";
import { loadPGlite, openDirectory, type PGlite, stopTimer } from "../platform/pglite.ts";
import { nextTurn } from "../platform/timers.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import type { Database, Executor, Listener, Tx, Unlisten } from "./database.ts";
import { translate } from "./errors.ts";
import { quoteIdentifier } from "./identifier.ts";

type Queryable = Pick<PGlite, "query" | "exec">;

/** `location` is a directory, or "memory". */
export async function openEmbedded(location: string): Promise<Database> {
  const unusable = (error: unknown): never => {
    const message = `Cannot open the embedded database in ${location} (${messageOf(error)}). ` +
      "Set DATABASE_URL to use a PostgreSQL server.";
    throw new DueqError("no_database", message);
  };
  const module = await loadPGlite().catch(unusable);
  if (location === "memory") {
    const pglite = await module.PGlite.create().catch(unusable);
    return new EmbeddedDatabase(pglite, () => pglite.close());
  }
  const opened = await openDirectory(module, location).catch(unusable);
  if ("pglite" in opened) return new EmbeddedDatabase(opened.pglite, opened.close);
  const message = `The embedded database in ${location} is open in process ${opened.holder}, and serves one process ` +
    "at a time. Stop that one, or set DATABASE_URL to a PostgreSQL server.";
  throw new DueqError("database_locked", message);
}

const inTransaction = new AsyncLocalStorage<{ pglite: PGlite | undefined }>();

/** PGlite: PostgreSQL inside this process, with a single connection. */
class EmbeddedDatabase implements Database {
  readonly #pglite: PGlite;
  readonly #close: () => Promise<void>;
  readonly #subscriptions = new Set<Unlisten>();

  constructor(pglite: PGlite, close: () => Promise<void>) {
    this.#pglite = pglite;
    this.#close = close;
  }

  async value(text: string, params: (string | null)[]): Promise<string | null> {
    await this.#yieldToEventLoop();
    return await valueOn(this.#pglite, text, params).finally(this.#stopTimer);
  }

  async transaction<T>(body: (tx: Tx & Executor) => Promise<T>): Promise<T> {
    await this.#yieldToEventLoop();
    const scope: { pglite: PGlite | undefined } = { pglite: this.#pglite };
    return await this.#pglite.transaction(async (tx) => {
      const result = await inTransaction.run(scope, body, {
        query: async <Row>(text: string, params: unknown[] = []) =>
          (params.length > 0 ? await tx.query(text, params) : (await tx.exec(text)).at(-1))?.rows as Row[] ?? [],
        value: (text, params) => valueOn(tx, text, params),
      }).finally(() => scope.pglite = undefined);
      // COMMIT would quietly roll back a transaction whose error the body caught; this throws instead.
      await valueOn(tx, "select ''", []);
      return result;
    }).finally(this.#stopTimer);
  }

  async command(text: string): Promise<void> {
    await this.#yieldToEventLoop();
    await this.#pglite.exec(text).finally(this.#stopTimer);
  }

  async listen(channel: string, listener: Listener): Promise<Unlisten> {
    await this.command(`listen ${quoteIdentifier(channel)}`);
    const stop = this.#pglite.onNotification((name, payload) => name === channel && listener.notified(payload));
    const remove = (): Promise<void> => {
      if (this.#subscriptions.delete(remove)) stop();
      return Promise.resolve();
    };
    this.#subscriptions.add(remove);
    return remove;
  }

  session<T>(body: () => Promise<T>): Promise<T> {
    return body();
  }

  async close(): Promise<void> {
    for (const remove of this.#subscriptions) await remove();
    await this.#close();
  }

  readonly #stopTimer = (): void => stopTimer(this.#pglite);

  /** PGlite answers without any I/O, so a busy loop would otherwise starve every timer. */
  #yieldToEventLoop(): Promise<void> {
    if (inTransaction.getStore()?.pglite !== this.#pglite) return nextTurn();
    const message =
      "The embedded database has one connection, and the open transaction holds it. Pass { tx } to this call.";
    return Promise.reject(new DueqError("unsupported", message));
  }
}

async function valueOn(target: Queryable, text: string, params: (string | null)[]): Promise<string | null> {
  try {
    return (await target.query<{ value: string | null }>(text, params)).rows[0]?.value ?? null;
  } catch (error) {
    throw translate(error, "the embedded database");
  }
}
