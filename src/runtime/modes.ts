// The two ways to start the loop. The serverless handler is a drain behind HTTP.
import { messageOf } from "../base/errors.ts";
import { checkOptions, signal } from "../base/rules.ts";
import { type Duration, duration } from "../base/time.ts";
import type { Engine, Health, Loop } from "./engine.ts";
import { DEFAULT_SETTINGS, DRAIN_RULES, RUN_RULES } from "./options.ts";
import { workerTasksOf } from "./worker-tasks.ts";
import { type DrainReport, Runtime } from "./runtime.ts";
import { Deadlines } from "./deadlines.ts";

export interface Worker {
  /**
   * Stops claiming, and waits for running handlers. After `grace`, default "10s", it signals them and hands their jobs
   * back.
   */
  stop(options?: { grace?: Duration }): Promise<void>;
  /** Resolves when the worker has stopped. */
  readonly done: Promise<void>;
  health(): Health;
}

export const DEFAULT_GRACE = 10_000;

/** Resolves once the worker is connected and listening. From then on it outlasts any outage. */
export async function work(engine: Engine, options: unknown): Promise<Worker> {
  const { signal: abort, ...given } = checkOptions("work", options, { ...RUN_RULES, signal });
  const settings = { ...DEFAULT_SETTINGS, ...given };
  const runtime = new Runtime(engine, settings, new Deadlines(), await workerTasksOf(engine, settings));
  const { store, signals } = engine;
  await store.connection();
  const listening = signals.listen(runtime.signal);
  const unlisten = async (): Promise<void> => (await listening)(false);
  const database = await Promise.all([store.open(), listening])
    // Asked again, because the Dueq may have been closed meanwhile.
    .then(() => store.open())
    .catch((error) => unlisten().then(() => Promise.reject(error)));
  const done = database.session(() => run(engine, runtime, abort))
    .then(() => {}, (error) => engine.logger.error(messageOf(error)))
    .finally(unlisten);
  return {
    done,
    health: () => runtime.health(),
    stop: async (options) => {
      runtime.stop(checkOptions("stop", options, { grace: duration }).grace ?? DEFAULT_GRACE);
      await done;
    },
  };
}

export async function drain(engine: Engine, options: unknown): Promise<DrainReport> {
  const { budget, signal: abort, ...given } = checkOptions("drain", options, { ...DRAIN_RULES, signal });
  const settings = { ...DEFAULT_SETTINGS, ...given, until_idle: true };
  const deadlines = new Deadlines(budget);
  return await (await engine.store.connection()).session(async () => {
    const workerTasks = await workerTasksOf(engine, settings);
    await engine.store.open();
    deadlines.allowForSlowStart();
    const runtime = new Runtime(engine, settings, deadlines, workerTasks);
    return await run(engine, runtime, abort).finally(engine.signals.hear(runtime.signal));
  });
}

/** Runs the loop where `close` and the caller's signal can stop it. */
async function run(engine: Engine, runtime: Runtime, abort: AbortSignal | undefined): Promise<DrainReport> {
  const stop = (): void => runtime.stop(DEFAULT_GRACE);
  if (abort?.aborted) stop();
  abort?.addEventListener("abort", stop);
  const running = runtime.run();
  const loop: Loop = {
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

export async function close({ loops, batcher, signals, store }: Engine): Promise<void> {
  // A loop that was still connecting may join while the others stop.
  while (loops.size > 0) {
    for (const loop of loops) loop.stop(DEFAULT_GRACE);
    await Promise.all([...loops].map((loop) => loop.done));
  }
  await batcher.settled();
  await signals.close();
  await store.close();
}
