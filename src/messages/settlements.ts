import { applyOperations } from "../store/queries/worker.ts";
import type { ClaimedRow } from "../store/queries/attempts.ts";
import { SharedStatements } from "../store/shared-statements.ts";
import type { Store } from "../store/store.ts";
import { type Answer, operation, resultsById } from "../store/wire.ts";

/** An acknowledgement with the JSON of its result, or the JSON of any other operation. */
export type Settlement = (ClaimedRow & { result: string | undefined }) | string;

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
    return [...group.values()].map(({ id }) => lost.has(Number(id)) ? [Number(id)] : []);
  });
}

type Acknowledgements = Map<ClaimedRow["id"], Exclude<Settlement, string>>;

/** It keeps the order, so of two calls for one message the first wins. */
function grouped(settlements: Settlement[]): (Acknowledgements | string)[] {
  const groups: (Acknowledgements | string)[] = [];
  let token: number | undefined;
  for (const settlement of settlements) {
    const last = groups.at(-1);
    if (typeof settlement === "string") groups.push(settlement);
    else if (typeof last === "object" && settlement.token === token && !last.has(settlement.id)) {
      last.set(settlement.id, settlement);
    } else {
      groups.push(new Map([[settlement.id, settlement]]));
      token = settlement.token;
    }
  }
  return groups;
}

function operationOf(group: Acknowledgements | string): string {
  if (typeof group === "string") return group;
  const acknowledgements = [...group.values()];
  const { queue, token } = acknowledgements[0]!;
  const results = acknowledgements.flatMap(({ id, result }): [typeof id, string][] => result ? [[id, result]] : []);
  const ids = `{${[...group.keys()]}}`;
  return operation({ kind: "complete", queue, token, ids, keep: undefined }, resultsById(results));
}
