import { DueqError, messageOf } from "../../base/errors.ts";
import type { PlacedEntry } from "../../jobs/history.ts";
import { delay } from "../../platform/timers.ts";
import { groupOf } from "../../store/queries/enqueue.ts";
import type { Appended, EntryToAppend } from "../../store/queries/entries.ts";
import { never, type NewEntry } from "../../tasks/steps/journal.ts";
import { blamesData } from "../../store/shared-statements.ts";
import { countFitting } from "../../store/statement-size.ts";
import type { Attempt } from "../attempt.ts";
import type { LoopContext } from "../loop-context.ts";
import { persist } from "./persist.ts";

/** How soon to try again when another transaction holds the job's row, at first and at most. */
const LOCKED_PAUSE_MS = 2;
const LONGEST_LOCKED_PAUSE_MS = 200;

/** What the queue needs of the journal that owns it. */
interface Owner {
  readonly attempt: Attempt;
  readonly history: { readonly length: number };
  apply(entry: PlacedEntry): void;
  fail(error: DueqError): void;
}

/** One job's entries on their way to the database. They go one write at a time, because each is bound to its position. */
export class EntryQueue {
  readonly #loop: LoopContext;
  readonly #owner: Owner;
  readonly #waiting: { entry: NewEntry; stored(): void }[] = [];
  #last: Promise<void> = Promise.resolve();

  constructor(loop: LoopContext, owner: Owner) {
    this.#loop = loop;
    this.#owner = owner;
  }

  get writing(): boolean {
    return this.#waiting.length > 0;
  }

  flushed(): Promise<void> {
    return this.#last;
  }

  append(entry: NewEntry): Promise<void> {
    return this.#last = new Promise((stored) => {
      if (this.#waiting.push({ entry, stored }) === 1) queueMicrotask(() => void this.#writeAll());
    });
  }

  async #writeAll(): Promise<void> {
    const owner = this.#owner;
    for (let more = true; more;) {
      const first = owner.history.length;
      const entries = this.#nextEntries();
      const childIds = await this.#write(entries, first);
      owner.attempt.advanced = true;
      const written = this.#waiting.splice(0, entries.length);
      more = this.writing;
      written.forEach(({ entry, stored }, index) => {
        owner.apply({ entry: JSON.parse(entry.json), position: first + index, child_id: childIds[index] });
        stored();
      });
      if (entries.some(({ children, start }) => children ?? start)) this.#loop.engine.signals.emit("gap", "");
    }
  }

  #nextEntries(): NewEntry[] {
    const count = countFitting(this.#waiting, ({ entry }) => entry.json.length);
    return this.#waiting.slice(0, count).map(({ entry }) => entry);
  }

  async #write(entries: NewEntry[], first: number): Promise<(number | null)[]> {
    const { attempt } = this.#owner;
    const { engine, jobStatements } = this.#loop;
    const sealed = await Promise.all(entries.map((entry, index) => seal(attempt, entry, first + index)));
    const jobWrite = { ...attempt.claimedRow, entries: sealed };
    const alone = entries.some(({ start }) => start?.unique !== undefined);
    const refused = (error: unknown): Promise<never> => {
      this.#owner.fail(new DueqError("invalid_step", `A step or a child could not be stored. ${messageOf(error)}`));
      return never();
    };
    const write = (): Promise<Appended> =>
      jobStatements.appendEntries(jobWrite, alone).catch((error) =>
        blamesData(error) ? refused(error) : Promise.reject(error)
      );
    for (let pauseMs = LOCKED_PAUSE_MS;; pauseMs = Math.min(pauseMs * 2, LONGEST_LOCKED_PAUSE_MS)) {
      const answer = await persist(engine, attempt, write).catch(refused);
      if (Array.isArray(answer)) return answer;
      if (answer === "lost") attempt.lose();
      await delay(pauseMs);
    }
  }
}

async function seal({ envelope }: Attempt, entry: NewEntry, position: number): Promise<EntryToAppend> {
  return {
    position,
    content: await envelope.seal(entry.json, `step ${position}`),
    child_id: entry.child_id,
    children: entry.children?.map(({ id, job }) => groupOf([{ ...job, header: `${job.header},"id":${id}` }])),
    start: entry.start && groupOf([entry.start]),
  };
}
