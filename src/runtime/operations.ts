// Turns outcomes into the operations that record them.
import { arrayOf } from "../store/rows.ts";
import { operation, resultsById } from "../store/wire.ts";
import type { Attempt, Outcome } from "./attempt.ts";

/** The operation that records `outcome`, the first attempt's. Only completions and releases take several attempts. */
export function operationOf(attempts: Attempt[], outcome: Outcome, notify: boolean): string {
  const { id, number, claim: { queue, token, worker }, definition: { settings, limits } } = attempts[0]!;
  const ids = `{${attempts.map(({ id }) => id)}}`;
  const mayBeRecorded = attempts.some(({ answerLost }) => answerLost);
  const attempt = "unstarted" in outcome && outcome.unstarted ? number - 1 : number;
  const resent = mayBeRecorded ? { worker, attempt } : undefined;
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
        resent,
        notify: notify && limits ? true : undefined,
      } as const;
      return operation(fields, resultsById(results));
    }
    case "fail": {
      const { error, final, bad_input, unstarted } = outcome;
      return operation({ kind: "fail", queue, token, id, defaults: settings, final, bad_input, unstarted, resent }, {
        error,
      });
    }
    case "stall":
      return operation({ kind: "stall", queue, token, id, defaults: settings, resent }, { error: outcome.error });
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
