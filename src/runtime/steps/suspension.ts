// How a suspension is put to the database, and how one that came too soon is taken back.
import { messageOf } from "../../base/errors.ts";
import { delay } from "../../platform/timers.ts";
import { undoSuspension } from "../../store/queries/entries.ts";
import { arrayOf, type Waiting } from "../../store/rows.ts";
import type { Suspension } from "../../tasks/steps/journal.ts";
import type { Attempt, Outcome } from "../attempt.ts";
import type { Engine } from "../engine.ts";

/** The timeline names this many of the latest abandoned operations. */
const MAX_ABANDONED = 200;
const UNDO_TRIES = 10;

/** `unfinished` holds all of the job's unfinished children, and `sentCount` is how many sent values its run has read. */
export function postponement(
  { claim }: Attempt,
  { until, children, join, receives, abandoned }: Suspension,
  unfinished: Set<number>,
  sentCount: number,
): Outcome {
  const awaited = new Set([...join, ...children]);
  const waiting: Waiting = { token: claim.token };
  if (receives) waiting.sent_count = sentCount;
  // Calls can share a position, so a call is named by its child's id, made negative to tell it from a position.
  if (abandoned.length > 0) {
    waiting.abandoned = abandoned.slice(-MAX_ABANDONED).map(({ position, job }) => job ? -job : position);
  }
  if (join.length > 0) {
    waiting.join = true;
    waiting.also = arrayOf(children);
    waiting.ignore = arrayOf([...unfinished].filter((id) => !awaited.has(id)));
  }
  const instant = until === undefined ? undefined : new Date(until).toISOString();
  return { kind: "postpone", until: instant, children: [...awaited], waiting };
}

/** Makes the job that `attempt` suspended ready again. It never rejects. */
export async function resumeEarly(
  { store, signals, logger }: Engine,
  attempt: Attempt,
  patienceMs: number,
): Promise<void> {
  try {
    for (let tries = 0; tries < UNDO_TRIES; tries++) {
      if (await undoSuspension(store, attempt.claimedRow, patienceMs)) {
        return signals.emit("ready", attempt.claim.queue);
      }
      await delay(10 * 2 ** tries);
    }
  } catch (error) {
    const message =
      `${attempt.definition.label}: job ${attempt.id} was suspended during I/O outside a step, and stays ` +
      `so until its wait ends or it is retried. ${messageOf(error)}`;
    logger.warn(message);
  }
}
