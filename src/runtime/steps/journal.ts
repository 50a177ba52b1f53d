import { wasRefused } from "../../db/errors.ts";
import { Envelope } from "../../sealing/envelope.ts";
import { delay } from "../../platform/timers.ts";
import {
  type ChildRow,
  loadChildren,
  loadResult,
  readClock,
  recordStep,
  reserveIds,
} from "../../store/queries/attempts.ts";
import { groupOf } from "../../store/queries/enqueue.ts";
import { type Call, type Entry, type Journal, never } from "../../tasks/steps/steps.ts";
import { DueqError } from "../../base/errors.ts";
import { sealOf } from "../../sealing/crypto.ts";
import { byteLength, describeValue } from "../../base/text.ts";
import { type Attempt, RELEASE } from "../attempt.ts";
import type { LoopContext } from "../loop-context.ts";

/**
 * Repeats an attempt's statement through an outage. An answer of null or false means that the job is no longer the
 * attempt's; then, as after any end of the attempt, the promise never settles.
 */
export async function persist<T>(attempt: Attempt, statement: () => Promise<T | null | false>): Promise<T> {
  for (let pause = 50; !attempt.outcome; pause = Math.min(pause * 2, 1000)) {
    try {
      const answer = await statement();
      if (answer) return answer;
      attempt.lose();
    } catch (error) {
      if (wasRefused(error)) throw error;
      await delay(pause);
    }
  }
  return never();
}

export async function openJournal(
  loop: LoopContext,
  attempt: Attempt,
  envelope: Envelope,
  steps: unknown[],
): Promise<StoredJournal> {
  const entries = await Promise.all(
    steps.map((step, position) => envelope.open(step, `step ${position}`)),
  ) as Entry[];
  const parent = entries.some((entry) => "calls" in entry);
  const children = parent ? await persist(attempt, () => loadChildren(loop.engine.store, attempt.id)) : [];
  // In a rotation a child may have a newer key than its parent. That must show before the handler is called.
  for (const key_id of new Set(children.map((child) => child.key_id))) {
    if (key_id) await loop.engine.keyring.find(key_id);
  }
  return new StoredJournal(loop, attempt, entries, children);
}

/** A job's steps and children in the database. */
export class StoredJournal implements Journal {
  readonly entries: readonly Entry[];
  readonly openedAt: number;
  readonly #loop: LoopContext;
  readonly #attempt: Attempt;
  readonly #children: Map<number, ChildRow>;
  #length: number;
  #bytes: number;
  #writing: Promise<unknown> = Promise.resolve();

  constructor(loop: LoopContext, attempt: Attempt, entries: Entry[] = [], children: ChildRow[] = []) {
    this.entries = entries;
    this.openedAt = children.reduce((at, child) => Math.max(at, endOf(child) ?? at), attempt.claim.databaseTime);
    this.#loop = loop;
    this.#attempt = attempt;
    this.#children = new Map(children.map((child) => [Number(child.id), child]));
    this.#length = entries.length;
    this.#bytes = byteLength(JSON.stringify(entries));
  }

  get ended(): boolean {
    return this.#attempt.outcome !== undefined || this.#attempt.returned;
  }

  async now(): Promise<number> {
    return Date.parse(await persist(this.#attempt, () => readClock(this.#loop.engine.store)));
  }

  /** Entries are written one at a time, because each is bound to its position. */
  append(entry: string, children: string[] = []): Promise<void> {
    const written = this.#writing.then(() => this.#write(entry, children));
    this.#writing = written.catch(() => {});
    return written;
  }

  async spawn(calls: Call[]): Promise<number[]> {
    const { store, signals } = this.#loop.engine;
    const ids = await persist(this.#attempt, () => reserveIds(store, calls.length));
    const groups = calls.map(({ draft }, index) =>
      groupOf([{ ...draft, header: `${draft.header},"id":${ids[index]}` }])
    );
    await this.append(JSON.stringify({ calls: calls.map(({ name }, index) => [name, ids[index]]) }), groups);
    signals.emit("gap", "");
    return ids;
  }

  outcomeOf(id: number): ReturnType<Journal["outcomeOf"]> {
    const child = this.#children.get(id);
    const at = child ? endOf(child) : this.openedAt;
    return at === undefined ? undefined : { at, open: () => this.#open(id, child) };
  }

  shouldYield(ms: number): boolean {
    const { advanced, claim, interruption } = this.#attempt;
    // A run that had the whole budget must try one step at least, or the job would never move.
    return interruption !== undefined || ((advanced || !claim.first) && this.#loop.deadlines.isShortOfTime(ms));
  }

  suspend(wait: { until: number | undefined; children: number[] } | "now"): void {
    const reason = new DueqError("interrupted", "The job is suspended, so this run ends here.");
    if (wait !== "now") {
      const until = wait.until === undefined ? undefined : new Date(wait.until).toISOString();
      return this.#attempt.end({ kind: "postpone", until, children: wait.children }, reason);
    }
    const { interruption, advanced } = this.#attempt;
    // Otherwise this loop would claim the job again at once.
    if (!interruption) this.#loop.deadlines.close(performance.now());
    // A step that was stored after the signal has still moved the job on.
    this.#attempt.end(!interruption || (interruption.kind === "stall" && advanced) ? RELEASE : interruption, reason);
  }

  async #write(entry: string, children: string[]): Promise<void> {
    const { store, codec } = this.#loop.engine;
    const attempt = this.#attempt;
    if (this.#bytes + byteLength(entry) > codec.limit) {
      const message =
        `${attempt.definition.label}: its steps would store more than max_payload, ${codec.limit} bytes. ` +
        "Return references from them, or split the task.";
      throw new DueqError("invalid_step", message);
    }
    const sealed = await attempt.envelope.seal(entry, `step ${this.#length}`);
    await persist(attempt, () => recordStep(store, attempt.hold, this.#length, sealed, children));
    this.#length++;
    this.#bytes += byteLength(entry);
    attempt.advanced = true;
  }

  async #open(id: number, child: ChildRow | undefined): Promise<unknown> {
    const { keyring, codec, registry, store } = this.#loop.engine;
    const results = child?.heavy ? await persist(this.#attempt, () => loadResult(store, child)) : [child?.result];
    if (!child || results.length === 0) throw new DueqError("child_failed", `The child job ${id} was erased.`);
    const label = `The child job ${child.id} (${describeValue(child.task)})`;
    if (child.state === "cancelled") throw new DueqError("child_failed", `${label} was cancelled.`);
    const envelope = await Envelope.of(keyring, child, registry.find(child.task!)?.seal);
    if (child.state === "completed") {
      return "result" in child ? codec.decode(await envelope.open(results[0], "result")) : undefined;
    }
    const stored = child.errors!.at(-1)!;
    // An encrypted child's error text must not end up in the clear, in its parent's errors.
    const hidden = "sealed" in stored && sealOf(stored.sealed) === "encrypt" &&
      this.#attempt.envelope.mode !== "encrypt";
    if (hidden) throw new DueqError("child_failed", `${label} failed.`);
    const cause = await envelope.openError(stored);
    throw new DueqError("child_failed", `${label} failed: ${cause.message}`, { cause });
  }
}

function endOf({ finished_at }: ChildRow): number | undefined {
  return finished_at ? Date.parse(finished_at) : undefined;
}
