import type { DueqError } from "../../base/errors.ts";
import type { History, Operation } from "../../jobs/history.ts";
import type { NewJob } from "../../store/queries/enqueue.ts";

/** An entry to store: its JSON, and what the database must do in the same commit. */
export interface NewEntry {
  json: string;
  /** Tells `retry` that the handler went on past this child's failure; negative, that it no longer has. */
  child_id?: number;
  children?: { id: number; job: NewJob }[];
  start?: NewJob;
}

/** A value that was sent to the job. It is still encoded. */
export interface SentValue {
  position: number;
  at: number;
  value: unknown;
}

/** How a child ended. */
export interface ChildEnd {
  at: number;
  /** Gives what `call` throws, unless the child completed. */
  failure?: () => Promise<DueqError>;
  hasResult: boolean;
}

/** What a suspended job waits for. */
export interface Suspension {
  until: number | undefined;
  /** Children whose end resumes it. */
  children: number[];
  /** Children that it needs all of, and so is resumed for only once. */
  join: number[];
  receives: boolean;
  /** The open operations that the handler does not wait for. */
  abandoned: Operation[];
  /** The handler may be busy with something of its own, and not waiting at all. */
  uncertain: boolean;
}

/**
 * What steps need from the attempt that runs them. Its promises never settle once the attempt has ended, and a failure of
 * the database never rejects them. Times are milliseconds since 1970 on the database's clock.
 */
export interface Journal {
  readonly history: History;
  /** False once the attempt has ended. A parked run's journal becomes active again when its job resumes here. */
  readonly active: boolean;
  /** The attempt's signal has fired. */
  readonly interrupted: boolean;
  readonly signal: AbortSignal;
  /** The journal knows of the children that had ended, and the values that had been sent, by then. */
  readonly now: number;
  /** How long to wait for the handler before suspending it, because the last run was suspended too soon. */
  readonly patienceMs: number;
  /** Called with each operation that a stored entry changes, and with none when the journal has other news. */
  onChange: (operation?: Operation) => void;
  /** Moves `now` on. */
  refresh(): Promise<void>;
  /** Entries are stored, and then added to the history, in the order of the calls. */
  append(entry: NewEntry): Promise<void>;
  /** Resolves when all that was appended is stored. */
  flushed(): Promise<void>;
  readonly writing: boolean;
  reserveIds(count: number): Promise<number[]>;
  /** Repeats `action` for as long as it fails because of the database. */
  persist<T>(action: () => Promise<T> | T): Promise<T>;
  /** Undefined while the child is unfinished. */
  endOf(child: number): ChildEnd | undefined;
  resultOf(child: number): Promise<unknown>;
  /** The earliest value on a topic that no receive has used. */
  nextValue(topic: string): SentValue | undefined;
  sentValue(position: number): SentValue | undefined;
  /** Whether a step that takes this many milliseconds should be left to the next run. */
  shouldYield(ms: number): boolean;
  /** Ends the attempt, for the job to go on at once in another. */
  handBack(): void;
  suspend(suspension: Suspension): void;
  /** The handler has gone on by itself since the suspension, so the job should not be waiting. */
  undoSuspension(): void;
  /** Fails the job without retries, and without giving the handler a chance to catch the error. */
  fail(error: DueqError): void;
  warn(message: string): void;
}

/** A new one each time, so that whatever awaits it can be collected. */
export function never(): Promise<never> {
  return new Promise(() => {});
}
