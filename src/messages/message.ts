import { isOpen } from "../db/transactions.ts";
import { Envelope } from "../sealing/envelope.ts";
import type { Core } from "../jobs/core.ts";
import type { Target } from "../jobs/encoder.ts";
import { dateOf } from "../base/stored-time.ts";
import { jobInfo } from "../jobs/info.ts";
import type { JobEvent } from "../jobs/listeners.ts";
import { type Hold, writeHeld } from "../store/queries/attempts.ts";
import { type Answer, operation, settle } from "../store/queries/worker.ts";
import { isInTransaction, type MessageRow } from "../store/queries/messages.ts";
import type { JobRow } from "../store/rows.ts";
import { hasCode, isBadInput, prefixError } from "../base/errors.ts";
import { checkOptions } from "../base/rules.ts";
import { validate } from "../base/schema.ts";
import { byteLength } from "../base/text.ts";
import { type Duration, durationOfAtLeast, type Moment, moment, type When } from "../base/time.ts";

/** Each call answers false, and changes nothing, once this delivery is no longer the current one. */
export interface Message<T> {
  readonly id: string;
  readonly data: T;
  readonly topic: string | null;
  readonly attempt: number;
  /** Bytes of the data as JSON. */
  readonly size: number;
  readonly enqueued_at: Date;
  readonly schedule_at: Date | null;
  readonly expected_at: Date | null;
  ack(result?: unknown): Promise<boolean>;
  /** Costs a retry. The message comes again after its `retry_in`, or at `schedule_at`. */
  nack(error?: unknown, options?: { schedule_at?: When }): Promise<boolean>;
  /** Hands the message back at no cost. */
  release(): Promise<boolean>;
  /** Makes the lease end this long from now. */
  extend(lease: Duration): Promise<boolean>;
  /** Replaces the data, for the deliveries that follow. */
  update(data: T): Promise<boolean>;
}

export const lease: (value: unknown, field: string) => number = durationOfAtLeast("1ms");

/** The caller's transaction that got a message. */
interface Within {
  tx: object;
  id: string;
}

export class Delivery<T> implements Message<T> {
  readonly id: string;
  data!: T;
  readonly topic: string | null;
  readonly attempt: number;
  size = 0;
  readonly enqueued_at: Date;
  readonly schedule_at: Date | null;
  readonly expected_at: Date | null;
  readonly #core: Core;
  readonly #target: Target;
  readonly #hold: Hold;
  readonly #within: Within | undefined;
  readonly #row: MessageRow;
  #envelope: Envelope = Envelope.NONE;

  private constructor(core: Core, target: Target, row: MessageRow, within: Within | undefined) {
    this.id = row.id;
    this.topic = row.topic;
    this.attempt = row.attempt;
    this.enqueued_at = new Date(row.enqueued_at);
    this.schedule_at = dateOf(row.schedule_at);
    this.expected_at = dateOf(row.expected_at);
    this.#core = core;
    this.#target = target;
    this.#hold = { queue: row.queue, id: row.id, token: row.token };
    this.#within = within;
    this.#row = row;
  }

  /** A message that cannot be opened or is not valid fails at once, and gives undefined. */
  static async open<T>(core: Core, target: Target, row: MessageRow, within?: Within): Promise<Delivery<T> | undefined> {
    const message = new Delivery<T>(core, target, row, within);
    try {
      message.#envelope = await Envelope.of(core.keyring, row, target.seal);
      const json = await message.#envelope.open(row.payload, "payload");
      message.data = await validate(target.input, core.codec.decode(json)) as T;
      message.size = byteLength(JSON.stringify(json) ?? "");
    } catch (error) {
      if (hasCode(error, "broken_seal")) message.#envelope = Envelope.NONE;
      // Anything else was thrown by the caller's schema or types, and may pass.
      const invalid = isBadInput(error);
      await message.#fail(error, invalid ? { final: true } : {});
      const fate = invalid ? "is not valid, and has failed" : "could not be checked, which costs it a retry";
      core.logger.error(`${target.label}: message ${row.id} ${fate}.`, { id: row.id });
      return undefined;
    }
    await announce(core, "started", row);
    return message;
  }

  async ack(result?: unknown): Promise<boolean> {
    const json = result === undefined
      ? ""
      : await this.#envelope.seal(this.#core.codec.encode(result, "result"), "result");
    const results = json ? { results: `{"${this.id}":${json}}` } : undefined;
    const held = await this.#held(
      operation({ kind: "complete", ...this.#hold, ids: `{${this.id}}`, keep: undefined }, results),
    );
    if (held && this.#core.listeners.wants("completed")) {
      const ending = { finished_at: new Date().toISOString(), result: json ? JSON.parse(json) : undefined };
      await announce(this.#core, "completed", { ...this.#row, ...ending, state: "completed" });
    }
    return held;
  }

  async nack(error: unknown = "Not acknowledged.", options?: unknown): Promise<boolean> {
    return await this.#fail(error, checkOptions("nack", options, { schedule_at: moment }));
  }

  async release(): Promise<boolean> {
    const released = await this.#settle(operation({ kind: "release", ...this.#hold, ids: `{${this.id}}` }));
    this.#core.signals.emit("ready", this.#hold.queue);
    return released === true;
  }

  async extend(length: Duration): Promise<boolean> {
    return await this.#held(
      operation({ kind: "renew", ...this.#hold, ids: `{${this.id}}`, lease: lease(length, "lease") }),
    );
  }

  async update(data: T): Promise<boolean> {
    try {
      const json = this.#core.codec.encode(data, "input");
      const output = await validate(this.#target.input, data) as T;
      const sealed = await this.#envelope.seal(json, "payload");
      const held = await this.#write((tx) => writeHeld(this.#core.store, this.#hold, "payload", sealed, tx));
      if (!held) return false;
      Object.assign(this, { data: output, size: byteLength(json) });
      this.#row.payload = JSON.parse(sealed);
      return true;
    } catch (error) {
      throw prefixError(this.#target.label, error);
    }
  }

  async #fail(thrown: unknown, how: { final?: true; schedule_at?: Moment }): Promise<boolean> {
    const error = await this.#envelope.sealError(thrown);
    const row = await this.#settle(operation({ kind: "fail", ...this.#hold, ...how }, { error })) as JobRow | null;
    if (row) await announce(this.#core, row.state === "failed" ? "failed" : "retried", row);
    this.#core.signals.emit("ready", this.#hold.queue);
    return row !== null;
  }

  async #held(change: string): Promise<boolean> {
    return (await this.#settle(change) as number[]).length === 0;
  }

  async #settle(change: string): Promise<Answer> {
    return (await this.#write((tx) => settle(this.#core.store, [change], tx)))[0] ?? null;
  }

  /** Writes in the transaction that got the message while that is open, and directly once it has committed. */
  async #write<R>(action: (tx: object | undefined) => Promise<R>): Promise<R> {
    if (!this.#within) return await action(undefined);
    const { tx, id } = this.#within;
    // Another library does not tell whether its transaction is over, but the server does.
    return await action(isOpen(tx) ?? await isInTransaction(this.#core.store, tx, id) ? tx : undefined);
  }
}

export async function announce(core: Core, event: JobEvent, row: JobRow): Promise<void> {
  if (core.listeners.wants(event)) core.listeners.emit(event, await jobInfo(core, row));
}
