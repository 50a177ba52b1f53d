import type { Unlisten } from "../db/database.ts";
import { after, type Timer } from "../platform/timers.ts";
import { requestScoped } from "../platform/runtime.ts";
import { messageOf } from "../base/errors.ts";
import type { Logger } from "../base/logger.ts";
import type { Store } from "./store.ts";

/**
 * A reason to check the database: a queue has changed ("ready"), a running job was taken away ("stop"), a schedule has
 * changed ("schedule"), a queue's pauses or overrides have ("controls"), a worker has stopped ("left"), or signals may have been missed ("gap"). Anyone can send one, so it is never acted on without that check.
 * With a `ticket`, one of the workers that claim the same jobs is enough to answer it.
 */
export type Signal = (
  kind: "ready" | "stop" | "schedule" | "controls" | "left" | "gap",
  about: string,
  ticket?: number,
) => void;

/** The channel of the SQL function `signal`. */
export const WAKE_CHANNEL = "dueq.wake";
const RETRY_DELAY_MS = 1000;
/** A consumer that calls `get` in a loop keeps its connection between the calls. */
const LINGER_MS = 1000;

/** Carries signals from this process and, over LISTEN, from every other. */
export class Signals {
  readonly #store: Store;
  readonly #logger: Logger;
  /** Whether this process hears NOTIFY, and sends it for its enqueues and completions. */
  readonly notify: boolean;
  readonly #local = new Set<Signal>();
  readonly #remote = new Set<Signal>();
  #listening: Promise<Unlisten | undefined> | undefined;
  #timer: Timer | undefined;

  constructor(store: Store, logger: Logger, notify: boolean) {
    this.#store = store;
    this.#logger = logger;
    this.notify = notify;
  }

  /** Tells this process of its own change. A listener that hears NOTIFY gets it that way instead. */
  readonly emit: Signal = (kind, about) => {
    for (const listener of this.#local) listener(kind, about);
  };

  /** Hears this process only. Gives the function that stops it. */
  hear(listener: Signal, stateless = false): () => void {
    // In workerd one request may not wake another. A stateless listener belongs to no request.
    if (stateless || !requestScoped) this.#local.add(listener);
    return () => void this.#local.delete(listener);
  }

  /** Hears every process, where LISTEN works. It never fails: callers poll as well. */
  async listen(listener: Signal): Promise<(linger: boolean) => Promise<void>> {
    if (!this.notify || requestScoped) {
      const stop = this.hear(listener);
      return () => Promise.resolve(stop());
    }
    if (this.#remote.size === 0) clearTimeout(this.#timer);
    this.#remote.add(listener);
    await (this.#listening ??= this.#connect(false));
    return async (linger) => {
      if (!this.#remote.delete(listener) || this.#remote.size > 0) return;
      clearTimeout(this.#timer);
      if (linger) this.#timer = after(LINGER_MS, () => this.close());
      else await this.close();
    };
  }

  async close(): Promise<void> {
    clearTimeout(this.#timer);
    const listening = this.#listening;
    this.#listening = undefined;
    await (await listening)?.();
  }

  async #connect(again: boolean): Promise<Unlisten | undefined> {
    const resumed = (): void => this.#remote.forEach((listener) => listener("gap", ""));
    try {
      const database = await this.#store.connection();
      const unlisten = await database.listen(WAKE_CHANNEL, { notified: (payload) => this.#deliver(payload), resumed });
      if (again) resumed();
      return unlisten;
    } catch (error) {
      const warning = `Cannot listen for new jobs, so polling until that works. ${messageOf(error)}`;
      // If the database cannot be opened at all, the caller has an error of its own to report.
      if (!again) this.#store.open().then(() => this.#logger.warn(warning), () => {});
      this.#listening = undefined;
      if (this.#remote.size > 0) this.#timer = after(RETRY_DELAY_MS, () => this.#listening ??= this.#connect(true));
      return undefined;
    }
  }

  #deliver(payload: string): void {
    let parts: unknown;
    try {
      parts = JSON.parse(payload);
    } catch {
      return;
    }
    if (!Array.isArray(parts) || parts[0] !== this.#store.schema) return;
    const ticket = typeof parts[3] === "number" ? parts[3] : undefined;
    for (const listener of this.#remote) listener(parts[1], String(parts[2]), ticket);
  }
}
