import { describeValue } from "../base/text.ts";
import { queueSpec, type QueueStatus, resumingAt } from "../store/wire.ts";
import type { Definition } from "../tasks/definition.ts";
import type { LoopContext } from "./loop-context.ts";
import { type CursorUse, ScanCursor } from "./scan-cursor.ts";
import { limitsIn, renamedIn, type WorkerTasks } from "./worker-tasks.ts";

/** Delays before asking again for jobs that another transaction had locked. After the last, the poll takes over. */
const LOCKED_RETRY_DELAYS_MS = [2, 10, 40, 200, 500];
/** A drain waits out this many of those delays before it returns. */
const DRAIN_LOCKED_RETRIES = 3;
const MAX_QUEUES_PER_CLAIM = 32;
/** For this long after a claim has counted limits, the queue's lanes may be full of dead entries. */
const RECENTLY_LIMITED_MS = 10_000;

/** What this loop knows of one queue. */
export class QueueState {
  readonly name: string;
  /** By the name that their jobs are stored under. */
  readonly tasks: Map<string, Definition> = new Map();
  readonly cursor: ScanCursor;
  /** The queue's `queueSpec`. */
  spec = "";
  /** How often it has been marked as maybe having jobs. An empty answer does not undo a mark made after its request. */
  markCount = 0;
  /** The last claim left due jobs behind. */
  hasJobsLeft = false;
  /** False if one stall fails a job of it. A crash would fail every such job that had only been fetched ahead. */
  mayPrefetch = true;
  /** The last claim had to count limits. */
  limited = false;
  /** The last claim found all that it wanted at the front of the queue. */
  frontSufficed: true | undefined;
  /** Its code gives the queue limits. */
  hasOwnLimits = false;
  /** Limits other than those of its tasks' code apply: the queue's own, or an override. */
  hasSharedLimits = false;
  /** When a pause or an override was last announced. A claim that was sent before then may not have seen it. */
  controlsChangedAt = 0;
  /** When a job next falls due, or a rate limit loosens. */
  nextAt = Infinity;
  /** How many claims in a row found only locked jobs, and when to try again. */
  lockedClaims = 0;
  retryAt = Infinity;
  /** When a claim that found nothing from the cursor is to be followed by one from the head. */
  headScanAt = Infinity;
  /** How many claims in a row said that another would get more. */
  fullClaims = 0;
  /** When a claim last had to count limits. */
  limitedAt = -Infinity;

  constructor(name: string, isDrain: boolean) {
    this.name = name;
    this.cursor = new ScanCursor(isDrain);
  }

  /** Whether this loop runs the task under this very name, and its code sets no limit on it or on the queue. */
  isUnlimited(task: string): boolean {
    const definition = this.tasks.get(task);
    return definition?.task === task && definition.queue === this.name && !definition.limits && !this.hasOwnLimits;
  }

  get hasBacklog(): boolean {
    return this.fullClaims >= 2;
  }

  /** When time alone makes it worth asking. */
  get wakeAt(): number {
    return Math.min(this.nextAt, this.retryAt, this.headScanAt);
  }
}

/** One queue's part in a claim request. */
export interface QueueRequest extends CursorUse {
  readonly queue: QueueState;
  /** The queue's count when the request was sent. */
  readonly markCount: number;
  /** It scans from the head, past a pile of dead index entries. */
  readonly isSlow: boolean;
  readonly spec: string;
}

/** Which queues may have jobs, and which to claim from next. */
export class QueueTracker {
  /** When `tick` next has something to do. */
  wakeAt = Infinity;
  /** A time before which no running job's lease ends, as of the last poll. */
  leasesFrom: string | undefined;
  readonly #loop: LoopContext;
  readonly #queues = new Map<string, QueueState>();
  /** In round-robin order: a queue that was served goes to the back, so none is starved. */
  readonly #mayHaveJobs = new Set<QueueState>();
  readonly #missingKeys = new Set<string>();

  constructor(loop: LoopContext) {
    this.#loop = loop;
  }

  get mayHaveJobs(): boolean {
    return this.#mayHaveJobs.size > 0;
  }

  /** Whether every queue that may have jobs had its limits counted by its last claim. */
  get allLimited(): boolean {
    for (const queue of this.#mayHaveJobs) if (!queue.limited) return false;
    return true;
  }

  get mayPrefetch(): boolean {
    for (const queue of this.#mayHaveJobs) if (!queue.mayPrefetch) return false;
    return true;
  }

  /** No queue is worth asking now, or in a moment. */
  get exhausted(): boolean {
    return !this.mayHaveJobs &&
      this.all().every((queue) => queue.retryAt === Infinity || queue.lockedClaims > DRAIN_LOCKED_RETRIES);
  }

  /** Whether the last claim of any queue left due jobs behind. */
  get hasJobsLeft(): boolean {
    return this.all().some((queue) => queue.hasJobsLeft);
  }

  /** When the next job of any queue falls due. */
  get nextJobAt(): number {
    return Math.min(...this.all().map((queue) => queue.nextAt));
  }

  all(): QueueState[] {
    return [...this.#queues.values()];
  }

  find(name: string): QueueState | undefined {
    return this.#queues.get(name);
  }

  isMarked(queue: QueueState): boolean {
    return this.#mayHaveJobs.has(queue);
  }

  /**
   * The queues that are thought to be empty, which maintenance should check. It would scan from the head, so where that is
   * slow the queue is claimed from instead.
   */
  takeIdleQueues(): string[] {
    for (const { name, cursor } of this.#queues.values()) if (cursor.isPiledUp) this.askAgain(name);
    return this.all().filter((queue) => !this.#mayHaveJobs.has(queue)).map((queue) => queue.name);
  }

  /** Takes the loop's tasks. None is ever removed, since a claim may be in flight. */
  addTasks({ queues }: WorkerTasks): void {
    const { engine, settings } = this.#loop;
    for (const [name, tasks] of queues) {
      const queue = this.#queues.get(name) ?? new QueueState(name, settings.isDrain);
      this.#queues.set(name, queue);
      for (const [task, definition] of tasks) queue.tasks.set(task, definition);
      const served = [...queue.tasks];
      queue.spec = queueSpec(name, served.map(([task, definition]) => [task, limitsIn(settings, definition)]), {
        limits: engine.registry.limitsOf(name),
        renamed: renamedIn(name, queue.tasks),
      });
      queue.hasOwnLimits = engine.registry.limitsOf(name) !== undefined;
      queue.mayPrefetch = [...queue.tasks.values()].every(({ settings }) => settings.max_stalls !== 1);
    }
  }

  /** Makes the next claim include this queue. A queue that this loop does not serve is ignored. */
  readonly markMayHaveJobs = (name: string): void => {
    const queue = this.#queues.get(name);
    if (!queue) return;
    queue.markCount++;
    this.#mayHaveJobs.add(queue);
  };

  /** A peer answers this notification. A worker that is claiming anyway must still learn that jobs may be before its cursor. */
  markIfBusy(queue: QueueState): void {
    if (queue.hasJobsLeft) queue.markCount++;
  }

  /**
   * Like `markMayHaveJobs`, without a reason to expect jobs. Where no notifications arrive, this keeps a worker going on a
   * steady stream.
   */
  askAgain(name: string): void {
    this.#mayHaveJobs.add(this.#queues.get(name)!);
  }

  markControlsChanged(name: string): void {
    const queue = this.#queues.get(name);
    if (queue) queue.controlsChangedAt = performance.now();
    this.markMayHaveJobs(name);
  }

  markAllMayHaveJobs(): void {
    for (const name of this.#queues.keys()) this.markMayHaveJobs(name);
  }

  /** Maintenance has found that the queue has a job in `ms`, or with null that none is in sight. */
  expectJobIn(name: string, ms: number | null, now: number): void {
    const queue = this.#queues.get(name)!;
    if (ms === 0) return this.markMayHaveJobs(name);
    queue.nextAt = Math.min(queue.nextAt, now + (ms ?? Infinity));
    this.wakeAt = Math.min(this.wakeAt, queue.nextAt);
  }

  /** Marks the queues whose time has come. */
  tick(now: number): void {
    if (now < this.wakeAt) return;
    this.wakeAt = Infinity;
    for (const queue of this.#queues.values()) {
      if (queue.wakeAt <= now) {
        queue.nextAt = Infinity;
        queue.retryAt = Infinity;
        queue.headScanAt = Infinity;
        this.markMayHaveJobs(queue.name);
      }
      this.wakeAt = Math.min(this.wakeAt, queue.wakeAt);
    }
  }

  /** The queues for the next claim, in the order to try them. */
  nextRequests(now: number, mayResume: boolean): QueueRequest[] {
    const requests: QueueRequest[] = [];
    for (const queue of this.#mayHaveJobs) {
      const { markCount, cursor } = queue;
      const from = cursor.use(now, markCount, mayResume);
      const hasDeadLanes = cursor.isPiledUp && now - queue.limitedAt < RECENTLY_LIMITED_MS;
      const spec = resumingAt(queue.spec, from, {
        look_ahead: (Boolean(from) && cursor.looksAhead(now)) || undefined,
        from_front: hasDeadLanes || queue.frontSufficed,
        leases_from: hasDeadLanes ? this.leasesFrom : undefined,
      });
      const { headScans, isPiledUp } = cursor;
      requests.push({ queue, markCount, resumed: Boolean(from), headScans, isSlow: !from && isPiledUp, spec });
      if (requests.length === MAX_QUEUES_PER_CLAIM) break;
    }
    // The first goes to the back now, so that a second request in flight begins with another queue.
    const first = requests[0]?.queue;
    if (first) {
      this.#mayHaveJobs.delete(first);
      this.#mayHaveJobs.add(first);
    }
    return requests;
  }

  /** Whether a claim in flight asks for every marked queue, none of which has a known backlog. A second would find nothing. */
  isAlreadyRequested(inFlight: QueueRequest[]): boolean {
    return this.#mayHaveJobs.size <= inFlight.length &&
      [...this.#mayHaveJobs].every((queue) =>
        !queue.hasJobsLeft &&
        inFlight.some((request) => request.queue === queue && request.markCount === queue.markCount)
      );
  }

  answered(request: QueueRequest, status: QueueStatus, now: number): void {
    const { queue, markCount, resumed } = request;
    const isOutdated = !queue.cursor.answered(status, request, now);
    queue.hasJobsLeft = status.left ?? false;
    queue.limited = status.counted_limits ?? false;
    queue.frontSufficed = status.front_sufficed;
    if (queue.limited) queue.limitedAt = now;
    queue.fullClaims = status.again === "now" ? queue.fullClaims + 1 : 0;
    queue.hasSharedLimits = status.limited ?? false;
    if (status.again === "soon") {
      queue.retryAt = now + (LOCKED_RETRY_DELAYS_MS[queue.lockedClaims] ?? Infinity);
      queue.lockedClaims++;
    } else {
      queue.retryAt = Infinity;
      queue.lockedClaims = 0;
    }
    if (status.next !== undefined) queue.nextAt = now + (status.next ?? Infinity);
    const headScanAt = resumed && status.again !== "now" ? queue.cursor.headScanAt : Infinity;
    queue.headScanAt = headScanAt > now ? headScanAt : Infinity;
    this.wakeAt = Math.min(this.wakeAt, queue.wakeAt);
    this.#mayHaveJobs.delete(queue);
    if (status.again === "now" || isOutdated || headScanAt <= now || queue.markCount !== markCount) {
      this.#mayHaveJobs.add(queue);
    }
    if (status.missing_key) this.#warnOfMissingKey(queue.name, status.missing_key);
  }

  /** A request that only asked what is left is the last for its queue. */
  stopAsking({ queue }: QueueRequest): void {
    this.#mayHaveJobs.delete(queue);
    queue.retryAt = Infinity;
  }

  #warnOfMissingKey(queue: string, keyId: string): void {
    if (this.#missingKeys.has(keyId)) return;
    this.#missingKeys.add(keyId);
    const message = `Queue ${describeValue(queue)}: jobs sealed by the key ${keyId} wait for a worker that has it.`;
    this.#loop.engine.logger.warn(message, { queue, key_id: keyId });
  }
}
