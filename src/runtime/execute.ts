import { DueqError, hasCode, isBadInput, isInstance, PermanentError, prefixError } from "../base/errors.ts";
import { readMeta } from "../base/meta.ts";
import { validate } from "../base/schema.ts";
import type { Tx } from "../db/database.ts";
import { inOwnContext } from "../platform/async-context.ts";
import { isTracing } from "../platform/tracing.ts";
import { Envelope } from "../sealing/envelope.ts";
import type { JobRow } from "../store/rows.ts";
import { withContext } from "../tasks/context.ts";
import { type Attempt, type Outcome, RELEASE, withError } from "./attempt.ts";
import { JobContext } from "./job-context.ts";
import type { LoopContext } from "./loop-context.ts";
import { handlerOf } from "./middleware.ts";
import { openJournal, type StoredJournal } from "./steps/journal.ts";
import { persist } from "./steps/persist.ts";
import { traced } from "./traced.ts";
import { runInTransaction } from "./transactional.ts";

const COMPLETE = { kind: "complete", result: undefined } as const;
/** A job that needs a key this process lacks is put off this long, or it would be claimed again and again at once. */
const MISSING_KEY_DELAY_MS = 1000;

export function execute(loop: LoopContext, attempt: Attempt): Promise<void> {
  return inOwnContext(() => isTracing() ? traced(attempt, () => runDueqJob(loop, attempt)) : runDueqJob(loop, attempt));
}

/**
 * Runs one job from its stored payload to its outcome. A plain job passes with one await, that of its handler.
 * base/failure.ts knows this function's name, and ends a stored stack before it.
 */
async function runDueqJob(loop: LoopContext, attempt: Attempt): Promise<void> {
  const { definition, extras, owner } = attempt;
  let inputIsValid = false;
  try {
    if (extras && attempt.stallsLeft <= 0) return attempt.end(stalledTooOften(attempt));
    const mustOpen = extras?.heavy || extras?.key_id || definition.seal;
    const journal = mustOpen ? await open(loop, attempt) : undefined;
    if (!mustOpen && extras?.meta) attempt.meta = readMeta(extras.meta);
    const plain = !attempt.claim.tagged && !mustOpen;
    const validation = validate(definition.input, plain ? attempt.payload : loop.engine.codec.decode(attempt.payload));
    const input = validation instanceof Promise ? await validation : validation;
    inputIsValid = true;
    if (mustOpen || validation instanceof Promise || definition.lease) {
      attempt.pauseTimeout();
      for (let wait = owner.waitBeforeHandler(attempt); wait; wait = owner.waitBeforeHandler(attempt)) await wait;
      owner.restartTimeout(attempt);
    }
    if (definition.transactional) {
      // The wait for a connection is not part of the run.
      attempt.pauseTimeout();
      return attempt.end(await runInTransaction(loop, attempt, (tx) => callInTransaction(loop, attempt, input, tx)));
    }
    if (!mayStart(loop, attempt)) return attempt.end(attempt.interruption ?? RELEASE);
    // A parked handler is still awaited by the earlier call of this function that started it. That call records the
    // outcome, on the attempt that `finishSteps` gives it, so this one has nothing more to do.
    if (journal?.resume()) return;
    const job = new JobContext(loop, attempt, journal);
    let result: unknown;
    try {
      result = await withContext(job, handlerOf(loop, attempt, job), input, attempt);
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
    if (!inputIsValid && hasCode(thrown, "missing_key")) {
      return attempt.end(postponeForMissingKey(loop, attempt, thrown));
    }
    const outcome = attempt.interruption ?? failure(attempt, thrown, inputIsValid);
    attempt.end(outcome instanceof Promise ? await outcome : outcome);
  }
}

/** Loads what the claim left out, and opens what is sealed. */
async function open(loop: LoopContext, attempt: Attempt): Promise<StoredJournal | undefined> {
  const { engine } = loop;
  const { id, task, claim: { queue }, definition: { seal }, extras } = attempt;
  // This may have to wait out an outage, which is not part of the run.
  attempt.pauseTimeout();
  if (extras?.heavy) {
    const loaded = await persist(engine, attempt, () => loop.jobStatements.load(attempt));
    if (extras.heavy === "row") attempt.row = loaded as JobRow;
    attempt.payload = loaded.payload;
  }
  const job = { id, queue, task, key_id: extras?.key_id ?? null, payload: attempt.payload };
  const envelope = await Envelope.of(engine.keyring, job, seal);
  attempt.payload = await envelope.open(attempt.payload, "payload");
  if (extras?.meta) attempt.meta = await envelope.openMeta(extras.meta);
  const journal = attempt.row?.steps ? await openJournal(loop, attempt, envelope) : undefined;
  // Set last: the error for a broken seal says nothing secret, and should be readable without a key.
  attempt.envelope = envelope;
  attempt.owner.restartTimeout(attempt);
  return journal;
}

/** The last check before the handler is called. */
function mayStart(loop: LoopContext, attempt: Attempt): boolean {
  if (attempt.outcome || attempt.interruption || attempt.hasExpired) return false;
  if (attempt.owner.missedStart(attempt)) {
    attempt.batch?.handBack();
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

async function callInTransaction(loop: LoopContext, attempt: Attempt, input: unknown, tx: Tx): Promise<Outcome> {
  attempt.owner.restartTimeout(attempt);
  if (!mayStart(loop, attempt)) return attempt.interruption ?? RELEASE;
  const context = new JobContext(loop, attempt, undefined, tx);
  // A handler that hangs must not hold its connection and its locks past the end of the attempt.
  const result = await Promise.race([
    withContext(context, handlerOf(loop, attempt, context), input, attempt),
    attempt.ended(),
  ]);
  return attempt.outcome ?? interruptionOf(attempt) ?? await completion(loop, attempt, result);
}

/** `inputIsValid` says that the payload had been opened and validated. A promise only for an encrypted job. */
function failure(attempt: Attempt, thrown: unknown, inputIsValid: boolean): Outcome | Promise<Outcome> {
  const cause = isInstance(thrown, Unstorable) ? thrown.cause : thrown;
  const badInput = !inputIsValid && isBadInput(cause);
  const final = badInput || isInstance(thrown, Unstorable) || isInstance(thrown, PermanentError) ||
    hasCode(cause, "invalid_step");
  // A process of another deploy may have the schema, or the custom type, that this payload was made for.
  const bad_input = badInput && hasCode(cause, "invalid_input", "invalid_payload");
  const outcomeWith = (error: string): Outcome => (
    { kind: "fail", error, cause, final: final || undefined, bad_input: bad_input || undefined }
  );
  const error = attempt.envelope.sealError(cause);
  return typeof error === "string" ? outcomeWith(error) : error.then(outcomeWith);
}

function postponeForMissingKey({ engine }: LoopContext, { id, definition }: Attempt, { message }: DueqError): Outcome {
  engine.logger.warn(`${definition.label}: job ${id} waits for a worker that can open its children. ${message}`);
  return { kind: "postpone", until: MISSING_KEY_DELAY_MS, children: [] };
}

function stalledTooOften({ stalls }: Attempt): Outcome {
  const message = `The job lost its lease ${stalls} times, which is its max_stalls. It may be killing its ` +
    "process. If it computes for longer than the lease without yielding, set its task's lease option.";
  return { ...withError("fail", new DueqError("stalled", message)), final: true, unstarted: true };
}
