import type { JobRow, State, StoredError } from "../store/rows.ts";
import type { Failure } from "../base/failure.ts";
import { isRecord } from "../base/rules.ts";
import { type Seal, sealOf } from "../sealing/crypto.ts";
import { Envelope, type Part } from "../sealing/envelope.ts";
import type { Core } from "./core.ts";

export interface JobInfo {
  id: string;
  queue: string;
  /** Null for a plain message. */
  task: string | null;
  topic: string | null;
  state: State;
  /** Undefined when it is encrypted and this process lacks the key; likewise result, progress and steps' values. */
  payload: unknown;
  priority: number;
  /** Runs begun, not counting those that were handed back or suspended. */
  attempt: number;
  stalls: number;
  enqueued_at: Date;
  schedule_at: Date | null;
  expected_at: Date | null;
  /** When the latest run was claimed. */
  started_at: Date | null;
  finished_at: Date | null;
  result: unknown;
  progress: unknown;
  /** The latest 20, oldest first. */
  errors: ({ attempt: number; at: Date } & Failure)[];
  key: string | null;
  sealed: Seal | null;
  parent_id: string | null;
  steps: StepInfo[];
}

export type StepInfo =
  | { kind: "step"; name: string; value: unknown }
  | { kind: "sleep"; name: string; until: Date }
  | { kind: "call"; name: string; id: string }
  | { kind: "encrypted" };

/** An entry of the `steps` column, once opened. */
export type StoredStep =
  | { step: string; value: unknown }
  | { sleep: string; until: string }
  | { calls: [name: string, id: number][] };

const HIDDEN: Failure = { name: "Error", message: "The error is encrypted." };

/**
 * Never throws: what cannot be opened is left out, and what cannot be decoded is given as it is stored.
 * Without `decrypt`, encrypted content stays hidden although the key may be at hand.
 */
export async function jobInfo({ codec, keyring }: Core, row: JobRow, decrypt = true): Promise<JobInfo> {
  const envelope = decrypt || !row.key_id ? await Envelope.of(keyring, row).catch(() => undefined) : undefined;
  const open = async (stored: unknown, part: Part): Promise<unknown> => {
    if (envelope) return await envelope.open(stored, part).catch(() => undefined);
    return sealOf(stored) === "sign" ? (stored as { value: unknown }).value : undefined;
  };
  const decode = (json: unknown): unknown => {
    try {
      return codec.decode(json);
    } catch {
      return json;
    }
  };
  const error = async (stored: StoredError): Promise<JobInfo["errors"][number]> => ({
    ...("sealed" in stored ? await open(stored.sealed, "error") as Failure ?? HIDDEN : stored),
    attempt: stored.attempt,
    at: new Date(stored.at),
  });
  const steps = await Promise.all(listOf(row.steps).map((stored, position) => open(stored, `step ${position}`)));
  return {
    id: `${row.id}`,
    queue: row.queue,
    task: row.task,
    topic: row.topic,
    state: row.state,
    payload: decode(await open(row.payload, "payload")),
    priority: row.priority,
    attempt: row.attempt,
    stalls: row.stalls,
    enqueued_at: new Date(row.enqueued_at),
    schedule_at: dateOf(row.schedule_at),
    expected_at: dateOf(row.expected_at),
    started_at: dateOf(row.started_at),
    finished_at: dateOf(row.finished_at),
    result: decode(await open(row.result, "result")),
    progress: decode(await open(row.progress, "progress")),
    errors: await Promise.all(listOf(row.errors).filter(isRecord).map(error)),
    // A sealed job's key is stored as a digest, which would only mislead.
    key: !row.key_id && row.key || null,
    sealed: row.key_id ? sealOf(row.payload) ?? "encrypt" : null,
    parent_id: row.parent_id === null ? null : `${row.parent_id}`,
    steps: steps.flatMap((step) => isRecord(step) ? stepInfo(step as StoredStep, decode) : { kind: "encrypted" }),
  };
}

/** In the session's zone, an early or late instant can have an offset with seconds, a year BC, or one of five digits. */
export function dateOf(stored: string | null): Date | null {
  if (stored === null) return null;
  const [, year, rest, sign, offset, bc] = /^(\d+)(-.+T.+)([+-])([\d:]+)( BC)?$/.exec(stored) ?? [];
  if (offset === undefined) return new Date(stored);
  const [hours, minutes = 0, seconds = 0] = offset.split(":").map(Number);
  const local = Date.parse(`+${`${bc ? 1 - Number(year) : year}`.padStart(6, "0")}${rest}Z`);
  return new Date(local - Number(`${sign}1000`) * (hours! * 3600 + minutes * 60 + seconds));
}

/** Whoever can write the table may have stored something else. */
function listOf<T>(stored: T[] | null): T[] {
  return Array.isArray(stored) ? stored : [];
}

function stepInfo(step: StoredStep, decode: (json: unknown) => unknown): StepInfo[] {
  if ("calls" in step) return step.calls.map(([name, id]) => ({ kind: "call", name, id: `${id}` }));
  if ("sleep" in step) return [{ kind: "sleep", name: step.sleep, until: new Date(step.until) }];
  return [{ kind: "step", name: step.step, value: decode(step.value) }];
}
