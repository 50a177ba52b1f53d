import type { Seal } from "../sealing/crypto.ts";
import { Envelope } from "../sealing/envelope.ts";
import { DEFAULT_MAX_STALLS, DEFAULT_TIMEOUT } from "../jobs/options.ts";
import type { ResultWait, RunningBatch, RunningJob } from "../jobs/current-run.ts";
import type { ClaimedRow } from "../store/queries/attempts.ts";
import type { JobRow, Waiting } from "../store/rows.ts";
import type { ClaimedJob, Extras, FailureFlags } from "../store/wire.ts";
import type { Definition } from "../tasks/definition.ts";
import { DueqError } from "../base/errors.ts";
import { describeFailure } from "../base/failure.ts";
import { type Meta, NO_META } from "../base/meta.ts";
import type { Moment } from "../base/time.ts";

/** The jobs that one round trip took from one queue. Times are on the clock of `performance.now()`. */
export interface Claim {
  readonly queue: string;
  /** The id of the worker that made it. */
  readonly worker: string;
  /** Stored on each job. Every later write by an attempt must present it. */
  readonly token: number;
  readonly sentAt: number;
  readonly receivedAt: number;
  /** The database's clock at about `receivedAt`, in milliseconds since 1970. */
  readonly databaseTime: number;
  /** A rate-limited job that has not started by then is handed back. */
  readonly startBy: number;
  /** Some payload of the claim needs the codec. */
  readonly tagged: boolean;
  /** What the loop knows of the queue, which later claims keep up to date. */
  readonly controls: { readonly hasSharedLimits: boolean };
  /** The `rate_limited` of the queue's status. */
  readonly rateLimited: string[] | undefined;
  /** The first claim of its loop. */
  readonly first: boolean;
}

/** How an attempt ended. `result` and `error` are JSON text, sealed if the job is. */
export type Outcome =
  | { kind: "complete"; result: string | undefined }
  | ({ kind: "fail"; error: string; cause: unknown } & FailureFlags)
  | { kind: "stall"; error: string; cause: unknown }
  | { kind: "postpone"; until: Moment | undefined; children: number[]; waiting?: Waiting }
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

/** What an attempt asks of the slots that hold it. */
export interface AttemptOwner {
  onAttemptEnd(attempt: Attempt): void;
  /** Starts the attempt's timeout anew. */
  restartTimeout(attempt: Attempt): void;
  /** A rate limit counts on a job starting soon after its claim. This says whether it is too late for that. */
  missedStart(attempt: Attempt): boolean;
  /** What must happen before its handler is called, if anything. The caller asks again after that. */
  waitBeforeHandler(attempt: Attempt): Promise<void> | undefined;
  lendSlot(attempt: Attempt, schema: string, id: string): ResultWait | undefined;
}

/** Jobs that were claimed for one call of a batch handler. */
export interface AttemptBatch extends RunningBatch {
  readonly attempts: Attempt[];
  /** How many of them are running. Together they take one slot. */
  running: number;
  /** Every job has ended, and the handler was not called. */
  readonly wasUnused: boolean;
  /** The call no longer waits for this job. */
  leave(attempt: Attempt): void;
  /** Hands back every job for which the handler has not been called. */
  handBack(): void;
}

/** One claimed job, from the claim until its outcome is recorded. It ends once; whatever comes later is ignored. */
export class Attempt implements RunningJob {
  readonly id: number;
  readonly number: number;
  /** The name that the job is stored under, which may be a former name of its task. */
  readonly task: string;
  readonly claim: Claim;
  readonly definition: Definition;
  readonly extras: Extras | null;
  payload: unknown;
  /** The whole row, where the claim or the start loaded it. */
  row: JobRow | null;
  /** Its large payload, if that was asked for before its start. */
  preloading: Promise<Partial<JobRow> | null> | undefined;
  envelope: Envelope = Envelope.NONE;
  /** Set when the job is opened. */
  meta: Meta = NO_META;
  startedAt = 0;
  endedAt = 0;
  /** How many lines its handler has logged. */
  loggedLines = 0;
  /** When the timeout fires or, after an interruption, when the attempt ends regardless. */
  deadline = Infinity;
  /** When the statement that last set its lease was sent. */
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
  /** Its outcome may have been recorded by a statement whose answer was lost. */
  answerLost = false;
  batch: AttemptBatch | undefined;
  /** The JSON of its dead letter, once the database has asked for that. */
  letter: string | undefined;
  letterWasRefused = false;
  readonly owner: AttemptOwner;
  #endListeners: (() => void)[] | undefined;
  #isAwaited = false;
  #onAwaited: (() => void) | undefined;
  #controller: AbortController | undefined;
  #reason: DueqError | undefined;

  /** `tasks` are those of the claim's queue, by name. */
  constructor(claim: Claim, tasks: Map<string, Definition>, job: ClaimedJob, owner: AttemptOwner) {
    const [id, task, number, extras, payload] = job;
    this.id = id;
    this.task = task;
    this.number = number;
    this.extras = extras;
    this.payload = payload;
    // The claim renders a row just before it marks it as running.
    this.row = extras?.job ? { ...extras.job, ...runningColumns(claim, number) } : null;
    this.claim = claim;
    this.definition = tasks.get(task)!;
    this.renewedAt = claim.sentAt;
    this.owner = owner;
  }

  get label(): string {
    return this.definition.label;
  }

  get encrypted(): boolean {
    return this.envelope.mode === "encrypt";
  }

  get seal(): Seal | undefined {
    return this.envelope.mode;
  }

  get claimedRow(): ClaimedRow {
    return { queue: this.claim.queue, id: this.id, token: this.claim.token };
  }

  get timeout(): number {
    return (this.extras?.timeout ?? this.definition.settings.timeout ?? DEFAULT_TIMEOUT) || Infinity;
  }

  /** Its end may let another job start. */
  get isLimited(): boolean {
    return this.definition.limits !== null || this.claim.controls.hasSharedLimits;
  }

  /** Its start was counted against a rate limit: its task's, an overriding one, or its queue's. */
  get isRateLimited(): boolean {
    const { rateLimited } = this.claim;
    return rateLimited
      ? rateLimited.includes(this.task) || rateLimited.includes("")
      : !!this.definition.limits?.rate_limit;
  }

  /** Its `expire_at` has passed since the claim. */
  get hasExpired(): boolean {
    const expiresAt = this.extras?.expire_at;
    return expiresAt != null && this.claim.databaseTime + performance.now() - this.claim.receivedAt >= expiresAt;
  }

  get stalls(): number {
    return this.extras?.stalls ?? 0;
  }

  /** How many more stalls fail the job. */
  get stallsLeft(): number {
    return (this.extras?.max_stalls ?? this.definition.settings.max_stalls ?? DEFAULT_MAX_STALLS) - this.stalls;
  }

  /** It has stalled before, and one more stall fails it. */
  get isOnLastChance(): boolean {
    return this.stalls > 0 && this.stallsLeft === 1;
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
    return new Promise((resolve) => {
      if (this.outcome) return resolve();
      this.#endListeners ??= [];
      this.#endListeners.push(resolve);
    });
  }

  lendSlot(schema: string, id: string): ResultWait | undefined {
    return this.owner.lendSlot(this, schema, id);
  }

  /** Resolves once a handler that waits for this job has lent it its slot. It serves one caller. */
  awaited(): Promise<void> {
    return new Promise((resolve) => {
      if (this.#isAwaited) resolve();
      else this.#onAwaited = resolve;
    });
  }

  markAwaited(): void {
    this.#isAwaited = true;
    this.#onAwaited?.();
  }

  /** Stops the timeout while the job waits for dueq, until `owner.restartTimeout`. */
  pauseTimeout(): void {
    if (!this.interruption) this.deadline = Infinity;
  }

  /** Adds time that other jobs took from this one. */
  extendTimeout(ms: number): void {
    if (!this.interruption) this.deadline += ms;
  }

  /** Signals the handler. The attempt ends with `outcome` when the handler stops, or at `deadline`. */
  interrupt(reason: DueqError, outcome: Outcome, deadline: number): void {
    this.deadline = this.interruption ? Math.min(this.deadline, deadline) : deadline;
    this.interruption ??= outcome;
    this.abort(reason);
  }

  /** With a `reason`, the handler is still at work and gets its signal. */
  end(outcome: Outcome, reason?: DueqError): void {
    if (this.outcome) return;
    this.outcome = outcome;
    this.owner.onAttemptEnd(this);
    this.#endListeners?.forEach((resolve) => resolve());
    if (reason) this.abort(reason);
  }

  /** Ends the attempt because the database says that the job is no longer this attempt's. */
  lose(): void {
    if (this.outcome) return;
    this.end(
      LOST,
      new DueqError("lease_lost", "The job was cancelled or erased, or another process has taken it over."),
    );
  }

  /** For a handler that goes on from an earlier attempt, and may still have that one's signal. */
  inheritSignal(earlier: Attempt): void {
    this.#controller = earlier.#controller;
  }

  /** Fires the signal. */
  abort(reason: DueqError): void {
    this.#reason ??= reason;
    this.#controller?.abort(this.#reason);
  }
}

/** What a claim changes in a job's row. */
function runningColumns({ worker, databaseTime }: Claim, attempt: number): Partial<JobRow> & { worker: string } {
  return { state: "running", attempt, worker, started_at: new Date(databaseTime).toISOString() };
}
