import type { Tx } from "../db/database.ts";
import { transaction } from "../db/transactions.ts";
import { Envelope } from "../sealing/envelope.ts";
import { delay } from "../platform/timers.ts";
import { isTracing } from "../platform/tracing.ts";
import { loadHeld } from "../store/queries/attempts.ts";
import { boundIdleTime, settle } from "../store/queries/worker.ts";
import { withContext } from "../tasks/context.ts";
import { DueqError, hasCode, isBadInput, isInstance, messageOf, PermanentError, prefixError } from "../base/errors.ts";
import { validate } from "../base/schema.ts";
import { type Attempt, LOST, type Outcome, RELEASE, withError } from "./attempt.ts";
import { JobContext } from "./job-context.ts";
import { openJournal, type StoredJournal } from "./steps/journal.ts";
import { persist } from "./steps/persist.ts";
import { operationOf } from "./outcome-buffer.ts";
import type { LoopContext } from "./loop-context.ts";
import { traced } from "./traced.ts";

const COMPLETE = { kind: "complete", result: undefined } as const;
/** A job whose transaction cannot begin keeps its slot this long, or it would be claimed again and again at once. */
const BEGIN_RETRY_DELAY_MS = 500;
/** For the same reason, a job that needs a key this process lacks is put off this long. */
const MISSING_KEY_DELAY_MS = 1000;

export function execute(loop: LoopContext, attempt: Attempt): Promise<void> {
  return isTracing() ? traced(attempt, () => run(loop, attempt)) : run(loop, attempt);
}

/** Runs one job from its stored payload to its outcome. A plain job passes with one await, that of its handler. */
async function run(loop: LoopContext, attempt: Attempt): Promise<void> {
  const { definition, extras } = attempt;
  let started = false;
  try {
    if (extras && attempt.stallsLeft <= 0) return attempt.end(stalledTooOften(attempt));
    const journal = extras?.heavy || extras?.key_id || definition.seal ? await open(loop, attempt) : undefined;
    const plain = !attempt.claim.tagged && !extras;
    let input = validate(definition.input, plain ? attempt.payload : loop.engine.codec.decode(attempt.payload));
    if (input instanceof Promise) input = await input;
    started = true;
    if (definition.transactional) return attempt.end(await runInTransaction(loop, attempt, input));
    if (!mayStart(loop, attempt)) return attempt.end(attempt.interruption ?? RELEASE);
    // The call that began a parked run also ends it, below, in whichever attempt it has reached by then.
    if (journal?.resume()) return;
    const job = new JobContext(loop, attempt, journal);
    let result: unknown;
    try {
      result = await withContext(job, definition.handler, input);
    } catch (thrown) {
      if (job.usesSteps) attempt = await job.finishSteps({ thrown });
      throw thrown;
    }
    if (job.usesSteps) attempt = await job.finishSteps();
    attempt.end(
      interruptionOf(attempt) ?? (result === undefined ? COMPLETE : await completion(loop, attempt, result)),
    );
  } catch (thrown) {
    if (attempt.outcome) return;
    if (!started && hasCode(thrown, "missing_key")) return attempt.end(postponeForMissingKey(loop, attempt, thrown));
    attempt.end(attempt.interruption ?? await failure(attempt, thrown, started));
  }
}

/** Loads what the claim left out, and opens what is sealed. */
async function open(loop: LoopContext, attempt: Attempt): Promise<StoredJournal | undefined> {
  const { engine } = loop;
  const { id, definition: { queue, task, seal }, extras } = attempt;
  if (extras?.heavy) {
    attempt.row = await persist(engine, attempt, () => loadHeld(engine.store, attempt.hold));
    attempt.payload = attempt.row.payload;
  }
  const job = { id, queue, task, key_id: extras?.key_id ?? null, payload: attempt.payload };
  const envelope = await Envelope.of(engine.keyring, job, seal);
  attempt.payload = await envelope.open(attempt.payload, "payload");
  const journal = attempt.row?.steps ? await openJournal(loop, attempt, envelope) : undefined;
  // Set last: the error for a broken seal says nothing secret, and should be readable without a key.
  attempt.envelope = envelope;
  return journal;
}

/** The last check before the handler is called. A rate limit counts on the job starting soon after its claim. */
function mayStart(loop: LoopContext, attempt: Attempt): boolean {
  if (attempt.outcome || attempt.interruption) return false;
  if (attempt.definition.limits?.rate_limit && performance.now() > attempt.claim.startBy) {
    loop.prefetch.recordLateStart(performance.now() - attempt.claim.sentAt);
    return false;
  }
  attempt.began = true;
  loop.reporter.started(attempt);
  return true;
}

/** A timeout always counts. After any other interruption, a handler that never saw its signal has done its work. */
function interruptionOf(attempt: Attempt): Outcome | undefined {
  const { interruption } = attempt;
  return interruption && (attempt.watchesSignal || interruption.kind === "fail") ? interruption : undefined;
}

async function completion(
  loop: LoopContext,
  attempt: Attempt,
  result: unknown,
): Promise<Outcome & { kind: "complete" }> {
  if (result === undefined) return COMPLETE;
  let json: string;
  try {
    json = loop.engine.codec.encode(result, "result");
  } catch (error) {
    // Another run would repeat the handler's effects, and end the same way.
    throw new Unstorable("", { cause: prefixError(attempt.definition.label, error) });
  }
  return { kind: "complete", result: await attempt.envelope.seal(json, "result") };
}

/** Marks the error of a result that cannot be stored. */
class Unstorable extends Error {}

/** Ends a transaction without it counting as the handler's failure. */
class Rollback {
  readonly outcome: Outcome;

  constructor(outcome: Outcome) {
    this.outcome = outcome;
  }
}

async function runInTransaction(loop: LoopContext, attempt: Attempt, input: unknown): Promise<Outcome> {
  const { store } = loop.engine;
  let entered = false;
  const body = async (tx: Tx): Promise<Outcome> => {
    entered = true;
    if (!mayStart(loop, attempt)) throw new Rollback(attempt.interruption ?? RELEASE);
    // A handler that hangs must not hold its connection and its locks past the end of the attempt.
    const context = new JobContext(loop, attempt, undefined, tx);
    const result = await Promise.race([withContext(context, attempt.definition.handler, input), attempt.ended()]);
    const outcome = attempt.outcome ?? interruptionOf(attempt) ?? await completion(loop, attempt, result);
    if (outcome.kind !== "complete" || attempt.outcome) throw new Rollback(outcome);
    attempt.committing = true;
    await boundIdleTime(store, tx, loop.settings.lease);
    const [lostIds] = await settle(store, [operationOf([attempt], outcome, loop.engine.signals.notify)], tx);
    if ((lostIds as number[]).length > 0) throw new Rollback(LOST);
    return { kind: "committed", result: outcome.result };
  };
  try {
    return await transaction(await store.open(), body);
  } catch (thrown) {
    if (isInstance(thrown, Rollback)) return thrown.outcome;
    if (entered) throw thrown;
    loop.engine.logger.warn(`${attempt.definition.label}: its transaction could not begin. ${messageOf(thrown)}`);
    await delay(BEGIN_RETRY_DELAY_MS, attempt.signal);
    // The handler never ran, so the job is not charged a retry.
    return RELEASE;
  }
}

async function failure(attempt: Attempt, thrown: unknown, started: boolean): Promise<Outcome> {
  const cause = isInstance(thrown, Unstorable) ? thrown.cause : thrown;
  const badInput = !started && isBadInput(cause);
  const final = badInput || isInstance(thrown, Unstorable) || isInstance(thrown, PermanentError) ||
    hasCode(cause, "invalid_step");
  return { kind: "fail", error: await attempt.envelope.sealError(cause), cause, ...(final && { final }) };
}

function postponeForMissingKey({ engine }: LoopContext, { id, definition }: Attempt, { message }: DueqError): Outcome {
  engine.logger.warn(`${definition.label}: job ${id} waits for a worker that can open its children. ${message}`);
  return { kind: "postpone", until: MISSING_KEY_DELAY_MS, children: [] };
}

function stalledTooOften({ stalls }: Attempt): Outcome {
  const message = `The job lost its lease ${stalls} times, which is its max_stalls. It may be killing its process.`;
  return { ...withError("fail", new DueqError("stalled", message)), final: true, unstarted: true };
}
