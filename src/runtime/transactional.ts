// Runs a transactional task, whose completion is recorded in its handler's own transaction.
import { isInstance, messageOf } from "../base/errors.ts";
import { defaultMs } from "../base/job-options.ts";
import type { Tx } from "../db/database.ts";
import { NOT_PREPARED, sqlState } from "../db/errors.ts";
import { transaction } from "../db/transactions.ts";
import { delay } from "../platform/timers.ts";
import { type Answer, completeInTransaction } from "../store/queries/worker.ts";
import { type Attempt, LOST, type Outcome, RELEASE } from "./attempt.ts";
import type { LoopContext } from "./loop-context.ts";

/** A job whose transaction cannot begin keeps its slot this long, or it would be claimed again and again at once. */
const BEGIN_RETRY_DELAY_MS = 500;
/** A serialization failure, a deadlock, a lock timeout, and a prepared statement that the session no longer has. */
const CONFLICTS = ["40001", "40P01", "55P03", NOT_PREPARED];
/** A job whose completion or commit meets a conflict runs again at no cost this often. After that its handler may be the cause. */
const MAX_FREE_CONFLICTS = 100;
/** The longest that the SQL function `lock_completions` waits. */
const MAX_TURN_WAIT_MS = 1000;
const MAX_REMEMBERED_JOBS = 1000;
const DEFAULT_KEEP_MS = defaultMs("keep");

/** How often each job's completion has met a conflict in a loop. */
const conflictCounts = new WeakMap<LoopContext, Map<number, number>>();

/** Ends a transaction without it counting as the handler's failure. */
class Rollback {
  readonly outcome: Outcome;

  constructor(outcome: Outcome) {
    this.outcome = outcome;
  }
}

/** `callHandler` gives the handler's outcome. The transaction commits only if that is a completion. */
export async function runInTransaction(
  loop: LoopContext,
  attempt: Attempt,
  callHandler: (tx: Tx) => Promise<Outcome>,
): Promise<Outcome> {
  let begun = false;
  try {
    return await transaction(await loop.engine.store.open(), async (tx) => {
      begun = true;
      const outcome = await callHandler(tx);
      if (outcome.kind !== "complete" || attempt.outcome) throw new Rollback(outcome);
      attempt.committing = true;
      await recordCompletion(loop, attempt, outcome.result, tx);
      return { kind: "committed", result: outcome.result };
    }, attempt.awaited());
  } catch (thrown) {
    if (isInstance(thrown, Rollback)) return thrown.outcome;
    const isConflict = attempt.committing && CONFLICTS.includes(sqlState(thrown)!);
    if (isConflict && countConflict(loop, attempt.id) <= MAX_FREE_CONFLICTS) return RELEASE;
    if (begun) throw thrown;
    loop.engine.logger.warn(`${attempt.label}: its transaction could not begin. ${messageOf(thrown)}`);
    await delay(BEGIN_RETRY_DELAY_MS, attempt.signal);
    // The handler never ran, so the job is not charged a retry.
    return RELEASE;
  }
}

async function recordCompletion(
  loop: LoopContext,
  attempt: Attempt,
  result: string | undefined,
  tx: Tx,
): Promise<void> {
  const { engine: { store, signals }, settings, registration, runCounter } = loop;
  // The commit has a timeout of its own, and the wait for other jobs' commits is not part of that.
  attempt.owner.restartTimeout(attempt);
  attempt.extendTimeout(MAX_TURN_WAIT_MS);
  const completion = {
    ...attempt.claimedRow,
    result,
    keepMs: attempt.definition.settings.keep ?? DEFAULT_KEEP_MS,
    // A freed slot may be what another worker waits for.
    notify: signals.notify && attempt.isLimited,
    idleMs: Math.max(settings.lease, registration.taskLeaseMs),
  };
  const send = async (operations: string[]): Promise<{ answers: Answer[] }> => {
    const answers = await completeInTransaction(store, tx, completion, operations);
    if (!answers) throw new Rollback(LOST);
    return { answers };
  };
  // The next claim measures the job's wait, unless its row is gone by then.
  await (completion.keepMs === 0 ? runCounter.measuringWaits([], send, attempt) : send([]));
}

function countConflict(loop: LoopContext, id: number): number {
  const counts = conflictCounts.get(loop) ?? new Map<number, number>();
  const count = (counts.get(id) ?? 0) + 1;
  if (counts.size >= MAX_REMEMBERED_JOBS) counts.clear();
  conflictCounts.set(loop, counts.set(id, count));
  return count;
}
