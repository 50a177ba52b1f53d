import { hasCode, messageOf } from "../../base/errors.ts";
import { delay } from "../../platform/timers.ts";
import { never } from "../../tasks/steps/journal.ts";
import { type Attempt, RELEASE } from "../attempt.ts";
import type { Engine } from "../engine.ts";

const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;

/**
 * Repeats an attempt's own statement through an outage, a full disk or a read-only spell, none of which is the handler's
 * failure. An answer of null means that the job is no longer the attempt's. Then, as after any end of the attempt, the
 * promise never settles.
 */
export async function persist<T>(
  { logger }: Engine,
  attempt: Attempt,
  statement: () => Promise<T | null> | T,
): Promise<T> {
  for (let pauseMs = FIRST_PAUSE_MS; !attempt.outcome; pauseMs = Math.min(pauseMs * 2, LONGEST_PAUSE_MS)) {
    try {
      const answer = await statement();
      if (answer === null) attempt.lose();
      else if (!attempt.outcome) return answer;
    } catch (error) {
      if (hasCode(error, "schema_too_new")) {
        // Waiting cannot help, so the job is left to a worker of the newer release.
        attempt.end(RELEASE, error);
        break;
      }
      if (!hasCode(error, "database_unreachable", "database_timeout", "database_error", "closed")) throw error;
      const message = `${attempt.definition.label}: job ${attempt.id} waits for the database. ${messageOf(error)}`;
      if (pauseMs === FIRST_PAUSE_MS) logger.warn(message);
      await delay(pauseMs);
    }
  }
  return never();
}
