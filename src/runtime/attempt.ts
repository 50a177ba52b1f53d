import { Envelope } from "../sealing/envelope.ts";
import { DEFAULT_MAX_STALLS, DEFAULT_TIMEOUT } from "../jobs/options.ts";
import type { Hold } from "../store/queries/attempts.ts";
import type { ClaimedJob, Extras } from "../store/queries/worker.ts";
import type { JobRow } from "../store/rows.ts";
import type { Definition } from "../tasks/definition.ts";
import { DueqError } from "../base/errors.ts";
import { describeFailure } from "../base/failure.ts";
import type { Moment } from "../base/time.ts";

/** The jobs that one round trip took from one queue. Times are on the clock of `performance.now()`. */
export interface Claim {
  readonly queue: string;
  readonly token: number;
  readonly sentAt: number;
  readonly receivedAt: number;
  /** The database's clock at about `receivedAt`, in milliseconds since 1970. */
  readonly databaseTime: number;
  /** A rate-limited job that has not started by then is handed back. */
  readonly startBy: number;
  readonly tagged: boolean;
  /** The first claim of its loop. */
  readonly first: boolean;
}

/** How an attempt ended. `result` and `error` are JSON text, sealed if the job is. */
export type Outcome =
  | { kind: "complete"; result: string | undefined }
  | { kind: "fail"; error: string; cause: unknown; final?: true; unstarted?: true }
  | { kind: "stall"; error: string; cause: unknown }
  | { kind: "postpone"; until: Moment | undefined; children: number[] }
  | { kind: "release" }
  /** A transactional task has recorded its own completion. */
  | { kind: "committed"; result: string | undefined }
  /** The job is no longer this attempt's, so there is nothing to record. */
  | { kind: "lost" };

export const RELEASE: Outcome = { kind: "release" };
export const LOST: Outcome = { kind: "lost" };

/** For errors that dueq raises itself, which hold nothing to seal. */
export function withError<Kind extends "fail" | "stall">(kind: Kind, cause: DueqError): Outcome & { kind: Kind } {
  return { kind, error: JSON.stringify(describeFailure(cause)), cause } as Outcome & { kind: Kind };
}

/** One claimed job, from the claim until its outcome is recorded. It ends once; whatever comes later is ignored. */
export class Attempt {
  readonly id: number;
  readonly number: number;
  readonly claim: Claim;
  readonly definition: Definition;
  readonly extras: Extras | null;
  payload: unknown;
  /** The whole row, where the claim or the start loaded it. */
  row: JobRow | null;
  envelope: Envelope = Envelope.NONE;
  startedAt = 0;
  /** When the timeout fires or, after an interruption, when the attempt ends regardless. */
  deadline = Infinity;
  renewedAt: number;
  /** What the attempt ends with because it was interrupted. */
  interruption: Outcome | undefined;
  outcome: Outcome | undefined;
  /** A step was stored in this run, so even a run that is cut off has moved the job on. */
  advanced = false;
  /** Its transaction is recording the completion, and only that can tell how the attempt ends. */
  committing = false;
  /** The handler was called. */
  began = false;
  /** The handler has settled, so nothing may suspend the job any more. */
  returned = false;
  readonly #owner: (attempt: Attempt) => void;
  #waiting: (() => void)[] | undefined;
  #controller: AbortController | undefined;
  #reason: DueqError | undefined;

  /** `owner` is told when the attempt ends. */
  constructor(claim: Claim, definition: Definition, job: ClaimedJob, owner: (attempt: Attempt) => void) {
    this.id = job[0];
    this.number = job[2];
    this.extras = job[3];
    this.payload = job[4];
    // The claim renders a row just before it starts it.
    const row = job[3]?.job;
    this.row = row
      ? { ...row, state: "running", attempt: job[2], started_at: new Date(claim.databaseTime).toISOString() }
      : null;
    this.claim = claim;
    this.definition = definition;
    this.renewedAt = claim.sentAt;
    this.#owner = owner;
  }

  get hold(): Hold {
    return { queue: this.claim.queue, id: this.id, token: this.claim.token };
  }

  get timeout(): number {
    return (this.extras?.timeout ?? this.definition.settings.timeout ?? DEFAULT_TIMEOUT) || Infinity;
  }

  get stalls(): number {
    return this.extras?.stalls ?? 0;
  }

  /** How many more stalls fail the job. */
  get stallsLeft(): number {
    return (this.extras?.max_stalls ?? this.definition.settings.max_stalls ?? DEFAULT_MAX_STALLS) - this.stalls;
  }

  /** Made on first use: most handlers never ask, and an AbortController costs more than a no-op job. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#reason) this.#controller.abort(this.#reason);
    return this.#controller.signal;
  }

  /** A handler that has its signal may return because of it, with the work undone. */
  get watchesSignal(): boolean {
    return this.#controller !== undefined;
  }

  /** Resolves when the attempt ends, which may be while its handler still runs. */
  ended(): Promise<void> {
    return new Promise((resolve) => this.outcome ? resolve() : (this.#waiting ??= []).push(resolve));
  }

  /** Signals the handler. The attempt ends with `outcome` when the handler stops, or at `deadline`. */
  interrupt(reason: DueqError, outcome: Outcome, deadline: number): void {
    this.deadline = this.interruption ? Math.min(this.deadline, deadline) : deadline;
    this.interruption ??= outcome;
    this.#abort(reason);
  }

  /** With a `reason`, the handler is still at work and gets its signal. */
  end(outcome: Outcome, reason?: DueqError): void {
    if (this.outcome) return;
    this.outcome = outcome;
    this.#owner(this);
    this.#waiting?.forEach((resolve) => resolve());
    if (reason) this.#abort(reason);
  }

  /** The database says that the job is no longer this attempt's. */
  lose(): void {
    if (this.outcome) return;
    this.end(
      LOST,
      new DueqError("lease_lost", "The job was cancelled or erased, or another process has taken it over."),
    );
  }

  #abort(reason: DueqError): void {
    this.#reason ??= reason;
    this.#controller?.abort(this.#reason);
  }
}
