import { type ClaimedRow, loadClaimed } from "../store/queries/attempts.ts";
import { type Appended, appendEntries, type EntryWrite } from "../store/queries/entries.ts";
import type { JobRow } from "../store/rows.ts";
import { SharedStatements } from "../store/shared-statements.ts";
import type { Store } from "../store/store.ts";
import type { Attempt } from "./attempt.ts";

/** For each claim. Set by the benchmark's large-payloads row. */
const MAX_PRELOADED_BYTES = 8_000_000;

/** A heavy job, and the size of its payload. */
type Load = ClaimedRow & { size: number };

interface QueueStatements {
  entries: SharedStatements<EntryWrite, Appended>;
  payload: SharedStatements<Load, Partial<JobRow> | null>;
  row: SharedStatements<Load, Partial<JobRow> | null>;
}

/** What a loop's running jobs read and write. Those of one queue that do so at about the same time share a statement. */
export class JobStatements {
  readonly #store: Store;
  readonly #byQueue = new Map<string, QueueStatements>();

  constructor(store: Store) {
    this.#store = store;
  }

  /** A write that may wait for a unique key goes `alone`, so that no other job waits with it. */
  async appendEntries(write: EntryWrite, alone: boolean): Promise<Appended> {
    if (alone) return (await appendEntries(this.#store, [write], true))[0]!;
    return await this.#of(write.queue).entries.add(write);
  }

  /** Begins to load the large payloads of a claim's first jobs, so that those need not wait for them in a slot. */
  preload(attempts: Attempt[]): void {
    let bytes = 0;
    for (const attempt of attempts) {
      if (attempt.extras?.heavy !== "payload" || attempt.outcome || attempt.isOnLastChance) continue;
      bytes += attempt.extras.size!;
      if (bytes > MAX_PRELOADED_BYTES) return;
      attempt.preloading = this.load(attempt);
      // Its job may be handed back before it asks.
      attempt.preloading.catch(() => {});
    }
  }

  /** What the claim left out of a heavy job. Null if the job is no longer the claim's. */
  load(attempt: Attempt): Promise<Partial<JobRow> | null> {
    const { preloading, claimedRow, extras } = attempt;
    attempt.preloading = undefined;
    return preloading ?? this.#of(claimedRow.queue)[extras!.heavy!].add({ ...claimedRow, size: extras!.size! });
  }

  #of(queue: string): QueueStatements {
    if (!this.#byQueue.has(queue)) this.#byQueue.set(queue, statementsFor(this.#store));
    return this.#byQueue.get(queue)!;
  }
}

function statementsFor(store: Store): QueueStatements {
  const loads = (whole: boolean): QueueStatements["row"] =>
    new SharedStatements({ send: (jobs) => loadClaimed(store, jobs, whole), sizeOf: ({ size }) => size });
  return {
    entries: new SharedStatements({ send: (writes) => appendEntries(store, writes, false), sizeOf: sizeOfWrite }),
    payload: loads(false),
    row: loads(true),
  };
}

function sizeOfWrite({ entries }: EntryWrite): number {
  const texts = entries.flatMap(({ content, children = [], start = "" }) => [content, start, ...children]);
  return texts.reduce((sum, text) => sum + text.length, 0);
}
