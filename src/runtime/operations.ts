// Turns outcomes into the operations that record them.
import { arrayOf } from "../store/rows.ts";
import { objectById, operation, resultsById, stampedList } from "../store/wire.ts";
import type { Attempt } from "./attempt.ts";

/** Equal for attempts of one claim and task whose outcomes can share an operation. Undefined for one that cannot. */
export function sharedKindOf({ outcome, answerLost, letter }: Attempt): string | undefined {
  if (outcome!.kind === "complete" || outcome!.kind === "release") return outcome!.kind;
  if (outcome!.kind !== "fail" || outcome!.bad_input || outcome!.unstarted || answerLost || letter) return undefined;
  return outcome!.final ? "final failure" : "failure";
}

/**
 * The operation that records the outcomes of attempts, which if several have the same `sharedKindOf`. `detail` says
 * that listeners want the rows of jobs that fail.
 */
export function operationOf(attempts: Attempt[], notify: boolean, detail: boolean): string {
  const outcome = attempts[0]!.outcome!;
  const { id, number, claim: { queue, token, worker }, definition, isLimited, letter } = attempts[0]!;
  const { settings, dead_letter, on_failure } = definition;
  const deadLetter = letter ?? (dead_letter && "true");
  // A freed slot may be what another worker waits for.
  const wakes = notify && isLimited || undefined;
  const ids = `{${attempts.map(({ id }) => id)}}`;
  const mayBeRecorded = attempts.some(({ answerLost }) => answerLost);
  const attempt = "unstarted" in outcome && outcome.unstarted ? number - 1 : number;
  const resent = mayBeRecorded ? { worker, attempt } : undefined;
  switch (outcome.kind) {
    case "complete": {
      const results: [number, string][] = [];
      for (const { id, outcome: own } of attempts) {
        if (own?.kind === "complete" && own.result) results.push([id, own.result]);
      }
      const fields = { kind: "complete", queue, token, ids, keep: settings.keep, resent, notify: wakes } as const;
      return operation(fields, resultsById(results));
    }
    case "fail": {
      const { error, final, bad_input, unstarted } = outcome;
      if (sharedKindOf(attempts[0]!)) {
        const fields = { queue, token, ids, defaults: settings, retries: number - 1, final, notify: wakes } as const;
        return operation({ kind: "fail_many", ...fields, detail: detail || !!on_failure || undefined }, {
          errors: objectById(attempts.map(stampedError)),
          dead_letter: deadLetter,
        });
      }
      const fields = {
        queue,
        token,
        id,
        defaults: settings,
        final,
        bad_input,
        unstarted,
        resent,
        notify: wakes,
      } as const;
      return operation({ kind: "fail", ...fields }, { error, dead_letter: deadLetter });
    }
    case "stall":
      return operation({ kind: "stall", queue, token, id, defaults: settings, resent, notify: wakes }, {
        error: outcome.error,
        dead_letter: deadLetter,
      });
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
      const unstarted = attempts.filter(({ isRateLimited, began, batch }) =>
        isRateLimited && (batch ? batch.wasUnused : !began)
      );
      return operation({ kind: "release", queue, token, ids, unstarted: arrayOf(unstarted.map(({ id }) => id)) });
    }
  }
}

function stampedError({ id, number, claim, outcome }: Attempt): [id: number, json: string] {
  return [id, stampedList((outcome as { error: string }).error, `"attempt":${number},"worker":"${claim.worker}"`)];
}
