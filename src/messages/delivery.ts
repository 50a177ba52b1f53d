import { isOpen } from "../db/transactions.ts";
import { Envelope } from "../sealing/envelope.ts";
import type { Core } from "../jobs/core.ts";
import type { Target } from "../jobs/encoder.ts";
import { jobInfo } from "../jobs/info.ts";
import type { JobEvent } from "../jobs/listeners.ts";
import { type ClaimedRow, writeClaimed } from "../store/queries/attempts.ts";
import { type Answer, operation } from "../store/queries/worker.ts";
import { findDelivered, isInTransaction, type MessageRow } from "../store/queries/messages.ts";
import type { JobRow } from "../store/rows.ts";
import { hasCode, isBadInput, messageOf, prefixError } from "../base/errors.ts";
import { type Meta, NO_META } from "../base/meta.ts";
import { checkOptions, refuse } from "../base/rules.ts";
import { validate } from "../base/schema.ts";
import { dateOf } from "../base/stored-time.ts";
import { byteLength } from "../base/text.ts";
import { type Duration, durationOfAtLeast, type Moment, moment } from "../base/time.ts";
import type { Message } from "./message.ts";
import { settle, type Settlement, type Settlements } from "./settlements.ts";

export const lease: (value: unknown, field: string) => number = durationOfAtLeast("1ms");

/** The caller's transaction that got a message. */
interface CallerTransaction {
  tx: object;
  id: string;
}

/** Where a delivery's changes go: into the transaction that got it, or else into shared statements. */
export interface DeliveryOrigin {
  within?: CallerTransaction;
  settlements?: Settlements;
  /** Its row has every column, as listeners need. */
  whole: boolean;
}

/** A job's id and its claim's token, as the SQL function `consume` writes them. */
const RECEIPT = /^(\d{1,18}):(\d{1,18})$/;

/** A claimed message. */
export class Delivery<T> implements Message<T> {
  readonly id: string;
  readonly receipt: string;
  data!: T;
  readonly topic: string | null;
  readonly attempt: number;
  size = 0;
  readonly enqueued_at: Date;
  readonly schedule_at: Date | null;
  readonly expected_at: Date | null;
  meta: Meta = NO_META;
  readonly #core: Core;
  readonly #target: Target;
  readonly #claimedRow: ClaimedRow;
  readonly #origin: DeliveryOrigin;
  readonly #row: MessageRow;
  #envelope: Envelope = Envelope.NONE;
  #lastCall: Promise<boolean> | undefined;

  private constructor(core: Core, target: Target, row: MessageRow, origin: DeliveryOrigin) {
    this.id = row.id;
    this.receipt = `${row.id}:${row.token}`;
    this.topic = row.topic;
    this.attempt = row.attempt;
    this.enqueued_at = dateOf(row.enqueued_at);
    this.schedule_at = dateOf(row.schedule_at);
    this.expected_at = dateOf(row.expected_at);
    this.#core = core;
    this.#target = target;
    this.#claimedRow = { queue: row.queue, id: row.id, token: row.token };
    this.#origin = origin;
    this.#row = row;
  }

  /** A message that cannot be opened or is not valid has that recorded as its error, and gives undefined. */
  static async open<T>(
    core: Core,
    target: Target,
    row: MessageRow,
    origin: DeliveryOrigin,
  ): Promise<Delivery<T> | undefined> {
    const message = new Delivery<T>(core, target, row, origin);
    try {
      message.#envelope = await Envelope.of(core.keyring, row, target.seal);
      const json = await message.#envelope.open(row.payload, "payload");
      if (row.meta) message.meta = await message.#envelope.openMeta(row.meta);
      message.data = await validate(target.input, core.codec.decode(json)) as T;
      message.size = byteLength(JSON.stringify(json) ?? "");
    } catch (error) {
      if (hasCode(error, "broken_seal")) message.#envelope = Envelope.NONE;
      await message.#reject(error);
      return undefined;
    }
    if (origin.whole) await announce(core, "started", row);
    return message;
  }

  /**
   * The delivery that a receipt names, without its data, or undefined if it is no longer the current one.
   * `writesContent` says that a result or an error will be stored, for which a sealed message needs its key.
   */
  static async ofReceipt(
    core: Core,
    target: Target,
    receipt: unknown,
    writesContent: boolean,
  ): Promise<Pick<Message<unknown>, "ack" | "nack"> | undefined> {
    try {
      const [, id, token] = (typeof receipt === "string" && RECEIPT.exec(receipt)) ||
        refuse("receipt", "the receipt of a message", receipt);
      const row = await findDelivered(core.store, target.queue, id!, token!);
      if (!row) return undefined;
      const delivery = new Delivery(core, target, row, { whole: true });
      if (writesContent) delivery.#envelope = await Envelope.of(core.keyring, row);
      return delivery;
    } catch (error) {
      throw prefixError(target.label, error);
    }
  }

  ack(result?: unknown): Promise<boolean> {
    return this.#inOrder(() => this.#ack(result));
  }

  nack(error: unknown = "Not acknowledged.", options?: unknown): Promise<boolean> {
    return this.#inOrder(async () => await this.#fail(error, checkOptions("nack", options, { schedule_at: moment })));
  }

  release(): Promise<boolean> {
    return this.#inOrder(async () => {
      const released = await this.#settle(operation({ kind: "release", ...this.#claimedRow, ids: `{${this.id}}` }));
      this.#core.signals.emit("ready", this.#claimedRow.queue);
      return released === true;
    });
  }

  extend(length: Duration): Promise<boolean> {
    return this.#inOrder(async () =>
      await this.#held(
        operation({ kind: "renew", ...this.#claimedRow, ids: `{${this.id}}`, lease: lease(length, "lease") }),
      )
    );
  }

  update(data: T): Promise<boolean> {
    return this.#inOrder(() => this.#update(data));
  }

  /** Calls that are not awaited take effect in the order made, and `close` waits for them. */
  #inOrder(call: () => Promise<boolean>): Promise<boolean> {
    const made = this.#lastCall ? this.#lastCall.then(call, call) : call();
    this.#lastCall = made;
    return this.#core.batcher.track(made);
  }

  async #ack(result?: unknown): Promise<boolean> {
    const json = result === undefined
      ? undefined
      : await this.#envelope.seal(this.#core.codec.encode(result, "result"), "result");
    const isAnnounced = this.#core.listeners.wants("completed");
    // The listener came after the claim, and the completion may delete the row.
    const row = isAnnounced && !this.#origin.whole ? await this.#wholeRow() : this.#row;
    const held = await this.#held({ ...this.#claimedRow, result: json });
    if (held && isAnnounced && row) {
      const ending = { finished_at: new Date().toISOString(), result: json ? JSON.parse(json) : undefined };
      await announce(this.#core, "completed", { ...row, ...ending, state: "completed" });
    }
    return held;
  }

  async #update(data: T): Promise<boolean> {
    try {
      const json = this.#core.codec.encode(data, "input");
      const output = await validate(this.#target.input, data) as T;
      const sealed = await this.#envelope.seal(json, "payload");
      const held = await this.#write((tx) => writeClaimed(this.#core.store, this.#claimedRow, "payload", sealed, tx));
      if (!held) return false;
      Object.assign(this, { data: output, size: byteLength(json) });
      this.#row.payload = JSON.parse(sealed);
      return true;
    } catch (error) {
      throw prefixError(this.#target.label, error);
    }
  }

  /** Records why the message could not be opened. */
  async #reject(error: unknown): Promise<void> {
    // What passed its producer's schema may pass that of a newer consumer. What a schema or a type threw may not recur.
    const final = isBadInput(error) && !(this.#row.validated && hasCode(error, "invalid_input"));
    const subject = `${this.#target.label}: message ${this.id}`;
    const { logger } = this.#core;
    try {
      await this.#fail(error, final ? { final: true } : {});
    } catch (cause) {
      // The other messages of the claim are still delivered, unless this has aborted their transaction.
      if (this.#origin.within) throw cause;
      return logger.error(`${subject} could not be opened, and is left to its lease. ${messageOf(cause)}`, {
        id: this.id,
      });
    }
    const problem = isBadInput(error) ? "is not valid" : "could not be checked";
    logger.error(`${subject} ${problem}, ${final ? "and has failed" : "which costs it a retry"}.`, { id: this.id });
  }

  async #fail(thrown: unknown, how: { final?: true; schedule_at?: Moment }): Promise<boolean> {
    const error = await this.#envelope.sealError(thrown);
    const row = await this.#settle(operation({ kind: "fail", ...this.#claimedRow, ...how }, { error })) as
      | JobRow
      | null;
    // A message that has been replaced is cancelled instead, which has no event.
    if (row && row.state !== "cancelled") {
      await announce(this.#core, row.state === "failed" ? "failed" : "retried", row);
    }
    this.#core.signals.emit("ready", this.#claimedRow.queue);
    return row !== null;
  }

  async #held(change: Settlement): Promise<boolean> {
    return (await this.#settle(change) as number[]).length === 0;
  }

  #settle(change: Settlement): Promise<Answer> {
    const { store } = this.#core;
    const { settlements } = this.#origin;
    return this.#write(async (tx) => {
      if (tx || !settlements) return (await settle(store, [change], tx))[0] ?? null;
      return await settlements.add(change);
    });
  }

  #wholeRow(): Promise<MessageRow | null> {
    const { queue, token } = this.#claimedRow;
    return findDelivered(this.#core.store, queue, this.id, `${token}`);
  }

  /** Writes in the transaction that got the message while that is open, and directly once it has committed. */
  async #write<R>(action: (tx: object | undefined) => Promise<R>): Promise<R> {
    if (!this.#origin.within) return await action(undefined);
    const { tx, id } = this.#origin.within;
    // Another library does not tell whether its transaction is over, but the server does.
    return await action(isOpen(tx) ?? await isInTransaction(this.#core.store, tx, id) ? tx : undefined);
  }
}

/** Tells this process's listeners what happened to a message. */
export async function announce(core: Core, event: JobEvent, row: JobRow): Promise<void> {
  if (core.listeners.wants(event)) core.listeners.emit(event, await jobInfo(core, row));
}
