import { delay } from "../platform/timers.ts";
import { changeJob, findJob } from "../store/queries/jobs.ts";
import { isJobId, type JobRow } from "../store/rows.ts";
import { DueqError, hasCode } from "../base/errors.ts";
import { checkOptions, signal } from "../base/rules.ts";
import { describeValue } from "../base/text.ts";
import { type Duration, duration } from "../base/time.ts";
import { Envelope } from "../sealing/envelope.ts";
import type { Core } from "./core.ts";
import { type JobInfo, jobInfo } from "./info.ts";

export interface Job<R = unknown> {
  /** Opaque. */
  readonly id: string;
  /** True when `unique_key` matched a job that was already there. */
  readonly duplicate: boolean;
  /** Null once the job has been deleted. */
  info(): Promise<JobInfo | null>;
  /** Waits for the job to end. Rejects if it fails, is cancelled or is gone. */
  result(options?: { timeout?: Duration; signal?: AbortSignal }): Promise<R>;
  /** False when the job had already ended. A running handler's signal fires, in whichever process it runs. */
  cancel(): Promise<boolean>;
  /** Starts a failed or cancelled job afresh, or a scheduled one now. False for any other. */
  retry(): Promise<boolean>;
}

const FIRST_POLL = 5;
const SLOWEST_POLL = 500;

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

  async result(options?: unknown): Promise<R> {
    const { timeout = Infinity, signal: abort } = checkOptions("result", options, { timeout: duration, signal });
    const deadline = performance.now() + timeout;
    let row: JobRow | null | undefined;
    for (let pause = FIRST_POLL;; pause = Math.min(pause * 1.5, SLOWEST_POLL)) {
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
      await delay(Math.min(pause, left), abort);
    }
  }

  async cancel(): Promise<boolean> {
    const cancelled = isJobId(this.id) && await changeJob(this.#core.store, "cancel", this.id);
    if (cancelled) this.#core.signals.emit("stop", this.id);
    return cancelled;
  }

  async retry(): Promise<boolean> {
    const retried = isJobId(this.id) && await changeJob(this.#core.store, "retry", this.id);
    if (retried) this.#core.signals.emit("gap", "");
    return retried;
  }

  async #row(): Promise<JobRow | null> {
    return isJobId(this.id) ? await findJob(this.#core.store, this.id) : null;
  }

  async #outcome(row: JobRow): Promise<R> {
    if (row.state === "cancelled") throw new DueqError("job_cancelled", `Job ${this.id} was cancelled.`);
    if (row.state === "failed") {
      const cause = (await jobInfo(this.#core, row)).errors.at(-1);
      throw new DueqError("job_failed", `Job ${this.id} failed: ${cause?.message}`, { cause });
    }
    if (!("result" in row)) return undefined as R;
    const envelope = await Envelope.of(this.#core.keyring, row);
    return this.#core.codec.decode(await envelope.open(row.result, "result")) as R;
  }
}
