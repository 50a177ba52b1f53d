import type { Core } from "../jobs/core.ts";
import type { Target } from "../jobs/encoder.ts";
import type { Job } from "../jobs/handle.ts";
import { ENQUEUE_RULES, type EnqueueOptions } from "../jobs/options.ts";
import { Producer } from "../jobs/producer.ts";
import { clearMessages, countDue, hasUnfinished } from "../store/queries/messages.ts";
import { integer, name } from "../base/rules.ts";
import { Consumer } from "./consumer.ts";
import { Delivery } from "./delivery.ts";
import type { GetOptions, Message } from "./message.ts";

export type { GetOptions };

/** The plain messages of a queue. */
export class Mailbox<T> implements AsyncIterable<Message<T>> {
  /** The queue's name. */
  readonly name: string;
  readonly #core: Core;
  readonly #target: Target;
  readonly #producer: Producer;
  readonly #consumer: Consumer<T>;

  constructor(core: Core, target: Target) {
    this.name = target.queue;
    this.#core = core;
    this.#target = target;
    this.#producer = new Producer(core, target, { ...ENQUEUE_RULES, topic: name });
    this.#consumer = new Consumer(core, target);
  }

  /**
   * Stores a message. Its `timeout` is the lease of each delivery, unless the consumer gives one.
   * @returns Its job, once that is committed.
   * @example
   * ```ts
   * await dueq.queue("orders").put({ id: 7 }, { topic: "order.paid", timeout: "5m" });
   * ```
   */
  put(data: T, options?: EnqueueOptions & { topic?: string }): Promise<Job> {
    return this.#producer.one(data, options);
  }

  /**
   * Stores all of the messages or none, in input order.
   * @example
   * ```ts
   * await dueq.queue<number>("orders").putMany([7, 8, 9]);
   * ```
   */
  putMany(data: Iterable<T>, options?: EnqueueOptions & { topic?: string }): Promise<Job[]> {
    return this.#producer.many(data, options);
  }

  /**
   * Claims the next message, or gives null when `wait` ends. Unless it is acknowledged within its lease, it comes again.
   * @example
   * ```ts
   * const message = await dueq.queue("orders").get({ wait: "10s" });
   * await message?.ack();
   * ```
   */
  async get(options?: GetOptions): Promise<Message<T> | null> {
    return (await this.getMany(1, options))[0] ?? null;
  }

  /**
   * Claims up to `count` messages, at most 10,000. It returns as soon as there is one, and stops adding at 32 MB.
   * @example
   * ```ts
   * const messages = await dueq.queue("orders").getMany(100);
   * await Promise.all(messages.map((message) => message.ack()));
   * ```
   */
  async getMany(count: number, options?: GetOptions): Promise<Message<T>[]> {
    integer(1, 10_000)(count, `${this.#target.label}: count`);
    return await this.#consumer.get(count, options);
  }

  /**
   * Gives messages one by one, and acknowledges each when the loop moves on. Leaving the loop by `break` or a throw costs
   * that message a retry. `until_empty` ends it once nothing is unfinished.
   * @example
   * ```ts
   * for await (const message of dueq.queue("orders").messages({ until_empty: true })) console.log(message.data);
   * ```
   */
  messages(options?: GetOptions & { until_empty?: boolean }): AsyncGenerator<Message<T>, void, undefined> {
    return this.#consumer.iterate(options);
  }

  /**
   * The same as `messages()`. The loop never ends by itself.
   * @example
   * ```ts
   * for await (const message of dueq.queue("orders")) console.log(message.data);
   * ```
   */
  [Symbol.asyncIterator](): AsyncIterator<Message<T>> {
    return this.messages();
  }

  /**
   * Completes a message of this queue by its `receipt`, from any process. A `result` for a sealed message needs its key.
   * @returns False if that delivery is no longer the current one.
   * @example
   * ```ts
   * declare const receipt: string;
   * await dueq.queue("orders").ack(receipt, { shipped: true });
   * ```
   */
  async ack(receipt: string, result?: unknown): Promise<boolean> {
    const delivery = await Delivery.ofReceipt(this.#core, this.#target, receipt, result !== undefined);
    return await delivery?.ack(result) ?? false;
  }

  /**
   * Records an error for a message of this queue by its `receipt`, from any process, at the cost of a retry. An `error`
   * for a sealed message needs its key.
   * @returns False if that delivery is no longer the current one.
   * @example
   * ```ts
   * declare const receipt: string;
   * await dueq.queue("orders").nack(receipt, new Error("Out of stock"));
   * ```
   */
  async nack(receipt: string, error?: unknown): Promise<boolean> {
    const delivery = await Delivery.ofReceipt(this.#core, this.#target, receipt, error !== undefined);
    return await delivery?.nack(error) ?? false;
  }

  /**
   * How many messages are due and unclaimed, including those that come again because their lease has expired.
   * @example
   * ```ts
   * console.log(await dueq.queue("orders").size());
   * ```
   */
  size(): Promise<number> {
    return countDue(this.#core.store, this.name);
  }

  /**
   * Whether every message has ended: none is scheduled, due, or held by a consumer.
   * @example
   * ```ts
   * if (await dueq.queue("orders").isEmpty()) await dueq.close();
   * ```
   */
  async isEmpty(): Promise<boolean> {
    return !await hasUnfinished(this.#core.store, this.name, undefined);
  }

  /**
   * Deletes the unfinished messages for good, also those that consumers hold, and counts them. Tasks' jobs stay.
   * @example
   * ```ts
   * await dueq.queue("orders").clear();
   * ```
   */
  clear(): Promise<number> {
    return clearMessages(this.#core.store, this.name);
  }
}
