import { AsyncLocalStorage } from "node:async_hooks";
import type { Codec } from "../../codec/codec.ts";
import type { Core } from "../../jobs/core.ts";
import { JobEncoder } from "../../jobs/encoder.ts";
import type { StoredStep } from "../../jobs/info.ts";
import { JOB_RULES } from "../../jobs/options.ts";
import { afterTurn, nextTurn } from "../../platform/timers.ts";
import { activeTrace } from "../../platform/tracing.ts";
import type { NewJob } from "../../store/queries/enqueue.ts";
import { DueqError, messageOf } from "../../base/errors.ts";
import { callback, checkOptions, name as checkName } from "../../base/rules.ts";
import { describeValue } from "../../base/text.ts";
import { type Moment, moment } from "../../base/time.ts";
import type { Definition } from "../definition.ts";
import { type Place, Sequence } from "./sequence.ts";

/** A step also notes the `openedAt` of its run, and how many milliseconds it took. */
export type Entry = StoredStep & { at?: number; ms?: number };

export interface Call {
  name: string;
  draft: NewJob;
}

/**
 * What steps need from the attempt that runs them. Its promises never settle once the attempt has ended. Times are
 * milliseconds since 1970 on the database's clock.
 */
export interface Journal {
  readonly entries: readonly Entry[];
  readonly ended: boolean;
  /** This run knows of the sleeps and children that had ended by then. */
  readonly openedAt: number;
  now(): Promise<number>;
  append(entry: string): Promise<void>;
  /** Stores the children together with the entry that names them, and gives their ids. */
  spawn(calls: Call[]): Promise<number[]>;
  /** Undefined while the child is unfinished. `open` rejects if it did not complete. */
  outcomeOf(child: number): { at: number; open(): Promise<unknown> } | undefined;
  /** Whether a step that takes this many milliseconds should be left to the next run. */
  shouldYield(ms: number): boolean;
  /** Ends the attempt, to go on at once, at a time, or when children end. */
  suspend(wait: { until: number | undefined; children: number[] } | "now"): void;
}

type Stored = { kind: string; value: unknown; place?: Place };
/** Undefined for what has to wait. */
type Ending = { place: Place; open(): unknown } | undefined;

/** Sleeps and children rank before the steps of the run that learns of their end. */
const BEFORE_STEPS = -1;

const insideStep = new AsyncLocalStorage<Steps>();

/**
 * `step`, `sleep` and `call` for one attempt. What has to wait gives a promise that never settles, and the attempt is
 * suspended once nothing else is under way. Nothing is thrown, so a handler's try/catch has nothing to catch.
 */
export class Steps {
  readonly #core: Core;
  readonly #journal: Journal;
  readonly #sequence = new Sequence();
  readonly #stored = new Map<string, Stored>();
  readonly #used = new Set<string>();
  readonly #children: number[] = [];
  #until: number | undefined;
  #yielding = false;
  #busy = 0;
  #longest = 0;
  #spawning: { calls: Promise<Call>[]; ids: Promise<Map<string, number>> } | undefined;

  constructor(core: Core, journal: Journal) {
    this.#core = core;
    this.#journal = journal;
    journal.entries.forEach((entry, position) => {
      this.#longest = Math.max(this.#longest, entry.ms ?? 0);
      const place = [entry.at!, position] as const;
      if ("step" in entry) this.#stored.set(entry.step, { kind: "step", value: entry.value, place });
      else if ("sleep" in entry) this.#stored.set(entry.sleep, { kind: "sleep", value: Date.parse(entry.until) });
      else for (const [name, id] of entry.calls) this.#stored.set(name, { kind: "call", value: id });
    });
  }

  step(name: string, body: () => unknown): Promise<unknown> {
    const { codec } = this.#core;
    return this.#run("step", name, async (stored) => {
      if (stored) return { place: stored.place!, open: () => codec.decode(stored.value) };
      callback(body, "The body of a step");
      this.#yielding ||= this.#journal.shouldYield(this.#longest);
      if (this.#yielding) return undefined;
      const began = performance.now();
      const json = encodeStep(codec, name, await insideStep.run(this, body));
      const [at, ms] = [this.#journal.openedAt, Math.round(performance.now() - began)];
      await this.#journal.append(`{"step":${JSON.stringify(name)},"at":${at},"ms":${ms},"value":${json}}`);
      this.#longest = Math.max(this.#longest, performance.now() - began);
      // The first run gets what a replay would get.
      return { place: [at, Number.MAX_SAFE_INTEGER], open: () => codec.decode(JSON.parse(json)) };
    });
  }

  sleep(name: string, when: unknown): Promise<unknown> {
    return this.#run("sleep", name, async (stored) => {
      const now = stored ? this.#journal.openedAt : await this.#journal.now();
      const until = stored?.value as number ?? instantOf(moment(when, "until"), now);
      if (!stored) await this.#journal.append(JSON.stringify({ sleep: name, until: new Date(until) }));
      if (until <= now) return { place: [until, BEFORE_STEPS], open: () => undefined };
      this.#until = Math.min(this.#until ?? Infinity, until);
      return undefined;
    });
  }

  call(name: string, child: Definition, input: unknown, options: unknown): Promise<unknown> {
    return this.#run("call", name, async (stored) => {
      const id = stored?.value as number ?? await this.#spawn(name, this.#draft(name, child, input, options));
      const outcome = stored && this.#journal.outcomeOf(id);
      if (outcome) return { place: [outcome.at, BEFORE_STEPS], open: outcome.open };
      this.#children.push(id);
      return undefined;
    });
  }

  #run(kind: string, name: string, action: (stored: Stored | undefined) => Promise<Ending>): Promise<unknown> {
    const promise = this.#settle(kind, name, action);
    // A handler may be suspended before it gets to await this, and an unhandled rejection would end the process.
    promise.catch(() => {});
    return promise;
  }

  async #settle(kind: string, name: string, action: (stored: Stored | undefined) => Promise<Ending>): Promise<unknown> {
    if (this.#journal.ended) return never();
    const stored = this.#claim(kind, name);
    this.#busy++;
    try {
      const ending = await action(stored);
      const value = ending && await this.#sequence.add(ending.place, ending.open);
      return ending && !this.#journal.ended ? value : never();
    } catch (error) {
      // Nothing was stored, so the handler may try the same name again.
      if (!stored) this.#used.delete(name);
      return this.#journal.ended ? never() : Promise.reject(error);
    } finally {
      if (--this.#busy === 0) afterTurn(this.#suspendIfIdle);
    }
  }

  #claim(kind: string, name: string): Stored | undefined {
    if (insideStep.getStore() === this) refuseStep(kind, name, "is inside a step. Move it out, to the handler itself");
    claimName(this.#used, kind, name);
    const stored = this.#stored.get(name);
    if (stored && stored.kind !== kind) refuseStep(kind, name, `was stored as a ${stored.kind}. Give it a new name`);
    return stored;
  }

  async #draft(name: string, definition: Definition, input: unknown, options: unknown): Promise<Call> {
    // A child belongs to its parent alone, so it never stands in for a job with the same unique key.
    const target = { ...definition, jobKeys: { ...definition.jobKeys, unique_key: undefined } };
    const settings = { ...checkOptions(definition.label, options, JOB_RULES), trace: activeTrace() };
    return { name, draft: await new JobEncoder(this.#core, target, settings).encode(input) };
  }

  /** Calls made in one turn share one statement, and keep their order however long each takes to validate and seal. */
  async #spawn(name: string, call: Promise<Call>): Promise<number> {
    const batch = this.#spawning ??= { calls: [], ids: nextTurn().then(() => this.#spawnBatch()) };
    batch.calls.push(call);
    const [, ids] = await Promise.all([call, batch.ids]);
    return ids.get(name)!;
  }

  async #spawnBatch(): Promise<Map<string, number>> {
    const pending = this.#spawning!.calls;
    this.#spawning = undefined;
    const calls = (await Promise.allSettled(pending)).flatMap((call) => call.status === "fulfilled" ? call.value : []);
    const ids = calls.length > 0 ? await this.#journal.spawn(calls) : [];
    return new Map(calls.map(({ name }, index) => [name, ids[index]!]));
  }

  readonly #suspendIfIdle = (): void => {
    if (this.#busy > 0 || this.#journal.ended) return;
    if (this.#yielding) this.#journal.suspend("now");
    else if (this.#until !== undefined || this.#children.length > 0) {
      this.#journal.suspend({ until: this.#until, children: this.#children });
    }
  };
}

export function claimName(used: Set<string>, kind: string, name: string): void {
  checkName(name, `The name of a ${kind}`);
  if (used.has(name)) refuseStep(kind, name, "repeats a name. Each needs its own; in a loop, add the index");
  used.add(name);
}

/** Its error fails the job at once, because another run would repeat the step's effects and end the same way. */
export function encodeStep(codec: Codec, name: string, value: unknown): string {
  try {
    return codec.encode(value, "result");
  } catch (error) {
    return refuseStep("step", name, `gave what cannot be stored: ${messageOf(error).replace(/\.$/, "")}`);
  }
}

function refuseStep(kind: string, name: string, cause: string): never {
  throw new DueqError("invalid_step", `The ${kind} ${describeValue(name)} ${cause}.`);
}

/** In milliseconds since 1970, as `now` is. */
export function instantOf(when: Moment, now: number): number {
  return typeof when === "number" ? now + when : Date.parse(when);
}

/** A new one each time, so that whatever awaits it can be collected. */
export function never(): Promise<never> {
  return new Promise(() => {});
}
