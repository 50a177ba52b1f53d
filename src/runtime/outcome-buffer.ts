import { sqlState, wasRefused } from "../db/errors.ts";
import { type Answer, operation, settle } from "../store/queries/worker.ts";
import { arrayOf, type JobRow } from "../store/rows.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import { type Attempt, type Outcome, withError } from "./attempt.ts";
import type { LoopContext } from "./loop-context.ts";

const MAX_OUTCOMES = 4000;
const MAX_CHARACTERS = 4_000_000;
const RETRY = 100;

/** Outcomes on their way to the database. `groups[i]` are the attempts that `operations[i]` speaks for. */
export interface OutcomeBatch {
  groups: Attempt[][];
  operations: string[];
}

/** Keeps each outcome until the database has recorded it. */
export class OutcomeBuffer {
  readonly #loop: LoopContext;
  readonly #touch: (queue: string) => void;
  #fresh: Attempt[] = [];
  /** Releases of claims whose answer was lost. */
  #orphans: string[] = [];
  /** Outcomes from a statement that the server refused. They are sent apart, so that one cannot block the rest. */
  readonly #rejected: Attempt[][] = [];
  readonly #sent = new Set<OutcomeBatch>();
  #retryAt = 0;

  /** `touch` is told of a queue in which an outcome may let a job run. */
  constructor(loop: LoopContext, touch: (queue: string) => void) {
    this.#loop = loop;
    this.#touch = touch;
  }

  get ready(): boolean {
    return this.#fresh.length > 0 || this.#orphans.length > 0;
  }

  get empty(): boolean {
    return !this.ready && this.#sent.size === 0 && this.#rejected.length === 0;
  }

  get wakeAt(): number {
    return this.#rejected.length > 0 ? this.#retryAt : Infinity;
  }

  /** Attempts that have ended but still need their lease. */
  held(): Attempt[] {
    return [this.#fresh, ...this.#rejected, ...[...this.#sent].flatMap((batch) => batch.groups)].flat();
  }

  add(attempt: Attempt): void {
    const { kind } = attempt.outcome!;
    if (kind !== "complete" || attempt.definition.limits) this.#touch(attempt.claim.queue);
    if (kind === "committed") this.#loop.reporter.completed(attempt);
    else if (kind !== "lost") this.#fresh.push(attempt);
  }

  orphan(queue: string, token: number): void {
    // Through a long outage the oldest are dropped; their leases expire instead.
    if (this.#orphans.push(operation({ kind: "release", queue, token })) > 200) this.#orphans.shift();
  }

  take(): OutcomeBatch {
    let count = 0;
    for (let size = 0; count < Math.min(this.#fresh.length, MAX_OUTCOMES) && size < MAX_CHARACTERS; count++) {
      const outcome = this.#fresh[count]!.outcome!;
      size += outcome.kind === "complete" ? outcome.result?.length ?? 0 : "error" in outcome ? outcome.error.length : 0;
    }
    const batch = this.#pack(this.#fresh.splice(0, count));
    batch.operations.push(...this.#orphans.splice(0));
    return batch;
  }

  delivered(batch: OutcomeBatch, answers: Answer[]): void {
    const { reporter } = this.#loop;
    this.#sent.delete(batch);
    batch.groups.forEach((attempts, index) => {
      const answer = answers[index]!;
      if (Array.isArray(answer)) {
        for (const attempt of attempts) if (!answer.includes(attempt.id)) reporter.completed(attempt);
      } else if (answer === true) reporter.report.released += attempts.length;
      else if (answer) reporter.failed(attempts[0]!, answer as JobRow);
    });
  }

  returned(batch: OutcomeBatch, error: unknown): void {
    this.#sent.delete(batch);
    const attempts = batch.groups.flat();
    const refused = wasRefused(error);
    if (refused) this.#doubt(attempts, error);
    else this.#fresh = attempts.concat(this.#fresh);
    // With nothing else in the statement, these were the cause, and are left to their leases.
    if (!refused || attempts.length > 0) this.#orphans.push(...batch.operations.slice(batch.groups.length));
  }

  /** Sends the next rejected outcomes, one batch at a time. */
  tick(now: number): void {
    if (this.#rejected.length === 0 || now < this.#retryAt) return;
    const batch = this.#pack(this.#rejected.shift()!);
    this.#retryAt = Infinity;
    settle(this.#loop.engine.store, batch.operations).then(
      (answers) => (this.delivered(batch, answers), 0),
      (error) => (this.returned(batch, error), batch.groups.flat().length > 1 ? 0 : RETRY),
    ).then((pause) => {
      this.#retryAt = performance.now() + pause;
      this.#loop.wake();
    });
  }

  #doubt(attempts: Attempt[], error: unknown): void {
    const [only] = attempts;
    // Classes 22 and 54 blame the data, so this outcome would be refused for ever.
    if (attempts.length === 1 && /^(22|54)/.test(sqlState(error)!)) {
      const cause = new DueqError("database_error", `The outcome could not be stored. ${messageOf(error)}`);
      only!.outcome = { ...withError("fail", cause), final: true };
    }
    const halves = [attempts.slice(0, attempts.length / 2), attempts.slice(attempts.length / 2)];
    this.#rejected.push(...halves.filter((half) => half.length > 0));
  }

  /** Completions and releases of one claim share an operation. */
  #pack(attempts: Attempt[]): OutcomeBatch {
    const groups = new Map<string | Attempt, Attempt[]>();
    let group: Attempt[] = [];
    for (const attempt of attempts) {
      const { claim, definition, outcome } = attempt;
      const shared = outcome!.kind === "complete" || outcome!.kind === "release";
      const last = group[0];
      if (!shared || last?.claim !== claim || last.definition !== definition || last.outcome!.kind !== outcome!.kind) {
        const key = shared &&
          `${outcome!.kind} ${claim.token} ${definition.settings.keep} ${!definition.limits} ${claim.queue}`;
        groups.set(key || attempt, group = groups.get(key || attempt) ?? []);
      }
      group.push(attempt);
    }
    const { notify } = this.#loop.engine.signals;
    const batch = {
      groups: [...groups.values()],
      operations: [...groups.values()].map((attempts) => operationOf(attempts, attempts[0]!.outcome!, notify)),
    };
    this.#sent.add(batch);
    return batch;
  }
}

/** The operation that records `outcome`, the first attempt's. Only completions and releases take several attempts. */
export function operationOf(attempts: Attempt[], outcome: Outcome, notify: boolean): string {
  const { id, claim: { queue, token }, definition: { settings, limits } } = attempts[0]!;
  const ids = `{${attempts.map((attempt) => attempt.id)}}`;
  switch (outcome.kind) {
    case "complete": {
      const results = attempts.flatMap(({ id, outcome: own = outcome }) =>
        "result" in own && own.result ? `"${id}":${own.result}` : []
      );
      // A freed slot may be what another worker waits for.
      const fields = {
        kind: "complete",
        queue,
        token,
        ids,
        keep: settings.keep,
        notify: notify && limits ? true : undefined,
      } as const;
      return operation(fields, results.length > 0 ? { results: `{${results}}` } : undefined);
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
      });
    default: {
      // These give their starts back to the rate limit.
      const unstarted = attempts.filter(({ definition, began }) => definition.limits?.rate_limit && !began);
      return operation({ kind: "release", queue, token, ids, unstarted: arrayOf(unstarted.map(({ id }) => id)) });
    }
  }
}
