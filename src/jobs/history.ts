// A job's entries, and the operations that they add up to. A replay and the timeline both read them through this.

export type OperationKind = "step" | "sleep" | "call" | "start" | "receive";

/** Something thrown, as an entry keeps it. tasks/steps/stored-error.ts writes and reads the other members. */
export interface StoredThrow {
  name: string;
  message: string;
}

/** When the handler asked for an operation. */
export interface Asked {
  /** The position of the outcome that it had got last, or -1 for none. */
  after: number;
  /** Milliseconds that it then spent on I/O of its own, unless it asked at once. */
  lag?: number;
}

/** The members that an entry with an outcome may have. Values are encoded. */
interface OutcomeFields {
  value?: unknown;
  error?: StoredThrow;
  /** The position of the sent value that a receive took. A receive without it has timed out. */
  sent?: number;
  /** The result is in the child's own row. */
  in_child?: true;
  /** Its place among the outcomes, where that is not its position. */
  order?: number;
}

/** The content of an entry. The `steps` column of format 1 holds those with `value`, `sleep` and `calls`. */
export type Entry =
  /** One run of a step's body. With `retry_at`, it failed and will be run again. `at` is from format 1. */
  | ({ step: string; ms?: number; retry_at?: string; at?: number; asked?: Asked } & OutcomeFields)
  | { sleep: string; until: string; asked?: Asked }
  | { calls: [name: string, id: number, asked?: Asked][] }
  | ({ start: string; asked: Asked } & OutcomeFields)
  | { receive: string; topic: string; until?: string; asked: Asked }
  /** How a sleep, a call or a receive ended. With `kind`, a call or a start was refused before it made a job. */
  | ({ ended: string; kind?: OperationKind } & OutcomeFields)
  /** The handler went on past the failure at this position, to the operation `next`. */
  | { confirm: number; next?: string }
  /** The failure at this position ended a run. */
  | { forget: number }
  /** The latest outcome of this name takes another place, ahead of outcomes that were stored before a deploy added it. */
  | { move: string; order: number }
  /** The sent value at this position did not fit the schema of the receive `name`. */
  | { skipped: number; name: string; reason: string };

/** An entry with what its row adds. Entries of format 1 have no row. */
export interface PlacedEntry {
  entry: Entry;
  position: number;
  stored_at?: number;
  child_id?: number | null;
}

export interface Outcome extends OutcomeFields {
  position: number;
  order: number;
  moved?: true;
  /** For a failure: whether later runs meet it again, and which operation came after it. */
  confirmed?: { next?: string };
}

/** One use of a name. A name is used again only after a failure. Times are milliseconds since 1970. */
export interface Operation {
  readonly kind: OperationKind;
  readonly name: string;
  /** Of its first entry. */
  readonly position: number;
  readonly failures: (StoredThrow & { at: number })[];
  asked?: Asked;
  started_at?: number;
  ended_at?: number;
  /** The end of a sleep, the timeout of a receive, or the next try of a step. */
  until?: number;
  topic?: string;
  /** The job that a call or a start made. Negative if a start found it there already. */
  job?: number;
  /** The retries that a step has used of its own. */
  retries: number;
  outcome?: Outcome;
}

export class History {
  /** In the order of their first entries. */
  readonly operations: Operation[] = [];
  /** Those without an outcome. */
  readonly open: Set<Operation> = new Set();
  /** The positions of the sent values that a receive has taken or passed over. */
  readonly usedValues: Set<number> = new Set();
  /** The position of the next entry. */
  length = 0;
  longestStepMs = 0;
  readonly #byName = new Map<string, Operation[]>();
  readonly #failed = new Map<number, Operation>();

  named(name: string): readonly Operation[] {
    return this.#byName.get(name) ?? [];
  }

  /** Adds the next entry, and gives the operations that it changed. */
  apply(placed: PlacedEntry): Operation[] {
    const { entry, position } = placed;
    this.length = position + 1;
    if ("calls" in entry) {
      return entry.calls.map(([name, job, asked]) => this.#begin("call", name, placed, { job, asked }));
    }
    if ("sleep" in entry) return [this.#begin("sleep", entry.sleep, placed, { until: Date.parse(entry.until) })];
    if ("receive" in entry) {
      const until = entry.until === undefined ? undefined : Date.parse(entry.until);
      return [this.#begin("receive", entry.receive, placed, { topic: entry.topic, until })];
    }
    if ("step" in entry) return [this.#applyStep(entry, placed)];
    if ("start" in entry) {
      return [this.#end(this.#begin("start", entry.start, placed, { job: placed.child_id! }), entry, placed)];
    }
    if ("ended" in entry) return [this.#end(this.#unsettled(entry.kind ?? "call", entry.ended, placed), entry, placed)];
    if ("move" in entry) {
      const operation = this.named(entry.move).findLast(({ outcome }) => outcome)!;
      Object.assign(operation.outcome!, { order: entry.order, moved: true });
      return [];
    }
    if ("skipped" in entry) {
      this.usedValues.add(entry.skipped);
      const failure = { name: "DueqError", message: entry.reason, at: placed.stored_at! };
      this.named(entry.name).at(-1)?.failures.push(failure);
    } else if ("confirm" in entry) this.#failed.get(entry.confirm)!.outcome!.confirmed = { next: entry.next };
    else this.#failed.get(entry.forget)!.outcome!.confirmed = undefined;
    return [];
  }

  /** For a new run: a failure that the handler did not go on past no longer counts, so its operation is open again. */
  reopenUnconfirmed(): void {
    for (const operation of this.#failed.values()) {
      if (isSettled(operation)) continue;
      operation.outcome = undefined;
      this.open.add(operation);
    }
  }

  #applyStep(entry: Extract<Entry, { step: string }>, placed: PlacedEntry): Operation {
    const { ms = 0, retry_at } = entry;
    const started_at = placed.stored_at === undefined ? undefined : placed.stored_at - ms;
    const operation = this.#begin("step", entry.step, placed, { started_at, until: undefined });
    this.longestStepMs = Math.max(this.longestStepMs, ms);
    if (retry_at === undefined) {
      operation.retries = 0;
      return this.#end(operation, entry, placed);
    }
    operation.retries++;
    operation.until = Date.parse(retry_at);
    operation.failures.push({ ...entry.error!, at: placed.stored_at! });
    return operation;
  }

  #begin(kind: OperationKind, name: string, placed: PlacedEntry, fields: Partial<Operation>): Operation {
    const operation = this.#unsettled(kind, name, placed);
    const { asked } = placed.entry as { asked?: Asked };
    this.open.add(operation);
    return Object.assign(
      operation,
      { asked, started_at: placed.stored_at, ended_at: undefined, outcome: undefined },
      fields,
    );
  }

  #end(operation: Operation, fields: OutcomeFields, { position, stored_at }: PlacedEntry): Operation {
    const { value, error, sent, in_child, order = position } = fields;
    operation.outcome = { value, error, sent, in_child, order, position };
    operation.ended_at = stored_at;
    this.open.delete(operation);
    if (sent !== undefined) this.usedValues.add(sent);
    if (error) {
      operation.failures.push({ ...error, at: stored_at! });
      this.#failed.set(position, operation);
    }
    return operation;
  }

  /** The use of a name that the next entry of that name is about. */
  #unsettled(kind: OperationKind, name: string, { position }: PlacedEntry): Operation {
    const uses = this.#byName.get(name) ?? [];
    const found = uses.find((operation) => !isSettled(operation));
    if (found) return found;
    const operation = { kind, name, position, failures: [], retries: 0 };
    this.#byName.set(name, [...uses, operation]);
    this.operations.push(operation);
    return operation;
  }
}

/** Whether every later run gets this operation's outcome. */
export function isSettled({ outcome }: Operation): boolean {
  return outcome !== undefined && (!outcome.error || outcome.confirmed !== undefined);
}
