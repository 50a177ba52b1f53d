import { pauseQueue } from "../jobs/admin.ts";
import type { Core } from "../jobs/core.ts";
import type { Target } from "../jobs/encoder.ts";
import type { Job } from "../jobs/handle.ts";
import { ENQUEUE_RULES, type EnqueueOptions } from "../jobs/options.ts";
import { Producer } from "../jobs/producer.ts";
import { clearMessages, countDue, hasUnfinished, receive } from "../store/queries/messages.ts";
import type { Signal } from "../store/signals.ts";
import { Alarm } from "../base/alarm.ts";
import { prefixError } from "../base/errors.ts";
import { type Checked, checkOptions, flag, integer, name, object, signal, text } from "../base/rules.ts";
import { type Duration, duration } from "../base/time.ts";
import { announce, Delivery, lease, type Message } from "./message.ts";

export interface GetOptions {
  /** How long to wait for a message; "0s" tries once. Default "1s". */
  wait?: Duration;
  /** How long the message stays with this consumer. Default "60s". */
  lease?: Duration;
  /** A LIKE pattern. */
  topic?: string;
  /** If this transaction rolls back, the message is left as it was. */
  tx?: object;
  /** Makes a waiting `get` reject with the signal's reason, and ends an iteration. */
  signal?: AbortSignal;
}

const GET_RULES = { wait: duration, lease, topic: text, tx: object, signal };
type GetSettings = Checked<typeof GET_RULES>;

/** A waiting `get` also looks this often, for where notifications do not arrive. */
const POLL = 500;

/** The plain messages of a queue. */
export class Mailbox<T> implements AsyncIterable<Message<T>> {
  readonly name: string;
  readonly #core: Core;
  readonly #target: Target;
  readonly #producer: Producer;
  readonly #missingKeys = new Set<string>();

  constructor(core: Core, target: Target) {
    this.name = target.queue;
    this.#core = core;
    this.#target = target;
    this.#producer = new Producer(core, target, { ...ENQUEUE_RULES, topic: name });
  }

  put(data: T, options?: EnqueueOptions & { topic?: string }): Promise<Job> {
    return this.#producer.one(data, options);
  }

  /** All or nothing, in input order. */
  putMany(data: Iterable<T>, options?: EnqueueOptions & { topic?: string }): Promise<Job[]> {
    return this.#producer.many(data, options);
  }

  async get(options?: GetOptions): Promise<Message<T> | null> {
    return (await this.getMany(1, options))[0] ?? null;
  }

  /** Returns as soon as there is at least one message, and with fewer than `count` once they hold 32 MB. */
  async getMany(count: number, options?: GetOptions): Promise<Message<T>[]> {
    integer(1, 10_000)(count, `${this.#target.label}: count`);
    return await this.#await(count, checkOptions(this.#target.label, options, GET_RULES));
  }

  /**
   * Acknowledges each message when the loop moves on. Leaving the loop by `break` or a throw costs that message a retry.
   * `until_empty` ends it once nothing is unfinished.
   */
  async *messages(options?: GetOptions & { until_empty?: boolean }): AsyncGenerator<Message<T>, void, undefined> {
    const { until_empty, ...settings } = checkOptions(this.#target.label, options, { ...GET_RULES, until_empty: flag });
    while (!settings.signal?.aborted) {
      let [message] = (await this.#take(1, settings)).messages;
      if (!message && until_empty && !await hasUnfinished(this.#core.store, this.name, settings.topic)) return;
      try {
        message ??= (await this.#await(1, { ...settings, wait: settings.wait || POLL }))[0];
      } catch (error) {
        if (!settings.signal?.aborted) throw error;
      }
      if (!message) continue;
      let moved = false;
      try {
        yield message;
        moved = true;
      } finally {
        if (moved) await message.ack();
        else await message.nack("The loop ended before the message was acknowledged.", { schedule_at: "0s" });
      }
    }
  }

  [Symbol.asyncIterator](): AsyncIterator<Message<T>> {
    return this.messages();
  }

  /** Due and unclaimed. */
  size(): Promise<number> {
    return countDue(this.#core.store, this.name);
  }

  /** No message is scheduled, ready or running. */
  async isEmpty(): Promise<boolean> {
    return !await hasUnfinished(this.#core.store, this.name, undefined);
  }

  /** Deletes the unfinished messages, and counts them. Tasks' jobs stay. */
  clear(): Promise<number> {
    return clearMessages(this.#core.store, this.name);
  }

  /** Stops every process from claiming this queue's jobs and messages. What is running goes on. */
  pause(): Promise<void> {
    return pauseQueue(this.#core, this.name, true);
  }

  resume(): Promise<void> {
    return pauseQueue(this.#core, this.name, false);
  }

  async #await(count: number, settings: GetSettings): Promise<Message<T>[]> {
    const deadline = performance.now() + (settings.wait ?? 1000);
    const alarm = new Alarm();
    const hear: Signal = (kind, about) => (kind === "gap" || about === this.name) && alarm.ring();
    let stop: ((linger: boolean) => Promise<void>) | undefined;
    settings.signal?.addEventListener("abort", alarm.ring);
    try {
      while (true) {
        settings.signal?.throwIfAborted();
        const { messages, next } = await this.#take(count, settings);
        const now = performance.now();
        if (messages.length > 0 || now >= deadline) return messages;
        if (stop) await alarm.waitUntil(Math.min(deadline, now + Math.min(next ?? POLL, POLL)));
        // The look after this one catches a put that commits while the listening begins.
        else stop = await this.#core.signals.listen(hear);
      }
    } finally {
      settings.signal?.removeEventListener("abort", alarm.ring);
      alarm.stop();
      await stop?.(true);
    }
  }

  async #take(
    count: number,
    { topic, lease = 60_000, tx }: GetSettings,
  ): Promise<{ messages: Message<T>[]; next: number | null }> {
    const core = this.#core;
    if (this.#target.seal) {
      await core.keyring.newest().catch((error) => Promise.reject(prefixError(this.#target.label, error)));
    }
    const request = { queue: this.name, count, topic, lease, keys: await core.keyring.ids() };
    while (true) {
      const { messages: rows, stalled, next, missing_key, transaction } = await receive(core.store, request, tx);
      for (const row of stalled) {
        await announce(core, "stalled", row);
        if (row.state === "failed") await announce(core, "failed", row);
      }
      if (missing_key && !this.#missingKeys.has(missing_key)) {
        this.#missingKeys.add(missing_key);
        core.logger.warn(
          `${this.#target.label}: messages sealed by the key ${missing_key} wait for a process that has it.`,
        );
      }
      const messages: Message<T>[] = [];
      for (const row of rows) {
        const message = await Delivery.open<T>(core, this.#target, row, tx && { tx, id: transaction! });
        if (message) messages.push(message);
      }
      if (messages.length > 0 || rows.length === 0) return { messages, next };
    }
  }
}
