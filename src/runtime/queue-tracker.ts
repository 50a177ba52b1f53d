import { queueSpec, type QueueStatus } from "../store/queries/worker.ts";
import type { Definition } from "../tasks/definition.ts";
import { describeValue } from "../base/text.ts";
import { ScanCursor } from "./scan-cursor.ts";
import type { LoopContext } from "./loop-context.ts";

/** Pauses before asking again for jobs that were locked. After the last, the poll takes over. */
const LOCKED_PAUSES = [2, 10, 40, 200, 500];
/** A drain waits out this many of them. */
const DRAIN_PAUSES = 3;
/** Queues that one claim is asked to try. */
const MAX_QUEUES = 32;

/** What this loop believes about one queue. */
export interface QueueState {
  readonly name: string;
  tasks: Map<string, Definition>;
  /** The queue's members of a claim request. */
  spec: string;
  /** Counts hints, so that an empty answer cannot cancel a hint that came while it travelled. */
  hints: number;
  left: boolean;
  guarded: boolean;
  /** When time alone brings a job. */
  nextAt: number;
  locked: number;
  retryAt: number;
  readonly cursor: ScanCursor;
}

/** One queue in a claim that is under way. */
export interface Asked {
  readonly queue: QueueState;
  readonly hints: number;
  readonly resumed: boolean;
  readonly spec: string;
}

/** Which queues may have work, and whose turn it is. */
export class QueueTracker {
  /** When a queue next needs a look. */
  wakeAt = Infinity;
  readonly #loop: LoopContext;
  readonly #queues = new Map<string, QueueState>();
  /** In the order of their turns: a queue that was served goes to the back, so none is starved. */
  readonly #mayHaveJobs = new Set<QueueState>();
  readonly #missingKeys = new Set<string>();

  constructor(loop: LoopContext) {
    this.#loop = loop;
  }

  get mayHaveJobs(): boolean {
    return this.#mayHaveJobs.size > 0;
  }

  /** Whether limits were counted for every queue that may have work. */
  get guarded(): boolean {
    for (const queue of this.#mayHaveJobs) if (!queue.guarded) return false;
    return true;
  }

  /** No queue is worth asking now, or in a moment. */
  get exhausted(): boolean {
    return !this.mayHaveJobs && this.#all().every((queue) => queue.retryAt === Infinity || queue.locked > DRAIN_PAUSES);
  }

  get outlook(): { left: boolean; nextAt: number } {
    const all = this.#all();
    return { left: all.some((queue) => queue.left), nextAt: Math.min(...all.map((queue) => queue.nextAt)) };
  }

  /** The queues that a poll should ask about. */
  quiet(): string[] {
    return this.#all().filter((queue) => !this.#mayHaveJobs.has(queue)).map((queue) => queue.name);
  }

  serve(definitions: Definition[]): void {
    for (const definition of definitions) {
      const name = definition.queue;
      const never = { nextAt: Infinity, retryAt: Infinity };
      const fresh = {
        name,
        tasks: new Map(),
        spec: "",
        hints: 0,
        left: false,
        guarded: false,
        locked: 0,
        cursor: new ScanCursor(),
        ...never,
      };
      const queue = this.#queues.get(name) ?? fresh;
      this.#queues.set(name, queue);
      queue.tasks.set(definition.task, definition);
    }
    for (const queue of this.#queues.values()) {
      queue.spec = queueSpec(queue.name, [...queue.tasks].map(([task, { limits }]) => [task, limits]));
    }
  }

  readonly hint = (name: string): void => {
    const queue = this.#queues.get(name);
    if (!queue) return;
    queue.hints++;
    this.#mayHaveJobs.add(queue);
  };

  hintAll(): void {
    for (const name of this.#queues.keys()) this.hint(name);
  }

  /** A poll's word that the queue has a job in this many milliseconds. */
  expect(name: string, ms: number | null, now: number): void {
    const queue = this.#queues.get(name)!;
    if (ms === 0) return this.hint(name);
    queue.nextAt = Math.min(queue.nextAt, now + (ms ?? Infinity));
    this.wakeAt = Math.min(this.wakeAt, queue.nextAt);
  }

  tick(now: number): void {
    if (now < this.wakeAt) return;
    this.wakeAt = Infinity;
    for (const queue of this.#queues.values()) {
      if (Math.min(queue.nextAt, queue.retryAt) <= now) {
        queue.nextAt = queue.retryAt = Infinity;
        this.hint(queue.name);
      }
      this.wakeAt = Math.min(this.wakeAt, queue.nextAt, queue.retryAt);
    }
  }

  /** The queues to claim from. They count as empty until an answer or a hint says otherwise. */
  ask(now: number, mayResume: boolean): Asked[] {
    const asked: Asked[] = [];
    for (const queue of this.#mayHaveJobs) {
      const from = queue.cursor.use(now, queue.hints, mayResume);
      const spec = `{${queue.spec}${from ? `,"from":${JSON.stringify(from)}` : ""}}`;
      if (asked.push({ queue, hints: queue.hints, resumed: !!from, spec }) === MAX_QUEUES) break;
    }
    // The first goes to the back now, so that a second trip begins with another queue.
    const first = asked[0]?.queue;
    if (first && this.#mayHaveJobs.delete(first)) this.#mayHaveJobs.add(first);
    return asked;
  }

  /** Whether a claim under way already covers every hint, so that a second would only find the same nothing. */
  covered(underWay: Asked[]): boolean {
    return this.#mayHaveJobs.size <= underWay.length &&
      [...this.#mayHaveJobs].every((queue) =>
        !queue.left && underWay.some((asked) => asked.queue === queue && asked.hints === queue.hints)
      );
  }

  answered({ queue, hints, resumed }: Asked, status: QueueStatus, now: number): void {
    queue.cursor.answered(status, resumed, now);
    queue.left = status.left ?? false;
    queue.guarded = status.guarded ?? false;
    queue.retryAt = status.again === "soon" ? now + (LOCKED_PAUSES[queue.locked++] ?? Infinity) : Infinity;
    if (status.again !== "soon") queue.locked = 0;
    if (status.next !== undefined) queue.nextAt = now + (status.next ?? Infinity);
    this.wakeAt = Math.min(this.wakeAt, queue.nextAt, queue.retryAt);
    this.#mayHaveJobs.delete(queue);
    if (status.again === "now" || resumed || queue.hints !== hints) this.#mayHaveJobs.add(queue);
    if (status.missing_key) this.#warn(queue.name, status.missing_key);
  }

  /** After a look that claimed nothing on purpose, no queue is asked again. */
  dismiss({ queue }: Asked): void {
    this.#mayHaveJobs.delete(queue);
    queue.retryAt = Infinity;
  }

  #all(): QueueState[] {
    return [...this.#queues.values()];
  }

  #warn(queue: string, key: string): void {
    if (this.#missingKeys.has(key)) return;
    this.#missingKeys.add(key);
    const message = `Queue ${describeValue(queue)}: jobs sealed by the key ${key} wait for a worker that has it.`;
    this.#loop.engine.logger.warn(message, { queue, key_id: key });
  }
}
