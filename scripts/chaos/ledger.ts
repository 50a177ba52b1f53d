// What happened, as the processes themselves saw it. It is a plain file, so it owes nothing to dueq or its database.
import { openSync, readFileSync, writeSync } from "node:fs";

/** One run of a handler or of a step. `work` names the job, or the job and the step. */
export interface Run {
  id: string;
  actor: string;
  task: string;
  work: string;
  key: string;
  job: string;
  attempt: number;
  time: number;
  /** Positions in the ledger. A run that was cut off has no end. */
  start: number;
  end: number | undefined;
}

/** Jobs whose enqueue resolved. */
export interface Acknowledgement {
  actor: string;
  task: string;
  key: string;
  names: string[];
  time: number;
}

/** Jobs whose enqueue rejected, or was rolled back. */
export interface Rejection {
  names: string[];
  /** The SQLSTATE, if the error had one. */
  state: string | undefined;
  /** Whether the caller was told that nothing is stored. Otherwise that is unknown. */
  certain: boolean;
}

/** What a workflow's handler was given at one place, in one of its runs. */
export interface Sighting {
  place: string;
  value: string;
}

export interface Fault {
  kind: string;
  /** A process, or "*" for all of them. */
  actor: string;
  from: number;
  until: number;
}

export type Entry =
  | ["ack", Omit<Acknowledgement, "time">]
  | ["reject", Rejection]
  | ["sent", value: string]
  | ["saw", Sighting]
  | ["start", id: string, task: string, work: string, key: string, job: string, attempt: number]
  | ["end", id: string]
  | ["fault", Fault];

export interface History {
  acknowledged: Acknowledgement[];
  rejected: Rejection[];
  /** The values whose send resolved. Each is unique. */
  sent: string[];
  sightings: Sighting[];
  runs: Map<string, Run>;
  faults: Fault[];
}

export type Recorder = (...entry: Entry) => void;

/** Each entry is one appending write: it outlives a SIGKILL, and the file's order is the order of events. */
export function openLedger(path: string): Recorder {
  const file = openSync(path, "a");
  // The line break comes first, so that a write torn by a kill cannot spoil the next.
  return (...entry) => void writeSync(file, `\n${JSON.stringify([Date.now(), entry])};`);
}

export function readLedger(path: string): History {
  const history: History = { acknowledged: [], rejected: [], sent: [], sightings: [], runs: new Map(), faults: [] };
  readFileSync(path, "utf8").split("\n").forEach((line, position) => {
    if (!line.endsWith(";")) return;
    const [time, entry] = JSON.parse(line.slice(0, -1)) as [number, Entry];
    if (entry[0] === "ack") history.acknowledged.push({ ...entry[1], time });
    else if (entry[0] === "reject") history.rejected.push(entry[1]);
    else if (entry[0] === "sent") history.sent.push(entry[1]);
    else if (entry[0] === "saw") history.sightings.push(entry[1]);
    else if (entry[0] === "fault") history.faults.push(entry[1]);
    else if (entry[0] === "end") history.runs.get(entry[1])!.end = position;
    else {
      const [, id, task, work, key, job, attempt] = entry;
      const actor = id.slice(0, id.indexOf("#"));
      history.runs.set(id, { id, actor, task, work, key, job, attempt, time, start: position, end: undefined });
    }
  });
  return history;
}
