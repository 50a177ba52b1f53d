import { sqlState, wasRefused } from "../db/errors.ts";
import { settle } from "../store/queries/worker.ts";
import { type Answer, operation, resultsById } from "../store/wire.ts";
import { arrayOf, type JobRow } from "../store/rows.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import { type Attempt, type Outcome, withError } from "./attempt.ts";
import type { LoopContext } from "./loop-context.ts";

/** The most that one statement records. */
const MAX_OUTCOMES = 4000;
const MAX_CHARACTERS = 4_000_000;
/** The delay before an outcome that the server refused by itself is sent again. */
const REJECTED_RETRY_DELAY_MS = 100;
/** Through a long outage, older unanswered claims are forgotten. Their leases expire instead. */
const MAX_UNANSWERED_CLAIMS = 200;

/** Outcomes on their way to the database. `groups[i]` are the attempts that `operations[i]` records. */
export interface OutcomeBatch {
  groups: Attempt[][];
  operations: string[];
}

/** Keeps each outcome until the database has recorded it. */
export class OutcomeBuffer {
  readonly #loop: LoopContext;
  readonly #markMayHaveJobs: (queue: string) => void;
  #unsent: Attempt[] = [];
  /** Releases of claims whose answer was lost. */
  #claimReleases: string[] = [];
  /** Outcomes from a statement that the server refused. They are sent apart, so that one cannot block the rest. */
  readonly #rejected: Attempt[][] = [];
  readonly #inFlight = new Set<OutcomeBatch>();
  #retryAt = 0;

  /** `markMayHaveJobs` is told of a queue in which an outcome may let a job run. */
  constructor(loop: LoopContext, markMayHaveJobs: (queue: string) => void) {
    this.#loop = loop;
    this.#markMayHaveJobs = markMayHaveJobs;
  }

  get hasUnsent(): boolean {
    return this.#unsent.length > 0 || this.#claimReleases.length > 0;
  }

  get empty(): boolean {
    return !this.hasUnsent && this.#inFlight.size === 0 && this.#rejected.length === 0;
  }

  get wakeAt(): number {
    return this.#rejected.length > 0 ? this.#retryAt : Infinity;
  }

  /** Attempts that have ended but still need their lease. */
  held(): Attempt[] {
    return [this.#unsent, ...this.#rejected, ...[...this.#inFlight].flatMap((batch) => batch.groups)].flat();
  }

  add(attempt: Attempt): void {
    const { kind } = attempt.outcome!;
    if (kind !== "complete" || attempt.definition.limits) this.#markMayHaveJobs(attempt.claim.queue);
    if (kind === "committed") this.#loop.reporter.completed(attempt);
    else if (kind !== "lost") this.#unsent.push(attempt);
  }

  /** Hands back whatever a claim took whose answer was lost. */
  releaseUnansweredClaim(queue: string, token: number): void {
    this.#claimReleases.push(operation({ kind: "release", queue, token }));
    if (this.#claimReleases.length > MAX_UNANSWERED_CLAIMS) this.#claimReleases.shift();
  }

  /** The next batch to send. The caller reports back with `recorded` or `failed`. */
  take(): OutcomeBatch {
    let count = 0;
    for (let size = 0; count < Math.min(this.#unsent.length, MAX_OUTCOMES) && size < MAX_CHARACTERS; count++) {
      const outcome = this.#unsent[count]!.outcome!;
      size += outcome.kind === "complete" ? outcome.result?.length ?? 0 : "error" in outcome ? outcome.error.length : 0;
    }
    const batch = this.#toBatch(this.#unsent.splice(0, count));
    batch.operations.push(...this.#claimReleases.splice(0));
    return batch;
  }

  recorded(batch: OutcomeBatch, answers: Answer[]): void {
    const { reporter } = this.#loop;
    this.#inFlight.delete(batch);
    batch.groups.forEach((attempts, index) => {
      const answer = answers[index]!;
      if (Array.isArray(answer)) {
        for (const attempt of attempts) if (!answer.includes(attempt.id)) reporter.completed(attempt);
      } else if (answer === true) reporter.report.released += attempts.length;
      else if (answer) reporter.failed(attempts[0]!, answer as JobRow);
    });
  }

  failed(batch: OutcomeBatch, error: unknown): void {
    this.#inFlight.delete(batch);
    const attempts = batch.groups.flat();
    const refused = wasRefused(error);
    if (refused) this.#reject(attempts, error);
    else this.#unsent = attempts.concat(this.#unsent);
    // With nothing else in the statement, the releases were the cause. Their leases expire instead.
    if (!refused || attempts.length > 0) this.#claimReleases.push(...batch.operations.slice(batch.groups.length));
  }

  /** Sends the next rejected outcomes, one batch at a time. */
  tick(now: number): void {
    if (this.#rejected.length === 0 || now < this.#retryAt) return;
    this.#retryAt = Infinity;
    void this.#resend(this.#rejected.shift()!);
  }

  async #resend(attempts: Attempt[]): Promise<void> {
    const batch = this.#toBatch(attempts);
    let delayMs = 0;
    try {
      this.recorded(batch, await settle(this.#loop.engine.store, batch.operations));
    } catch (error) {
      this.failed(batch, error);
      if (attempts.length === 1) delayMs = REJECTED_RETRY_DELAY_MS;
    }
    this.#retryAt = performance.now() + delayMs;
    this.#loop.wake();
  }

  /** Halves a batch that the server refused, until the outcome at fault is alone. */
  #reject(attempts: Attempt[], error: unknown): void {
    const [only] = attempts;
    // SQLSTATE classes 22 and 54 are faults of the data, so this outcome would be refused for ever.
    if (attempts.length === 1 && /^(22|54)/.test(sqlState(error)!)) {
      const cause = new DueqError("database_error", `The outcome could not be stored. ${messageOf(error)}`);
      only!.outcome = { ...withError("fail", cause), final: true };
    }
    const halves = [attempts.slice(0, attempts.length / 2), attempts.slice(attempts.length / 2)];
    this.#rejected.push(...halves.filter((half) => half.length > 0));
  }

  /** Completions and releases of one claim share an operation. */
  #toBatch(attempts: Attempt[]): OutcomeBatch {
    const groups = new Map<string | Attempt, Attempt[]>();
    let group: Attempt[] = [];
    for (const attempt of attempts) {
      const { claim, definition, outcome } = attempt;
      const shared = outcome!.kind === "complete" || outcome!.kind === "release";
      const last = group[0];
      // Neighbours mostly belong together, which saves building a key for each.
      if (!shared || last?.claim !== claim || last.definition !== definition || last.outcome!.kind !== outcome!.kind) {
        const key = shared
          ? `${outcome!.kind} ${claim.token} ${definition.settings.keep} ${!definition.limits} ${claim.queue}`
          : attempt;
        group = groups.get(key) ?? [];
        groups.set(key, group);
      }
      group.push(attempt);
    }
    const { notify } = this.#loop.engine.signals;
    const batch = {
      groups: [...groups.values()],
      operations: [...groups.values()].map((attempts) => operationOf(attempts, attempts[0]!.outcome!, notify)),
    };
    this.#inFlight.add(batch);
    return batch;
  }
}

/** The operation that records `outcome`, the first attempt's. Only completions and releases take several attempts. */
export function operationOf(attempts: Attempt[], outcome: Outcome, notify: boolean): string {
  const { id, claim: { queue, token }, definition: { settings, limits } } = attempts[0]!;
  const ids = `{${attempts.map((attempt) => attempt.id)}}`;
  switch (outcome.kind) {
    case "complete": {
      const results: [number, string][] = [];
      for (const { id, outcome: own = outcome } of attempts) {
        if ("result" in own && own.result) results.push([id, own.result]);
      }
      // A freed slot may be what another worker waits for.
      const fields = {
        kind: "complete",
        queue,
        token,
        ids,
        keep: settings.keep,
        notify: notify && limits ? true : undefined,
      } as const;
      return operation(fields, resultsById(results));
    }
    case "fail": {
      const { error, final, unstarted } = outcome;
      return operation({ kind: "fail", queue, token, id, defaults: settings, final, unstarted }, { error });
    }
    case "stall":
      return operation({ kind: "stall", queue, token, id, defaults: settings }, { error: outcome.error });
    case "postpone":
      return operation({
        kind: "postpone",
        queue,
        token,
        id,
        until: outcome.until,
        children: arrayOf(outcome.children),
        waiting: outcome.waiting,
      });
    default: {
      // These give their starts back to the rate limit.
      const unstarted = attempts.filter(({ definition, began }) => definition.limits?.rate_limit && !began);
      return operation({ kind: "release", queue, token, ids, unstarted: arrayOf(unstarted.map(({ id }) => id)) });
    }
  }
}
