// Sleeps, children and receives: finding those that have ended, and saying what a job must wait for.
import { messageOf } from "../../base/errors.ts";
import { validate } from "../../base/schema.ts";
import { describeValue } from "../../base/text.ts";
import type { Codec } from "../../codec/codec.ts";
import type { Operation } from "../../jobs/history.ts";
import type { Journal, NewEntry, SentValue, Suspension } from "./journal.ts";
import type { Request } from "./request.ts";
import { storeError } from "./stored-error.ts";

/** With more children than this in one Promise.all, resuming the parent for each would cost more than it gains. */
const MAX_SINGLE_CHILDREN = 16;

/** A wait that is over, and has no entry to say so yet. */
export interface Ending {
  request: Request;
  at: number;
  /** What a receive would take. */
  value?: SentValue;
}

/** When a sleep or a child ended, or a step's next try fell due, if the journal knows that it has. */
export function endTimeOf(journal: Journal, { kind, job, until }: Operation): number | undefined {
  if (kind === "call") return job === undefined ? undefined : journal.endOf(job)?.at;
  return until !== undefined && until <= journal.now ? until : undefined;
}

/** In the order in which they came about. */
export function findEndings(journal: Journal, waits: Request[]): Ending[] {
  const endings: Ending[] = [];
  const topics = new Set<string>();
  // A receive behind an async function may have lost a race unnoticed, so the one that was awaited last goes first.
  for (const request of waits.toSorted((a, b) => b.subscribedAt - a.subscribedAt)) {
    const operation = request.operation!;
    const { topic, until = Infinity } = operation;
    const value = request.receive && request.promise.awaited ? journal.nextValue(topic!) : undefined;
    if (value && value.at <= until) {
      if (!topics.has(topic!)) endings.push({ request, at: value.at, value });
      topics.add(topic!);
    } else if (request.promise.awaited || !(request.receive || request.retry)) {
      // A receive or a step that has lost a race neither times out nor is tried again.
      const at = endTimeOf(journal, operation);
      if (at !== undefined) endings.push({ request, at });
    }
  }
  return endings.sort((a, b) => a.at - b.at || (a.value?.position ?? -1) - (b.value?.position ?? -1));
}

/** The entry for a sleep that is over, a child that has ended, or a receive that has timed out. */
export async function endEntry(
  codec: Codec,
  journal: Journal,
  { kind, name, job }: Operation,
  order?: number,
): Promise<NewEntry> {
  const end = kind === "call" ? journal.endOf(job!) : undefined;
  const error = end?.failure && storeError(codec, await end.failure());
  return { json: JSON.stringify({ ended: name, order, error, in_child: end?.hasResult || undefined }) };
}

/** The entry that takes a value, or that passes it over because it does not fit the receive's schema. */
export async function receiveEntry(
  codec: Codec,
  journal: Journal,
  { name, receive }: Request,
  { position, value }: SentValue,
): Promise<NewEntry & { taken: boolean }> {
  let output: unknown;
  try {
    output = await validate(receive!.input, codec.decode(value));
  } catch (error) {
    const reason = `A sent value was passed over. ${messageOf(error)}`;
    journal.warn(`the receive ${describeValue(name)}: ${reason}`);
    return { json: JSON.stringify({ skipped: position, name, reason }), taken: false };
  }
  const entry: Record<string, unknown> = { ended: name, sent: position };
  try {
    // A schema may fill in the time, or be changed by a deploy.
    if (receive!.input) entry.value = JSON.parse(codec.encode(output, "value"));
  } catch {
    // Its output is no data, so each run puts the value through the schema again.
  }
  return { json: JSON.stringify(entry), taken: true };
}

/** `waits` are those that the handler still awaits, and `moves` counts the outcomes that have moved it on. */
export function suspensionFor(journal: Journal, waits: Request[], advances: number): Suspension {
  const calls = waits.filter(({ kind }) => kind === "call");
  const join = new Set(widestJoin(calls));
  const awaited = new Set(waits.map(({ operation }) => operation));
  const until = waits.reduce((earliest, { operation }) => Math.min(earliest, operation!.until ?? Infinity), Infinity);
  const idOf = ({ operation }: Request): number => operation!.job!;
  return {
    until: until === Infinity ? undefined : until,
    children: calls.filter((call) => !join.has(call)).map(idOf),
    join: [...join].map(idOf),
    receives: waits.some(({ receive }) => receive),
    abandoned: [...journal.history.open].filter((operation) => !awaited.has(operation)),
    uncertain: !isCertain(waits, advances),
  };
}

/**
 * A handler that has subscribed to a wait since it last moved on is waiting for it. If not, it is either in a join whose
 * other members are pending, or has won a race against them and is doing something of its own. It may also be doing that
 * in a promise that it has put in one race or join with the wait.
 */
export function isCertain(waits: Request[], advances: number): boolean {
  return waits.some(({ subscribedAt, promise }) => subscribedAt === advances && !promise.besideUnwatched);
}

/** The largest group of calls that are directly in one Promise.all, if it is large. */
function widestJoin(calls: Request[]): Request[] {
  const groups = new Map<object, Request[]>();
  for (const call of calls) {
    const { join } = call.promise;
    if (join && !groups.get(join)?.push(call)) groups.set(join, [call]);
  }
  const widest = [...groups.values()].reduce((a, b) => b.length > a.length ? b : a, []);
  return widest.length > MAX_SINGLE_CHILDREN ? widest : [];
}
