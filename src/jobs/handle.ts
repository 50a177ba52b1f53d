import { deleteJob } from "../store/queries/edits.ts";
import { changeJob, findJob } from "../store/queries/jobs.ts";
import { isJobId, type JobRow } from "../store/rows.ts";
import { DueqError, hasCode } from "../base/errors.ts";
import { checkOptions, object, signal } from "../base/rules.ts";
import { describeValue } from "../base/text.ts";
import { type Duration, duration } from "../base/time.ts";
import { Envelope } from "../sealing/envelope.ts";
import type { Core } from "./core.ts";
import { currentRun, type ResultWait } from "./current-run.ts";
import { explainJob, type Explanation } from "./explain.ts";
import { type JobInfo, jobInfo } from "./info.ts";
import { type LogLine, readLog } from "./logs.ts";
import { send } from "./send.ts";
import { type JobChanges, update } from "./update.ts";

/** The handle of a stored job. It holds only the id, so any process can make one with `dueq.job(id)`. */
export interface Job<R = unknown> {
  /** Opaque. */
  readonly id: string;
  /** True when `unique_key` matched a job that was already there. */
  readonly duplicate: boolean;
  /**
   * Reads the job. Null once it has been deleted.
   * @example
   * ```ts
   * console.log((await dueq.job("7").info())?.state);
   * ```
   */
  info(): Promise<JobInfo | null>;
  /**
   * What its handler wrote with `job.log`, oldest first, each line with its attempt and worker. Empty once the job has
   * been deleted. If lines were dropped, the first says how many.
   * @example
   * ```ts
   * for (const { worker, message } of await dueq.job("7").logs()) console.log(worker, message);
   * ```
   */
  logs(): Promise<LogLine[]>;
  /**
   * Waits for the job to end, by polling. Rejects if it fails, is cancelled or is gone. By default it waits for ever.
   * @example
   * ```ts
   * const total = await dueq.job<number>("7").result({ timeout: "30s" });
   * ```
   */
  result(options?: { timeout?: Duration; signal?: AbortSignal }): Promise<R>;
  /**
   * Cancels the job and its unfinished children. False when it had already ended. A running handler's signal fires, in
   * whichever process it runs. With `tx`, all that happens when the transaction commits.
   * @example
   * ```ts
   * await dueq.transaction((tx) => dueq.job("7").cancel({ tx }));
   * ```
   */
  cancel(options?: { tx?: object }): Promise<boolean>;
  /**
   * Starts a failed or cancelled job afresh, or a scheduled one now. False for any other. Stored steps stay, and a
   * suspended job is only replayed: its wait is not cut short.
   * @example
   * ```ts
   * await dueq.job("7").retry();
   * ```
   */
  retry(): Promise<boolean>;
  /**
   * Why the job is not running. Null if it is running, has ended or is gone. This process need not define its task.
   * @example
   * ```ts
   * console.log((await dueq.job("7").explain())?.detail);
   * ```
   */
  explain(): Promise<Explanation | null>;
  /**
   * Changes a job that is neither running nor completed, and is false for any other. A new input is validated and sealed as
   * the task says. It does not start a failed job: call `retry` for that.
   * @example
   * ```ts
   * const job = dueq.job("7");
   * if (await job.update({ input: { to: "ada@example.com" } })) await job.retry();
   * ```
   */
  update(changes: JobChanges): Promise<boolean>;
  /**
   * Deletes the job for good, in any state and with its children. A running handler's signal fires, and a parent's `call`
   * that waits for the job fails. False if it was already gone.
   * @example
   * ```ts
   * await dueq.job("7").delete();
   * ```
   */
  delete(): Promise<boolean>;
  /**
   * Sends a value for the job's `receive` on `topic`. It is kept until one takes it. False if the job has ended or is
   * gone. A repeated `unique_key` delivers nothing more. A value takes at most 64 KiB, and a job 10,000 of them.
   * @example
   * ```ts
   * await dueq.job("7").send("approval", { by: "ada" }, { unique_key: "click 1" });
   * ```
   */
  send(topic: string, value?: unknown, options?: { tx?: object; unique_key?: string }): Promise<boolean>;
}

const FIRST_POLL_MS = 5;
const SLOWEST_POLL_MS = 500;

export class JobHandle<R> implements Job<R> {
  readonly #core: Core;
  readonly id: string;
  readonly duplicate: boolean;

  constructor(core: Core, id: string, duplicate: boolean) {
    this.#core = core;
    this.id = id;
    this.duplicate = duplicate;
  }

  async info(): Promise<JobInfo | null> {
    const row = await this.#row();
    return row && await jobInfo(this.#core, row);
  }

  async logs(): Promise<LogLine[]> {
    return await readLog(this.#core, this.id, true) ?? [];
  }

  async result(options?: unknown): Promise<R> {
    const { timeout = Infinity, signal: abort } = checkOptions("result", options, { timeout: duration, signal });
    const wait = currentRun.getStore()?.job?.lendSlot(this.#core.store.schema, this.id);
    try {
      return await this.#poll(timeout, abort, wait);
    } finally {
      wait?.end();
    }
  }

  async #poll(timeout: number, abort: AbortSignal | undefined, wait: ResultWait | undefined): Promise<R> {
    const deadline = performance.now() + timeout;
    let row: JobRow | null | undefined;
    for (let pause = FIRST_POLL_MS;; pause = Math.min(pause * 1.5, SLOWEST_POLL_MS)) {
      abort?.throwIfAborted();
      // Once the job has been seen, an outage only prolongs the wait.
      row = await this.#row().catch((error) =>
        row && hasCode(error, "database_unreachable", "database_timeout") ? row : Promise.reject(error)
      );
      if (!row) {
        const message = `There is no job ${
          describeValue(this.id)
        }. It may be uncommitted, or deleted because its keep has passed.`;
        throw new DueqError("job_not_found", message);
      }
      if (row.finished_at) return await this.#outcome(row);
      const left = deadline - performance.now();
      if (left <= 0) throw new DueqError("timeout", `Job ${this.id} is still ${row.state} after ${timeout} ms.`);
      wait?.saw(row);
      await this.#core.endings.wait(Number(this.id), Math.min(pause, left), abort);
    }
  }

  send(topic: string, value?: unknown, options?: unknown): Promise<boolean> {
    return send(this.#core, this.id, topic, value, options);
  }

  async cancel(options?: unknown): Promise<boolean> {
    const { tx } = checkOptions("cancel", options, { tx: object });
    const cancelled = isJobId(this.id) && await changeJob(this.#core.store, "cancel", this.id, tx);
    if (cancelled) this.#core.signals.emit("stop", this.id);
    return cancelled;
  }

  explain(): Promise<Explanation | null> {
    return explainJob(this.#core, this.id);
  }

  async retry(): Promise<boolean> {
    const retried = isJobId(this.id) && await changeJob(this.#core.store, "retry", this.id);
    if (retried) this.#core.signals.emit("gap", "");
    return retried;
  }

  update(changes: unknown): Promise<boolean> {
    return update(this.#core, this.id, changes);
  }

  async delete(): Promise<boolean> {
    const deleted = isJobId(this.id) && await deleteJob(this.#core.store, this.id);
    if (!deleted) return false;
    this.#core.signals.emit("stop", this.id);
    this.#core.signals.emit("gap", "");
    return true;
  }

  async #row(): Promise<JobRow | null> {
    return isJobId(this.id) ? await findJob(this.#core.store, this.id) : null;
  }

  async #outcome(row: JobRow): Promise<R> {
    if (row.state === "cancelled" && Object(row.errors?.at(-1)).code === "expired") {
      const cause = new DueqError("expired", `Job ${this.id} was cancelled, because it passed its expire_at.`);
      throw new DueqError("job_cancelled", cause.message, { cause });
    }
    if (row.state === "cancelled") throw new DueqError("job_cancelled", `Job ${this.id} was cancelled.`);
    if (row.state === "failed") {
      const cause = (await jobInfo(this.#core, { ...row, steps: null })).errors.at(-1);
      throw new DueqError("job_failed", `Job ${this.id} failed: ${cause?.message}`, { cause });
    }
    if (!("result" in row)) return undefined as R;
    const envelope = await Envelope.of(this.#core.keyring, row);
    return this.#core.codec.decode(await envelope.open(row.result, "result")) as R;
  }
}
