import type { Core } from "../jobs/core.ts";
import type { Target } from "../jobs/encoder.ts";
import { requestScoped } from "../platform/runtime.ts";
import { claimMessages, hasUnfinished } from "../store/queries/messages.ts";
import type { Signal } from "../store/signals.ts";
import { Alarm } from "../base/alarm.ts";
import { prefixError } from "../base/errors.ts";
import { type Checked, checkOptions, flag, object, signal, text } from "../base/rules.ts";
import { duration } from "../base/time.ts";
import { announce, Delivery, lease } from "./delivery.ts";
import type { Message } from "./message.ts";
import { type Settlements, sharedSettlements } from "./settlements.ts";

const GET_RULES = { wait: duration, lease, topic: text, tx: object, signal };
type GetSettings = Checked<typeof GET_RULES>;

const DEFAULT_WAIT_MS = 1000;
/** A waiting `get` also looks this often, for where notifications do not arrive. */
const POLL_MS = 500;

/** Claims the plain messages of one queue, and waits for them. */
export class Consumer<T> {
  readonly #core: Core;
  readonly #target: Target;
  /** The sealing keys whose absence has been logged. */
  readonly #missingKeys = new Set<string>();
  #settlements: Settlements | undefined;

  constructor(core: Core, target: Target) {
    this.#core = core;
    this.#target = target;
  }

  get(count: number, options: unknown): Promise<Message<T>[]> {
    return this.#waitFor(count, checkOptions(this.#target.label, options, GET_RULES));
  }

  async *iterate(options: unknown): AsyncGenerator<Message<T>, void, undefined> {
    const { until_empty, ...settings } = checkOptions(this.#target.label, options, { ...GET_RULES, until_empty: flag });
    while (!settings.signal?.aborted) {
      let [message] = (await this.#claim(1, settings)).messages;
      if (!message && until_empty && !await hasUnfinished(this.#core.store, this.#target.queue, settings.topic)) return;
      try {
        message ??= (await this.#waitFor(1, { ...settings, wait: settings.wait || POLL_MS }))[0];
      } catch (error) {
        if (!settings.signal?.aborted) throw error;
      }
      if (!message) continue;
      let movedOn = false;
      try {
        yield message;
        movedOn = true;
      } finally {
        if (movedOn) await message.ack();
        else await message.nack("The loop ended before the message was acknowledged.", { schedule_at: "0s" });
      }
    }
  }

  async #waitFor(count: number, settings: GetSettings): Promise<Message<T>[]> {
    const deadline = performance.now() + (settings.wait ?? DEFAULT_WAIT_MS);
    const alarm = new Alarm();
    const onSignal: Signal = (kind, about) => (kind === "gap" || about === this.#target.queue) && alarm.ring();
    let stop: ((linger: boolean) => Promise<void>) | undefined;
    settings.signal?.addEventListener("abort", alarm.ring);
    try {
      while (true) {
        settings.signal?.throwIfAborted();
        const { messages, next } = await this.#claim(count, settings);
        const now = performance.now();
        if (messages.length > 0 || now >= deadline) return messages;
        if (stop) await alarm.waitUntil(Math.min(deadline, now + Math.min(next ?? POLL_MS, POLL_MS)));
        // The look after this one catches a put that commits while the listening begins.
        else stop = await this.#core.signals.listen(onSignal);
      }
    } finally {
      settings.signal?.removeEventListener("abort", alarm.ring);
      alarm.stop();
      await stop?.(true);
    }
  }

  async #claim(
    count: number,
    { topic, lease, tx }: GetSettings,
  ): Promise<{ messages: Message<T>[]; next: number | null }> {
    const core = this.#core;
    if (this.#target.seal) {
      await core.keyring.newest().catch((error) => Promise.reject(prefixError(this.#target.label, error)));
    }
    const whole = tx !== undefined || core.listeners.wants("started", "completed");
    const request = { queue: this.#target.queue, count, topic, lease, keys: await core.keyring.ids(), whole };
    // In workerd, one request may not wait for another's statement.
    if (requestScoped || !this.#settlements) this.#settlements = sharedSettlements(core.store);
    const settlements = this.#settlements;
    while (true) {
      const { messages: rows, stalled, next, missing_key, transaction } = await claimMessages(core.store, request, tx);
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
      const origin = { within: tx && { tx, id: transaction! }, settlements, whole };
      const messages: Message<T>[] = [];
      for (const row of rows) {
        const message = await Delivery.open<T>(core, this.#target, row, origin);
        if (message) messages.push(message);
      }
      if (messages.length > 0 || rows.length === 0) return { messages, next };
    }
  }
}
