// A job's steps, sleeps, children and receives as people see them.
import { isRecord } from "../base/rules.ts";
import type { Part } from "../sealing/envelope.ts";
import type { EntryRow } from "../store/queries/entries.ts";
import type { JobRow } from "../store/rows.ts";
import { type Entry, History, type Operation, type PlacedEntry } from "./history.ts";
import type { SentContent } from "./send.ts";

/** A step that has stored its result, a sleep, or a child. `JobInfo.timeline` says more of each. */
export type StepInfo =
  | {
    /** A step that has stored its result. */
    kind: "step";
    /** The name that the handler gave it. */
    name: string;
    /** Its result. */
    value: unknown;
  }
  | {
    /** A sleep, whether or not it has ended. */
    kind: "sleep";
    /** The name that the handler gave it. */
    name: string;
    /** When it ends. */
    until: Date;
  }
  | {
    /** A child, whether or not it has ended. */
    kind: "call";
    /** The name that the handler gave it. */
    name: string;
    /** The child's id. */
    id: string;
  }
  | {
    /** An entry that cannot be read without the job's key. */
    kind: "encrypted";
  };

/** One `step`, `sleep`, `call`, `start` or `receive` of a job. */
export interface TimelineEntry {
  /** "encrypted" stands for all that is hidden, where the job is encrypted and its key is not at hand. */
  kind: "step" | "sleep" | "call" | "start" | "receive" | "encrypted";
  /** The name that the handler gave it. */
  name: string;
  /**
   * "waiting" is what the job waits for now. "abandoned" is what it no longer waits for, such as the loser of a race.
   * "timed_out" is a receive that gave null.
   */
  state: "waiting" | "completed" | "failed" | "timed_out" | "abandoned";
  /** For a step, when its latest try began. Null for what 0.1.0 stored. */
  started_at: Date | null;
  /** For a step, how long its latest try took. For the others, until the handler was given the outcome. Null until then. */
  duration_ms: number | null;
  /** Each try of a step that threw, a child's failure, or each value that a receive passed over. The latest 20. */
  failures: { at: Date; name: string; message: string }[];
  /** The result of a step, or the value that a receive took. */
  value?: unknown;
  /** The job that a call or a start made. */
  id?: string;
  /** What a receive listens on. */
  topic?: string;
  /** When a sleep ends, a receive times out, or a step is tried again. */
  until?: Date;
}

/** Values that have been sent to a job on one topic, and that no receive has taken. */
export interface UnreceivedValues {
  /** The topic that they were sent on. */
  topic: string;
  /** How many there are. */
  count: number;
}

/** Gives undefined for what cannot be opened. */
export type Opener = (stored: unknown, part: Part) => Promise<unknown>;

const MAX_FAILURES = 20;
const ENCRYPTED: TimelineEntry = {
  kind: "encrypted",
  name: "",
  state: "completed",
  started_at: null,
  duration_ms: null,
  failures: [],
};

/** Never throws. */
export async function describeSteps(
  row: JobRow,
  rows: EntryRow[],
  open: Opener,
  decode: (json: unknown) => unknown,
): Promise<{ steps: StepInfo[]; timeline: TimelineEntry[]; unreceived: UnreceivedValues[] }> {
  const inRow = (Array.isArray(row.steps) ? row.steps : []).map((stored, position) => ({ stored, position }));
  const inTable = rows.filter(({ kind }) => kind === "step").map(({ content, ...fields }) => ({
    stored: parse(content),
    ...fields,
  }));
  const entries = await Promise.all(
    [...inRow, ...inTable].map(async ({ stored, ...fields }) => ({
      ...fields,
      entry: await open(stored, `step ${fields.position}`),
    })),
  );
  const history = new History();
  const hidden = entries.filter((placed) => !tryToApply(history, placed));
  const sent = new Map<number, unknown>();
  const unreceived = new Map<string, number>();
  for (const { kind, position, content } of rows) {
    if (kind !== "sent") continue;
    const { topic, value } = Object(await open(parse(content), "sent")) as Partial<SentContent>;
    if (history.usedValues.has(position)) sent.set(position, value);
    else if (typeof topic === "string") unreceived.set(topic, (unreceived.get(topic) ?? 0) + 1);
  }
  const abandoned = new Set(row.waiting?.abandoned);
  const timeline = history.operations.map((operation) => {
    const over = row.finished_at !== null || abandoned.has(operation.job ? -operation.job : operation.position);
    return timelineEntry(operation, over, (json) => decode(json ?? sent.get(operation.outcome!.sent!) ?? null));
  });
  return {
    unreceived: [...unreceived].map(([topic, count]) => ({ topic, count })),
    steps: [...timeline.flatMap(stepInfo), ...hidden.map((): StepInfo => ({ kind: "encrypted" }))],
    timeline: hidden.length > 0 ? [...timeline, { ...ENCRYPTED, failures: [] }] : timeline,
  };
}

function timelineEntry(operation: Operation, abandoned: boolean, decode: (json: unknown) => unknown): TimelineEntry {
  const { kind, name, outcome, started_at, ended_at, until, topic, job } = operation;
  const hasValue = outcome && !outcome.error && (kind === "step" || outcome.sent !== undefined);
  return {
    kind,
    name,
    state: stateOf(operation, abandoned),
    started_at: started_at === undefined ? null : new Date(started_at),
    duration_ms: started_at === undefined || ended_at === undefined ? null : Math.round(ended_at - started_at),
    failures: operation.failures.slice(-MAX_FAILURES).map(({ at, name, message }) => ({
      at: new Date(at),
      name,
      message,
    })),
    ...(hasValue && { value: decode(outcome.value) }),
    ...(job && { id: `${Math.abs(job)}` }),
    ...(topic !== undefined && { topic }),
    ...(until !== undefined && { until: new Date(until) }),
  };
}

function stateOf({ kind, outcome }: Operation, abandoned: boolean): TimelineEntry["state"] {
  if (!outcome) return abandoned ? "abandoned" : "waiting";
  if (outcome.error) return "failed";
  return kind === "receive" && outcome.sent === undefined ? "timed_out" : "completed";
}

function stepInfo({ kind, name, state, value, until, id }: TimelineEntry): StepInfo[] {
  if (kind === "sleep") return [{ kind, name, until: until! }];
  if (kind === "call" && id) return [{ kind, name, id }];
  return kind === "step" && state === "completed" ? [{ kind, name, value }] : [];
}

/** Whoever can write the tables may have stored something else. */
function tryToApply(history: History, placed: Omit<PlacedEntry, "entry"> & { entry: unknown }): boolean {
  if (!isRecord(placed.entry)) return false;
  try {
    history.apply({ ...placed, entry: placed.entry as Entry });
    return true;
  } catch {
    return false;
  }
}

function parse(content: string): unknown {
  try {
    return JSON.parse(content);
  } catch {
    return undefined;
  }
}
