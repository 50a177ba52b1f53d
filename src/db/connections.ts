import { DueqError, hasCode, messageOf } from "../base/errors.ts";
import { hasLoggedIn, openSql, type Sql, valueOn } from "./driver.ts";
import { isReadOnly, mayDependOnTls, NOT_PREPARED, sqlState } from "./errors.ts";
import { Isolation } from "./isolation.ts";
import { TransactionRelay } from "./transaction-relay.ts";
import { currentOf, rotated, type Target } from "./url.ts";

/** Connections idle for this long may have died unseen, as when a serverless instance is frozen. */
const SUSPECT_AFTER_MS = 1000;
const PROBE_TIMEOUT_MS = 1000;
/** Connections that have run this many statements are likely to run enough for preparing them to pay. */
const PREPARE_AFTER_STATEMENTS = 20;
/** A prepared statement is missing, or is there already: a pooler has moved the session. */
const SESSION_MOVED = [NOT_PREPARED, "42P05"];

interface Instance {
  readonly sql: Sql;
  readonly relay: TransactionRelay;
  /** Where TLS is optional: whether it tries TLS. */
  readonly triesTls: boolean | undefined;
  users: number;
  statements: number;
  /** No pooler stands between this process and the server. */
  direct: boolean;
  idle?(): void;
}

/** A postgres.js instance that is replaced whole when its connections can no longer be trusted. */
export class Connections {
  readonly #options: Record<string, unknown>;
  readonly #isolation = new Isolation();
  #target: Target;
  #current: Instance | undefined;
  /** On the wall clock, which unlike the monotonic one goes on while an instance is frozen. */
  #usedAt = 0;
  #probe: Promise<unknown> | undefined;
  #mayPrepare = true;

  constructor(target: Target, options: Record<string, unknown>) {
    this.#target = target;
    this.#options = options;
  }

  get target(): Target {
    return this.#target;
  }

  /** Whether the connections have been idle for so long that they may have died unseen. */
  get suspect(): boolean {
    return this.#current?.users === 0 && Date.now() - this.#usedAt > SUSPECT_AFTER_MS;
  }

  /** Whether it is known that no pooler stands between this process and the server. */
  get isDirect(): boolean {
    return this.#mayPrepare && (this.#current?.direct ?? false);
  }

  value(
    text: string,
    params: (string | null)[],
    timeout: number | undefined,
    checkIdle: boolean,
  ): Promise<string | null> {
    const { place } = this.#target;
    return this.use((instance) => {
      if (++instance.statements === PREPARE_AFTER_STATEMENTS) void this.#inspect(instance);
      // A statement without FROM only calls a function, so it has no plan that could go stale.
      const prepare = instance.direct && this.#mayPrepare && !/\bfrom\b/.test(text);
      const answer = this.#isolation.value(instance.sql, place, text, params, timeout, prepare);
      return !prepare ? answer : answer.catch((error) => {
        if (!SESSION_MOVED.includes(sqlState(error)!)) throw error;
        this.#mayPrepare = false;
        return this.#isolation.value(instance.sql, place, text, params, timeout);
      });
    }, checkIdle);
  }

  /** With `checkIdle`, connections that have been idle are checked first. */
  async use<T>(action: (instance: Instance) => PromiseLike<T>, checkIdle: boolean): Promise<T> {
    if (checkIdle && (this.#probe || this.suspect)) await (this.#probe ??= this.#check());
    if (this.#target.source) await this.#followSource();
    const first = this.#instance();
    try {
      return await this.#runOn(first, action);
    } catch (error) {
      if (first.triesTls === undefined || hasLoggedIn(first.sql) || !mayDependOnTls(error)) throw error;
      return await this.#runWithOtherTls(first, error, action);
    }
  }

  #instance(): Instance {
    return this.#current ??= {
      sql: openSql(this.#target, this.#options),
      relay: new TransactionRelay(),
      triesTls: this.#target.optionalTls?.on,
      users: 0,
      statements: 0,
      direct: false,
    };
  }

  /** As in libpq, a server that offers TLS but fails or refuses it is tried without. The way that works is kept. */
  async #runWithOtherTls<T>(
    failed: Instance,
    failure: unknown,
    action: (instance: Instance) => PromiseLike<T>,
  ): Promise<T> {
    const { optionalTls } = this.#target;
    if (!optionalTls) throw failure;
    optionalTls.on = !failed.triesTls;
    if (failed === this.#current) void this.retire();
    const second = this.#instance();
    try {
      return await this.#runOn(second, action);
    } catch (error) {
      if (hasLoggedIn(second.sql)) throw error;
      optionalTls.on = true;
      if (messageOf(error) === messageOf(failure)) throw error;
      const message = `${messageOf(failure)} ${second.triesTls ? "With" : "Without"} TLS: ${messageOf(error)}`;
      throw new DueqError("database_unreachable", message, { cause: (error as Error).cause });
    }
  }

  async #runOn<T>(current: Instance, action: (instance: Instance) => PromiseLike<T>): Promise<T> {
    current.users++;
    try {
      return await action(current);
    } catch (error) {
      const broken = hasCode(error, "database_timeout", "database_unreachable") || isReadOnly(error);
      // A host that has gone silent or read-only would otherwise be tried first for ever.
      if (broken && current === this.#current) this.move(rotated(this.#target));
      throw error;
    } finally {
      this.#usedAt = Date.now();
      if (--current.users === 0) current.idle?.();
    }
  }

  move(target: Target): void {
    this.#target = target;
    void this.retire();
  }

  /** Closes the connections once their users are done. The next use opens new ones. */
  async retire(): Promise<void> {
    const old = this.#current;
    this.#current = undefined;
    if (old?.users) await new Promise<void>((resolve) => old.idle = resolve);
    await old?.sql.end({ timeout: 1 }).catch(() => {});
  }

  /** A `url` function may name another server by now. Without connections, it is asked before any is opened. */
  async #followSource(): Promise<void> {
    if (!this.#current) await this.#target.source!.refresh();
    const target = currentOf(this.#target);
    if (target !== this.#target) this.move(target);
  }

  /** Learns the default isolation level, and whether there is a pooler, which greets with a process id of its own. */
  async #inspect(instance: Instance): Promise<void> {
    const text = "select pg_backend_pid(), current_setting('default_transaction_isolation')";
    const rows = await instance.sql.unsafe(text).values().catch(() => undefined);
    if (!rows) return;
    const [pid, level] = rows[0]!;
    instance.direct = pid === rows.state.pid;
    if (level !== "read committed") this.#isolation.explicit = true;
  }

  /** A probe speaks for one connection only, so a larger idle pool is simply replaced. */
  async #check(): Promise<void> {
    const probe = ({ sql }: Instance): Promise<unknown> =>
      valueOn(sql, this.#target.place, "select ''", [], PROBE_TIMEOUT_MS);
    if (this.#current!.sql.stats.connections > 1) void this.retire();
    else await this.use(probe, false).catch(() => {});
    queueMicrotask(() => this.#probe = undefined);
  }
}
