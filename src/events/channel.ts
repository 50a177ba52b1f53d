import type { Listener, Unlisten } from "../db/database.ts";
import type { Core } from "../jobs/core.ts";
import { guard } from "../jobs/listeners.ts";
import { within } from "../platform/timers.ts";
import { notify } from "../store/queries/events.ts";
import { WAKE_CHANNEL } from "../store/signals.ts";
import { DueqError, messageOf, prefixError } from "../base/errors.ts";
import { MAX_NOTIFY } from "../base/limits.ts";
import { callback, checkOptions, identifier, object, refuse } from "../base/rules.ts";
import { type Schema, schema, validate } from "../base/schema.ts";
import { byteLength, describeValue } from "../base/text.ts";

/** Events for whoever listens now. Nothing is stored: for work that must happen, use a task. */
export interface Channel<T> {
  /**
   * Sends an event of fewer than 8,000 bytes to every subscriber. With `tx`, it is sent when that transaction commits.
   * @example
   * ```ts
   * await dueq.channel<string>("stale").publish("prices");
   * ```
   */
  publish(data: T, options?: { tx?: object }): Promise<void>;
  /**
   * Calls `listener` with each event. `on_gap` runs after a reconnection, because what was sent meanwhile is lost.
   * It needs a lasting connection, so it rejects behind a transaction pooler.
   * @returns Once it listens, the function that unsubscribes.
   * @example
   * ```ts
   * const cache = new Map<string, unknown>();
   * const unsubscribe = await dueq.channel<string>("stale").subscribe((key) => cache.delete(key), {
   *   on_gap: () => cache.clear(),
   * });
   * await unsubscribe();
   * ```
   */
  subscribe(listener: (data: T) => unknown, options?: { on_gap?: () => unknown }): Promise<() => Promise<void>>;
}

const PROBE_TIMEOUT_MS = 3000;
/** The Dueqs on whose connection a notification has been seen to arrive. */
const proven = new WeakSet<Core>();
/** How many events each transaction has published. */
const published = new WeakMap<object, number>();

export function createChannel<T>(core: Core, name: string, options: unknown): Channel<T> {
  const label = `Channel ${describeValue(channelName(name, "The name of a channel"))}`;
  const { input } = checkOptions(label, options, { input: schema });
  return {
    async publish(data, options): Promise<void> {
      const { tx } = checkOptions(label, options, { tx: object });
      const payload = await payloadOf(core, input, data, tx).catch((error) =>
        Promise.reject(prefixError(label, error))
      );
      await notify(core.store, name, payload, tx);
    },

    async subscribe(listener, options): Promise<Unlisten> {
      callback(listener, `${label}: the listener`);
      const { on_gap } = checkOptions(label, options, { on_gap: callback });
      // Validation may be asynchronous, and events must still arrive in order.
      let previous: Promise<unknown> = Promise.resolve();
      const deliver = (data: unknown): void =>
        void guard(core.logger, `${label}: a listener`, () => listener(data as T));
      const drop = (error: unknown): void => core.logger.warn(`${label}: an event was dropped. ${messageOf(error)}`);
      return await listen(core, name, {
        notified: (payload) => {
          previous = previous.then(() => validate(input, core.codec.decode(parse(payload)))).then(deliver, drop);
        },
        resumed: () => void guard(core.logger, `${label}: on_gap`, () => on_gap?.()),
      });
    },
  };
}

export function channelName(value: unknown, field: string): string {
  return value === WAKE_CHANNEL ? refuse(field, "other than dueq's own", value) : identifier(value, field);
}

/** Listens for raw payloads. A transaction pooler accepts LISTEN and delivers nothing, so delivery is tried first. */
export async function listen(core: Core, channel: string, listener: Listener): Promise<Unlisten> {
  const database = await core.store.connection();
  const unlisten = await database.listen(channel, listener);
  if (proven.has(core)) return unlisten;
  const probe = `dueq.probe.${crypto.randomUUID()}`;
  let notified!: () => void;
  const heard = new Promise<void>((resolve) => notified = resolve);
  let stopProbe: Unlisten | undefined;
  try {
    stopProbe = await database.listen(probe, { notified, resumed: () => {} });
    await notify(core.store, probe, "");
    await within(PROBE_TIMEOUT_MS, heard, () => {
      const message = "Notifications do not arrive on this connection, as happens behind a transaction pooler. " +
        "To subscribe, use the database's direct URL.";
      return new DueqError("unsupported", message);
    });
    proven.add(core);
    return unlisten;
  } catch (error) {
    await unlisten();
    throw error;
  } finally {
    await stopProbe?.();
  }
}

async function payloadOf(core: Core, input: Schema | undefined, data: unknown, tx?: object): Promise<string> {
  const payload = core.codec.encode(data, "input") + (tx ? distinctSuffix(tx) : "");
  await validate(input, data);
  if (byteLength(payload) < MAX_NOTIFY) return payload;
  const message = `the event takes ${byteLength(payload)} bytes, and NOTIFY carries fewer than ${MAX_NOTIFY}. ` +
    "Use a task for it, or send an id.";
  throw new DueqError("limit_exceeded", message);
}

/** PostgreSQL folds a transaction's equal notifications into one, so all but its first end in a count, as white space. */
function distinctSuffix(tx: object): string {
  const count = published.get(tx) ?? 0;
  published.set(tx, count + 1);
  return count === 0 ? "" : count.toString(2).replaceAll("1", " ").replaceAll("0", "\t");
}

/** A raw pg_notify may send text that is not JSON. */
function parse(payload: string): unknown {
  try {
    return JSON.parse(payload);
  } catch {
    return payload;
  }
}
