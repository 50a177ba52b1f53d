import { applyOperations } from "../store/queries/worker.ts";
import type { ClaimedRow } from "../store/queries/attempts.ts";
import { arrayOf } from "../store/rows.ts";
import { SharedStatements } from "../store/shared-statements.ts";
import type { Store } from "../store/store.ts";
import { type Answer, operation, resultsById } from "../store/wire.ts";

/** `result` is JSON text. */
type Acknowledgement = ClaimedRow & { result: string | undefined };

/** Text is the JSON of any other operation. One delivery has at most one under way. */
export type Settlement = Acknowledgement | string;

export type Settlements = SharedStatements<Settlement, Answer>;

/** Lets the messages that are settled at about the same time share a statement. */
export function sharedSettlements(store: Store): Settlements {
  return new SharedStatements({
    send: (settlements) => settle(store, settlements),
    sizeOf: (settlement) => (typeof settlement === "string" ? settlement : settlement.result)?.length ?? 0,
  });
}

/** Gives the answer that each would get alone. Neighbouring acknowledgements of one claim share an operation. */
export async function settle(store: Store, settlements: Settlement[], tx?: object): Promise<Answer[]> {
  const groups = grouped(settlements);
  const answers = await applyOperations(store, groups.map(operationOf), tx);
  return groups.flatMap((group, index) => {
    const answer = answers[index] ?? null;
    if (typeof group === "string") return [answer];
    const lost = new Set(answer as number[]);
    return group.map(({ id }) => lost.has(Number(id)) ? [Number(id)] : []);
  });
}

function grouped(settlements: Settlement[]): (Acknowledgement[] | string)[] {
  const groups: (Acknowledgement[] | string)[] = [];
  for (const settlement of settlements) {
    const last = groups.at(-1);
    if (typeof settlement === "string") groups.push(settlement);
    else if (Array.isArray(last) && last[0]!.token === settlement.token) last.push(settlement);
    else groups.push([settlement]);
  }
  return groups;
}

function operationOf(group: Acknowledgement[] | string): string {
  if (typeof group === "string") return group;
  const { queue, token } = group[0]!;
  const results = group.flatMap(({ id, result }): [typeof id, string][] => result ? [[id, result]] : []);
  const ids = arrayOf(group.map(({ id }) => id));
  return operation({ kind: "complete", queue, token, ids, keep: undefined }, resultsById(results));
}
