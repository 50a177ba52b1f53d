import { transaction } from "../db/transactions.ts";
import { inSpan, isTracing } from "../platform/tracing.ts";
import { hasUniqueKeys, insertJobs, insertJobsInStream, type NewJob } from "../store/queries/enqueue.ts";
import { DueqError } from "../base/errors.ts";
import { checkOptions, type Rules } from "../base/rules.ts";
import { chunks } from "./batcher.ts";
import type { Core } from "./core.ts";
import { inheritedMeta } from "./current-run.ts";
import { JobEncoder, type Target } from "./encoder.ts";
import { type Job, JobHandle } from "./handle.ts";
import { ENQUEUE_RULES, type EnqueueSettings } from "./options.ts";
import { spanFor } from "./spans.ts";

/** Inputs that may wait for WebCrypto or an asynchronous schema at once. */
const MAX_PENDING = 256;

/** Enqueues for one target. */
export class Producer {
  readonly #core: Core;
  readonly #target: Target;
  readonly #rules: Rules;
  readonly #plain: JobEncoder;

  constructor(core: Core, target: Target, rules: Rules = ENQUEUE_RULES) {
    this.#core = core;
    this.#target = target;
    this.#rules = rules;
    this.#plain = new JobEncoder(core, target, {});
  }

  one<R>(input: unknown, options: unknown): Promise<Job<R>> {
    return isTracing() ? this.#traced((trace) => this.#one<R>(input, options, trace)) : this.#one(input, options);
  }

  /** Every input is checked before anything is sent. */
  many<R>(inputs: Iterable<unknown>, options: unknown): Promise<Job<R>[]> {
    return this.#core.batcher.track(
      isTracing() ? this.#traced((trace) => this.#many<R>(inputs, options, trace)) : this.#many(inputs, options),
    );
  }

  async #one<R>(input: unknown, options: unknown, trace?: string): Promise<Job<R>> {
    const { encoder, tx } = this.#prepare(options, trace);
    const pending = encoder.encode(input);
    const id =
      await (pending instanceof Promise
        ? this.#core.batcher.track(pending.then((job) => this.#insert(job, tx)))
        : this.#insert(pending, tx));
    this.#core.signals.emit("ready", this.#target.queue);
    return handleOf(this.#core, id);
  }

  #insert(job: NewJob, tx: object | undefined): Promise<number> {
    return tx ? insertNewJobs(this.#core, [job], tx).then(([id]) => id!) : this.#core.batcher.add(job);
  }

  async #many<R>(inputs: Iterable<unknown>, options: unknown, trace?: string): Promise<Job<R>[]> {
    if (typeof inputs !== "object" || !inputs?.[Symbol.iterator]) {
      throw new DueqError("invalid_input", `${this.#target.label}: the inputs must be a list or another iterable.`);
    }
    const { encoder, tx } = this.#prepare(options, trace);
    const newJobs: NewJob[] = [];
    const pending: Promise<unknown>[] = [];
    for (const input of inputs) {
      const index = newJobs.length;
      const job = encoder.encode(input, index);
      newJobs.push(job as NewJob);
      if (!(job instanceof Promise)) continue;
      pending.push(job.then((done) => newJobs[index] = done));
      // A later input may throw before this one is awaited.
      pending.at(-1)!.catch(() => {});
      if (pending.length === MAX_PENDING) await Promise.all(pending.splice(0));
    }
    await Promise.all(pending);
    const ids = await insertNewJobs(this.#core, newJobs, tx);
    this.#core.signals.emit("ready", this.#target.queue);
    return ids.map((id) => handleOf(this.#core, id));
  }

  #traced<Jobs extends Job | Job[]>(enqueue: (trace: string | undefined) => Promise<Jobs>): Promise<Jobs> {
    return inSpan(spanFor("send", this.#target), async (span) => {
      try {
        const jobs = await enqueue(span.traceparent);
        if (Array.isArray(jobs)) span.note("messaging.batch.message_count", jobs.length);
        else span.note("messaging.message.id", jobs.id);
        return jobs;
      } catch (error) {
        span.fail(error instanceof DueqError ? error.code : "Error");
        throw error;
      }
    });
  }

  #prepare(options: unknown, trace: string | undefined): { encoder: JobEncoder; tx?: object } {
    const inherited = inheritedMeta(this.#target.seal);
    if (options === undefined && !trace && !inherited) return { encoder: this.#plain };
    const settings = checkOptions(this.#target.label, options, this.#rules) as EnqueueSettings;
    return { encoder: new JobEncoder(this.#core, this.#target, { ...settings, trace, inherited }), tx: settings.tx };
  }
}

/**
 * Stores all of the jobs or none. A negative id is that of a duplicate; `handleOf` reads it. `verify` runs before the
 * commit, and what it throws rolls the jobs back.
 */
export async function insertNewJobs(
  core: Core,
  newJobs: NewJob[],
  tx?: object,
  verify?: (ids: number[], tx: object) => Promise<void>,
): Promise<number[]> {
  const { store, signals } = core;
  const pieces = [...chunks(newJobs, (job) => job)];
  const insert = async (within?: object): Promise<number[]> => {
    const ids: number[][] = [];
    for (const piece of pieces) {
      ids.push(await (tx ? insertInCallers(core, piece, tx) : insertJobs(store, piece, signals.notify, within)));
    }
    await verify?.(ids.flat(), within!);
    return ids.flat();
  };
  if (tx || (pieces.length <= 1 && !verify)) return await insert(tx);
  const database = await store.open();
  if (!hasUniqueKeys(newJobs)) return await transaction(database, insert);
  return await store.lockWaits.run((lockTimeoutMs) =>
    transaction(database, async (own) => {
      // Under a higher default level, a key that another producer takes meanwhile would fail the whole call.
      await own.query("set transaction isolation level read committed");
      await store.text(`${store.at}.set_lock_timeout(${lockTimeoutMs})`, [], own);
      return await insert(own);
    })
  );
}

/** In a transaction of the caller's, whose commit may have to take turns with those of other producers. */
async function insertInCallers(
  { store, signals, commitNotifier }: Core,
  jobs: NewJob[],
  tx: object,
): Promise<number[]> {
  if (!signals.notify || !commitNotifier.isStreaming(tx)) return await insertJobs(store, jobs, signals.notify, tx);
  const [unannounced, ids] = await insertJobsInStream(store, jobs, tx);
  const queues = new Set(jobs.map(({ queue }) => queue));
  if (unannounced) commitNotifier.watch(unannounced, queues);
  else for (const queue of queues) commitNotifier.notified(queue);
  return ids;
}

/** The handle for an id that `insertNewJobs` or the batcher gave. */
export function handleOf<R>(core: Core, id: number): Job<R> {
  return new JobHandle(core, `${Math.abs(id)}`, id < 0);
}
