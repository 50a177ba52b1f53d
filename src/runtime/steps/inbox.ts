import type { History } from "../../jobs/history.ts";
import type { SentContent } from "../../jobs/send.ts";
import type { Envelope } from "../../sealing/envelope.ts";
import type { EntryRow } from "../../store/queries/entries.ts";
import type { SentValue } from "../../tasks/steps/journal.ts";

/** The values that have been sent to a job, as far as its run has read them. */
export class Inbox {
  /** How many have been read. */
  count = 0;
  readonly #byPosition = new Map<number, SentValue>();
  /** In the order sent. `next` is the first that may still be unused. */
  readonly #byTopic = new Map<string, { values: SentValue[]; next: number }>();
  readonly #nonces = new Set<string>();

  /** Gives false for a value that is left out because it was altered, copied or is no sent value at all. */
  async add({ position, stored_at, content }: EntryRow, envelope: Envelope): Promise<boolean> {
    this.count = position + 1;
    const opened = await Promise.resolve().then(() => envelope.open(JSON.parse(content), "sent")).catch(() =>
      undefined
    );
    const { topic, value, nonce } = Object(opened) as SentContent;
    if (typeof topic !== "string" || this.#nonces.has(nonce!)) return false;
    if (nonce) this.#nonces.add(nonce);
    const sent = { position, at: stored_at, value };
    const queue = this.#byTopic.get(topic) ?? { values: [], next: 0 };
    queue.values.push(sent);
    this.#byTopic.set(topic, queue);
    this.#byPosition.set(position, sent);
    return true;
  }

  at(position: number): SentValue | undefined {
    return this.#byPosition.get(position);
  }

  next(topic: string, { usedValues }: History): SentValue | undefined {
    const queue = this.#byTopic.get(topic);
    if (!queue) return undefined;
    while (usedValues.has(queue.values[queue.next]?.position ?? -1)) queue.next++;
    return queue.values[queue.next];
  }
}
