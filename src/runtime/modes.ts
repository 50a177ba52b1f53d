// The two ways to start the loop. The serverless handler is a drain behind HTTP.
import { hasCode, messageOf } from "../base/errors.ts";
import { checkOptions, signal } from "../base/rules.ts";
import { type Duration, duration } from "../base/time.ts";
import { inCleanContext } from "../platform/async-context.ts";
import { describeHost } from "../platform/host.ts";
import { requestScoped } from "../platform/runtime.ts";
import { workerLock } from "../store/queries/workers.ts";
import type { Engine, Health, LoopHandle } from "./engine.ts";
import { DEFAULT_SETTINGS, DRAIN_RULES, RUN_RULES } from "./options.ts";
import { type WorkerTasks, workerTasksOf } from "./worker-tasks.ts";
import { type DrainReport, Runtime } from "./runtime.ts";
import { Deadlines } from "./deadlines.ts";

/** A long worker, as `dueq.work` gives it. */
export interface Worker {
  /**
   * Stops claiming, and waits for running handlers. After `grace`, default "10s", it fires their signals and hands their
   * jobs back at no cost.
   * @example
   * ```ts
   * const worker = await dueq.work();
   * await worker.stop({ grace: "25s" });
   * ```
   */
  stop(options?: {
    /** How long running handlers may go on. Default "10s". */
    grace?: Duration;
  }): Promise<void>;
  /**
   * Resolves when the worker has stopped, and never rejects. A worker also stops by itself when the schema is upgraded
   * past its release; `health()` then says so.
   */
  readonly done: Promise<void>;
  /**
   * Whether the database is answering this worker. It does no I/O, so it suits a liveness probe.
   * @example
   * ```ts
   * const worker = await dueq.work();
   * const status = worker.health().ok ? 200 : 503;
   * ```
   */
  health(): Health;
}

export const DEFAULT_GRACE = 10_000;

/** Resolves once the worker is connected, listening and registered. From then on it outlasts any outage. */
export function work(engine: Engine, options: unknown): Promise<Worker> {
  return inCleanContext(async () => {
    const { signal: abort, ...given } = checkOptions("work", options, { ...RUN_RULES, signal });
    const settings = { ...DEFAULT_SETTINGS, ...given };
    const tasks = await workerTasksOf(engine, settings);
    warnIfOnlyDeclared(engine);
    await warnIfRenewalsCanStarve(engine, tasks);
    const runtime = new Runtime(engine, settings, new Deadlines(), tasks, await describeHost());
    const disconnect = await connect(engine, runtime);
    // In workerd one request may not wake another.
    if (!requestScoped) engine.batcher.localWorkers.add(runtime.storeClaimed);
    const done = runUntilStopped(engine, runtime, abort).finally(() => {
      engine.batcher.localWorkers.delete(runtime.storeClaimed);
      return disconnect();
    });
    return {
      done,
      health: () => runtime.health(),
      stop: async (options) => {
        runtime.stop(checkOptions("stop", options, { grace: duration }).grace ?? DEFAULT_GRACE);
        await done;
      },
    };
  });
}

function warnIfOnlyDeclared({ registry, logger }: Engine): void {
  if (registry.size === 0 || registry.implemented().length > 0) return;
  logger.warn("Every task here is only declared, so this worker runs no jobs. Import the files that implement them.");
}

async function warnIfRenewalsCanStarve({ store, logger }: Engine, { queues }: WorkerTasks): Promise<void> {
  const task = [...queues.values()].flatMap((tasks) => [...tasks.values()]).find(({ transactional }) => transactional);
  if (!task || !(await store.connection()).hasOneConnection) return;
  logger.warn(
    `${task.label} is transactional, and the sql instance has max: 1. While such a job runs, no lease can be renewed, ` +
      "so if it outlasts the lease, this worker's jobs may run twice. Give the instance a max of 2 or more.",
  );
}

/** Listens for signals, takes the worker's session lock and registers it. Gives the function that ends the first two. */
async function connect({ store, signals }: Engine, runtime: Runtime): Promise<() => Promise<void>> {
  const { registration } = runtime;
  const database = await store.connection();
  const listening = signals.listen(runtime.signal);
  const locking = database.holdLock?.(workerLock(store, registration.id, registration.lockChanged));
  const disconnect = async (): Promise<void> => {
    const [unlisten, unlock] = await Promise.all([listening, locking]);
    await unlock?.();
    await unlisten(false);
  };
  try {
    await Promise.all([store.open(), listening, locking]);
    await registration.send();
    // This throws if the Dueq has been closed meanwhile.
    await store.open();
    return disconnect;
  } catch (error) {
    await disconnect();
    throw error;
  }
}

async function runUntilStopped(engine: Engine, runtime: Runtime, abort: AbortSignal | undefined): Promise<void> {
  try {
    await (await engine.store.connection()).session(() => run(engine, runtime, abort));
  } catch (error) {
    // The loop has logged that one already.
    if (!hasCode(error, "schema_too_new")) engine.logger.error(messageOf(error));
  }
}

/** `isShortened` says that other drains get a longer budget, so a job that outlasts this one is not at fault. */
export function drain(engine: Engine, options: unknown, isShortened = false): Promise<DrainReport> {
  return inCleanContext(async () => {
    const { budget, signal: abort, ...given } = checkOptions("drain", options, { ...DRAIN_RULES, signal });
    const settings = { ...DEFAULT_SETTINGS, ...given, isDrain: true };
    const deadlines = new Deadlines(budget, isShortened);
    return await (await engine.store.connection()).session(async () => {
      const tasks = await workerTasksOf(engine, settings);
      const host = await describeHost();
      await engine.store.open();
      deadlines.allowForSlowStart();
      const runtime = new Runtime(engine, settings, deadlines, tasks, host);
      return await run(engine, runtime, abort).finally(engine.signals.hear(runtime.signal));
    });
  });
}

/** Runs the loop where `close` and the caller's signal can stop it. */
async function run(engine: Engine, runtime: Runtime, abort: AbortSignal | undefined): Promise<DrainReport> {
  const stop = (): void => runtime.stop(DEFAULT_GRACE);
  if (abort?.aborted) stop();
  abort?.addEventListener("abort", stop);
  const running = runtime.run();
  const loop: LoopHandle = {
    health: () => runtime.health(),
    stop: (grace) => runtime.stop(grace),
    done: running.catch(() => {}),
  };
  engine.loops.add(loop);
  try {
    return await running;
  } finally {
    engine.loops.delete(loop);
    abort?.removeEventListener("abort", stop);
  }
}

export async function close({ loops, batcher, commitNotifier, signals, store }: Engine): Promise<void> {
  // A loop that was still connecting may join while the others stop.
  while (loops.size > 0) {
    for (const loop of loops) loop.stop(DEFAULT_GRACE);
    await Promise.all([...loops].map((loop) => loop.done));
  }
  await batcher.settled();
  await commitNotifier.close();
  await signals.close();
  await store.close();
}
