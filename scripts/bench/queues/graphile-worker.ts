import {
  Logger,
  makeWorkerUtils,
  run,
  type RunnerOptions,
  runOnce,
  type TaskSpec,
  type WorkerUtils,
} from "graphile-worker";
import { type Keyed, keyIfAny, type Payload, TASK } from "./payload.ts";
import type { Handler, Queue } from "./queue.ts";

export interface Settings extends Keyed {
  system: "graphile-worker";
  worker: GraphileConfig.WorkerOptions;
  /** Gives each job a job key of its own. */
  unique?: boolean;
  max_attempts?: number;
}

export function open(url: string, settings: Settings): Queue {
  const { worker, unique, max_attempts } = settings;
  // Its own logger prints a line for every job, which would measure the terminal.
  const options = { preset: { worker: { ...worker, connectionString: url, logger: new Logger(() => () => {}) } } };
  let started: Promise<WorkerUtils> | undefined;
  const utils = (): Promise<WorkerUtils> => (started ??= makeWorkerUtils(options));
  // A named queue runs one job at a time.
  const spec = (payload: Payload): TaskSpec => ({
    queueName: keyIfAny(payload, settings),
    jobKey: unique ? `unique-${payload.n}` : undefined,
    maxAttempts: max_attempts,
  });
  const runner = (handler: Handler): RunnerOptions => ({
    ...options,
    noHandleSignals: true,
    parsedCronItems: [],
    taskList: { [TASK]: (payload) => handler(payload as Payload) },
  });

  return {
    install: async () => (await utils()).migrate(),
    enqueue: async (payload) => (await utils()).addJob(TASK, payload, spec(payload)),
    enqueueMany: async (payloads) =>
      (await utils()).addJobs(payloads.map((payload) => ({ identifier: TASK, payload, ...spec(payload) }))),
    async work(handler) {
      const running = await run(runner(handler));
      return () => running.stop();
    },
    runOne: (handler) => runOnce(runner(handler)),
    close: async () => (await started)?.release(),
  };
}
