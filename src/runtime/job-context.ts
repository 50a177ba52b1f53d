import type { Tx } from "../db/database.ts";
import { writeHeld } from "../store/queries/attempts.ts";
import type { Context } from "../tasks/context.ts";
import { Steps } from "../tasks/steps/steps.ts";
import { definitionOf } from "../tasks/task.ts";
import { DueqError, hasCode, messageOf } from "../base/errors.ts";
import { moment } from "../base/time.ts";
import type { Attempt } from "./attempt.ts";
import { StoredJournal } from "./steps/journal.ts";
import type { LoopContext } from "./loop-context.ts";

/** What a handler is given. Its functions are getters, so they can be destructured and cost nothing until used. */
export class JobContext implements Context {
  readonly #loop: LoopContext;
  readonly #attempt: Attempt;
  readonly #journal: StoredJournal | undefined;
  readonly #tx: Tx | undefined;
  #steps: Steps | undefined;
  #progress: Promise<void> | undefined;
  #latest: string | undefined;

  constructor(loop: LoopContext, attempt: Attempt, journal: StoredJournal | undefined, tx?: Tx) {
    this.#loop = loop;
    this.#attempt = attempt;
    this.#journal = journal;
    this.#tx = tx;
  }

  get id(): string {
    return `${this.#attempt.id}`;
  }

  get attempt(): number {
    return this.#attempt.number;
  }

  get signal(): AbortSignal {
    return this.#attempt.signal;
  }

  get tx(): Tx {
    if (this.#tx) return this.#tx;
    throw new DueqError("invalid_task", `${this.#attempt.definition.label}: tx needs the option transactional: true.`);
  }

  get progress(): Context["progress"] {
    return async (value) => {
      const queued = this.#latest !== undefined;
      this.#latest = this.#loop.engine.codec.encode(value, "progress");
      // Calls that are not awaited land in order, and those made during one write share the next.
      if (!queued) this.#progress = Promise.resolve(this.#progress).then(() => this.#writeProgress());
      await this.#progress;
    };
  }

  get snooze(): Context["snooze"] {
    return (until) => {
      const reason = new DueqError("interrupted", "The job is snoozed, so this run ends here.");
      // The outcome is fixed before the throw, so catching it changes nothing.
      this.#attempt.end({ kind: "postpone", until: moment(until, "until"), children: [] }, reason);
      throw reason;
    };
  }

  get step(): Context["step"] {
    return <T>(name: string, body: () => T) => this.#useSteps().step(name, body) as Promise<Awaited<T>>;
  }

  get sleep(): Context["sleep"] {
    return (name, until) => this.#useSteps().sleep(name, until) as Promise<void>;
  }

  get call(): Context["call"] {
    return (name, task, input, options) =>
      this.#useSteps().call(name, definitionOf(task), input, options) as Promise<never>;
  }

  #useSteps(): Steps {
    if (this.#tx) {
      const message =
        `${this.#attempt.definition.label}: a transactional task cannot use step, sleep or call, because ` +
        "they would outlive its rollback. Call a transactional child from a task with steps instead.";
      throw new DueqError("invalid_step", message);
    }
    return this.#steps ??= new Steps(
      this.#loop.engine,
      this.#journal ?? new StoredJournal(this.#loop, this.#attempt),
    );
  }

  /** Progress is a courtesy, so failing to store it does not fail the job. */
  async #writeProgress(): Promise<void> {
    const json = this.#latest!;
    this.#latest = undefined;
    const { store, logger } = this.#loop.engine;
    const { hold, envelope, row } = this.#attempt;
    try {
      const stored = await envelope.seal(json, "progress");
      if (row) row.progress = JSON.parse(stored);
      await writeHeld(store, hold, "progress", stored).catch((error) =>
        // The embedded database's one connection is this job's transaction.
        this.#tx && hasCode(error, "unsupported")
          ? writeHeld(store, hold, "progress", stored, this.#tx)
          : Promise.reject(error)
      );
    } catch (error) {
      logger.debug(`The progress of job ${this.id} was not stored. ${messageOf(error)}`);
    }
  }
}
