import { after, type Timer, within } from "../platform/timers.ts";
import type { Listener, SessionLock, Unlisten } from "./database.ts";
import { openSql, type Sql, valueOn } from "./driver.ts";
import { timedOut } from "./errors.ts";
import { quoteIdentifier } from "./identifier.ts";
import type { Target } from "./url.ts";

/** A connection that only listens would never notice that it hangs, so it is checked now and then. */
const CHECK_INTERVAL_MS = 15_000;
/** Well within the grace that a worker has to take its lock again. */
const RECONNECT_DELAY_MS = 250;
const TIMEOUT_MS = 6000;

/** The one connection that holds this process's LISTENs and session locks. It reconnects, and restores both. */
export class Listening {
  readonly #channels = new Map<string, Set<Listener>>();
  /** Each lock, and the connection on which it was last asked for. */
  readonly #locks = new Map<SessionLock, Sql | undefined>();
  #target: Target;
  #sql: Sql | undefined;
  #lost = false;
  #timer: Timer | undefined;

  constructor(target: Target) {
    this.#target = target;
  }

  async add(channel: string, listener: Listener): Promise<Unlisten> {
    const listeners = this.#channels.get(channel) ?? new Set();
    this.#channels.set(channel, listeners.add(listener));
    const remove = async (): Promise<void> => {
      if (!listeners.delete(listener) || listeners.size > 0) return;
      this.#channels.delete(channel);
      await this.#undo(`unlisten ${quoteIdentifier(channel)}`, []);
    };
    try {
      await this.#send(`listen ${quoteIdentifier(channel)}`);
    } catch (error) {
      await remove();
      throw error;
    }
    if (!this.#lost) this.#checkIn(CHECK_INTERVAL_MS);
    return remove;
  }

  /** See `Database.holdLock`. */
  async hold(lock: SessionLock): Promise<() => Promise<void>> {
    this.#locks.set(lock, undefined);
    // After a failure, the reconnection takes the lock.
    await this.#acquire(lock).catch(() => {});
    if (!this.#lost) this.#checkIn(CHECK_INTERVAL_MS);
    return async () => {
      if (this.#locks.delete(lock)) await this.#undo(lock.release, lock.params);
    };
  }

  /** A demoted server may keep the connection, though it has nothing more to tell. */
  move(target: Target): void {
    this.#target = target;
    if (this.#sql) this.#lose(this.#sql);
  }

  async close(): Promise<void> {
    for (const listeners of this.#channels.values()) listeners.clear();
    this.#channels.clear();
    this.#locks.clear();
    this.#lost = false;
    clearTimeout(this.#timer);
    await this.#disconnect();
  }

  get #needed(): boolean {
    return this.#channels.size > 0 || this.#locks.size > 0;
  }

  /** Gives up a channel or a lock. With the last, the connection closes. */
  async #undo(statement: string, params: string[]): Promise<void> {
    if (this.#needed) await this.#send(statement, params).catch(() => {});
    else await this.close();
  }

  async #acquire(lock: SessionLock): Promise<void> {
    const sql = this.#connection();
    if (this.#locks.get(lock) === sql) return;
    this.#locks.set(lock, sql);
    if (!await this.#isDirect(sql)) {
      // A pooler would leave the lock on a server connection that outlives this process.
      this.#locks.delete(lock);
      if (!this.#needed) await this.close();
      return;
    }
    if (sql !== this.#sql || !this.#locks.has(lock)) return;
    const value = await this.#send(lock.acquire, lock.params);
    if (sql === this.#sql && this.#locks.has(lock)) lock.changed(value ?? undefined);
  }

  /** A pooler greets its clients with a process id of its own invention. */
  async #isDirect(sql: Sql): Promise<boolean> {
    try {
      const query = sql.unsafe("select pg_backend_pid()").values();
      const rows = await within(TIMEOUT_MS, query, () => timedOut(this.#target.place, TIMEOUT_MS));
      return rows[0]![0] === rows.state.pid;
    } catch (error) {
      this.#lose(sql);
      throw error;
    }
  }

  #connection(): Sql {
    const sql: Sql = this.#sql ??= openSql(this.#target, {
      max: 1,
      max_lifetime: null,
      idle_timeout: null,
      fetch_types: false,
      onnotify: (channel: string, payload: string, sender: number) => {
        for (const listener of [...this.#channels.get(channel) ?? []]) listener.notified(payload, sender);
      },
      onclose: () => this.#lose(sql),
    });
    return sql;
  }

  async #send(statement: string, params: string[] = []): Promise<string | null> {
    const sql = this.#connection();
    try {
      return await valueOn(sql, this.#target.place, statement, params, TIMEOUT_MS);
    } catch (error) {
      this.#lose(sql);
      throw error;
    }
  }

  #lose(sql: Sql): void {
    if (sql !== this.#sql) return;
    void this.#disconnect();
    this.#checkIn(this.#lost ? RECONNECT_DELAY_MS : 0);
    this.#lost = true;
    for (const lock of this.#locks.keys()) lock.changed(undefined);
  }

  async #disconnect(): Promise<void> {
    const sql = this.#sql;
    this.#sql = undefined;
    await sql?.end({ timeout: 0 }).catch(() => {});
  }

  /** The timer also keeps a process that only listens alive. */
  #checkIn(ms: number): void {
    clearTimeout(this.#timer);
    if (this.#needed) this.#timer = after(ms, () => this.#check().catch(() => {}));
  }

  /** Listening again is harmless, so one statement both checks the connection and restores its channels. */
  async #check(): Promise<void> {
    const sql = this.#connection();
    const listens = [...this.#channels.keys()].map((channel) => `listen ${quoteIdentifier(channel)}`);
    await this.#send(listens.join(";") || "select ''");
    for (const lock of this.#locks.keys()) await this.#acquire(lock);
    // If the connection was lost again meanwhile, another check is on its way.
    if (sql !== this.#sql) return;
    this.#checkIn(CHECK_INTERVAL_MS);
    if (!this.#lost) return;
    this.#lost = false;
    for (const listeners of this.#channels.values()) for (const listener of [...listeners]) listener.resumed();
  }
}
