import { nextTurn } from "../platform/timers.ts";
import type { Attempt } from "./attempt.ts";
import type { LoopContext } from "./loop-context.ts";

/** While jobs run, the loop ticks at least this often, so that a longer gap shows a blocked event loop. */
const SAMPLE_INTERVAL_MS = 50;
/** Code that runs for this long without yielding counts as blocking. */
export const BLOCKED_MS = 100;
/** A handler's call that returns sooner than this is not worth taking off other jobs' timeouts. */
const NEGLIGIBLE_MS = 5;

/** Notices when handlers keep the event loop busy, so that one job's computing does not use up another's timeout. */
export class BlockingMonitor {
  /** After a block: resolves once I/O, and so lease renewal, has had a turn. */
  pendingTurn: Promise<void> | undefined;
  readonly #loop: LoopContext;
  readonly #running: ReadonlySet<Attempt>;
  readonly #warned = new Set<string>();
  #sampledAt = 0;

  constructor(loop: LoopContext, running: ReadonlySet<Attempt>) {
    this.#loop = loop;
    this.#running = running;
  }

  get wakeAt(): number {
    return this.#running.size > 0 ? this.#sampledAt + SAMPLE_INTERVAL_MS : Infinity;
  }

  /** Nothing tells which handler blocked the event loop since the last sample, so each running job pays an equal share. */
  sample(now: number): void {
    const gapMs = now - this.#sampledAt;
    this.#sampledAt = now;
    if (gapMs < BLOCKED_MS || this.#running.size === 0) return;
    const blockedMs = gapMs - SAMPLE_INTERVAL_MS;
    for (const attempt of this.#running) attempt.extendTimeout(blockedMs - blockedMs / this.#running.size);
    this.#warnIfPastLease([...this.#running], blockedMs);
    this.awaitTurn();
  }

  /** The call that started `attempt` took `ms`, up to its first await. Only that job pays for this time. */
  started(attempt: Attempt, ms: number, now: number): void {
    this.#sampledAt = now;
    if (ms < NEGLIGIBLE_MS) return;
    for (const other of this.#running) if (other !== attempt) other.extendTimeout(ms);
    this.#warnIfPastLease([attempt], ms);
  }

  awaitTurn(): void {
    this.pendingTurn ??= nextTurn().then(() => {
      this.pendingTurn = undefined;
      this.#loop.wake();
    });
  }

  #warnIfPastLease(attempts: Attempt[], blockedMs: number): void {
    const { engine, settings, registration } = this.#loop;
    if (blockedMs < settings.lease || blockedMs < registration.taskLeaseMs) return;
    const labels = [...new Set(attempts.filter(({ began }) => began).map(({ label }) => label))].sort().join(", ");
    if (!labels || this.#warned.has(labels)) return;
    this.#warned.add(labels);
    engine.logger.warn(
      `${labels}: the process was blocked for ${
        Math.round(blockedMs)
      } ms, which is longer than the lease, so its jobs ` +
        "may run twice. If a handler computes for that long without yielding, set its task's lease option.",
    );
  }
}
