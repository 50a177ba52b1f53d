// What work, drain and serve share.
import process from "node:process";
import { currentRun } from "../jobs/current-run.ts";
import { ignoreWriteErrors } from "../platform/streams.ts";
import { tooNew } from "../store/schema/version.ts";
import { describeFailure } from "../base/failure.ts";
import { onStopSignal, showsProgress, withProgress } from "./terminal.ts";
import { type Fetch, serveHttp, type Server } from "../platform/serve.ts";
import { DEFAULT_GRACE, type Worker } from "../runtime/modes.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import { integer } from "../base/rules.ts";
import { duration } from "../base/time.ts";
import { list, number, toggle, word } from "./flags.ts";
import type { Project } from "./project.ts";

export const RUN_FLAGS = {
  concurrency: number("Handlers that run at once. Default 10"),
  queues: list("A,B", "Default: every queue that has a task"),
  lease: word("DURATION", "How long a silent process keeps its jobs. Default 20s"),
  poll: word("DURATION", "How often to look for what no notification announced. Default 2s"),
  run_sql: toggle("Also run scheduled SQL commands"),
  grace: word("DURATION", "How long running handlers get after SIGTERM or SIGINT. Default 10s"),
};

export const DRAIN_FLAGS = {
  ...RUN_FLAGS,
  budget: word("DURATION", "A drain ends within this time"),
  max_jobs: number("The most runs that a drain starts"),
};

export const HOST_FLAG = word("ADDRESS", "Default 127.0.0.1; 0.0.0.0 for every interface");

export function graceOf(given: string | undefined): number {
  return given === undefined ? DEFAULT_GRACE : duration(given, "grace");
}

/** Stops the loops on SIGTERM or SIGINT, and at once on a second. Resolves at the first. */
export function stopOnSignal({ engine }: Project, grace: number): Promise<void> {
  return new Promise((resolve) =>
    onStopSignal((times) => {
      if (times === 1) engine.logger.info(`Stopping. Running jobs get ${grace / 1000} s, or until a second signal.`);
      const stop = (): void => engine.loops.forEach((loop) => loop.stop(times === 1 ? grace : 0));
      stop();
      // A loop that is still connecting joins later.
      setInterval(stop, 50);
      resolve();
    })
  );
}

/**
 * Keeps one handler's stray error from ending the process, and with it every other job. An exception that cannot be
 * traced to a job leaves the process in an unknown state, so then it exits once its running jobs have ended.
 */
export function containStrayErrors({ engine }: Project): void {
  const log = (what: string, error: unknown): void => {
    const job = currentRun.getStore()?.job;
    if (!job) {
      return engine.logger.error(`There was ${what}: ${messageOf(error)}`, { stack: describeFailure(error).stack });
    }
    const why = job.encrypted ? "The job is encrypted, so the error is not shown." : messageOf(error);
    engine.logger.error(`${job.label}: job ${job.id} left ${what}: ${why}`, { id: `${job.id}` });
  };
  ignoreWriteErrors("stdout");
  ignoreWriteErrors("stderr");
  process.on("unhandledRejection", (error) => log("an unhandled rejection", error));
  process.on("uncaughtException", (error) => {
    if (currentRun.getStore()?.job) return log("an uncaught exception", error);
    log("an uncaught exception, so the process stops", error);
    console.error(error);
    for (const loop of engine.loops) loop.stop(DEFAULT_GRACE);
    void Promise.all([...engine.loops].map((loop) => loop.done)).then(() => process.exit(1));
  });
}

/** Resolves when the worker has stopped, and rejects if that was because the schema no longer admits it. */
export async function untilStopped({ engine }: Project, worker: Worker): Promise<void> {
  await worker.done;
  const obsolete = tooNew(engine.store.schema);
  if (worker.health().error === obsolete.message) throw obsolete;
}

/** Describing each job costs a little, so jobs are only counted for a terminal. */
export function withJobCounts<T>({ dueq, engine }: Project, work: () => Promise<T>): Promise<T> {
  const counts = { completed: 0, retried: 0, failed: 0 };
  if (showsProgress()) {
    for (const event of ["completed", "retried", "failed"] as const) dueq.on(event, () => counts[event]++);
  }
  return withProgress(() => {
    const running = [...engine.loops].reduce((sum, loop) => sum + loop.health().running, 0);
    return Object.entries({ running, ...counts }).map(([what, count]) => `${count} ${what}`).join(", ");
  }, work);
}

export async function listenOn({ engine }: Project, fetch: Fetch, port: number, host = "127.0.0.1"): Promise<Server> {
  const log = (error: unknown): void => engine.logger.error(`A request failed: ${messageOf(error)}`);
  return await serveHttp(fetch, host, integer(0, 65_535)(port, "port"), log).catch((error) => {
    const message = `Cannot listen on port ${port} of ${host}: ${messageOf(error)}. Choose another --port or --host.`;
    throw new DueqError("invalid_option", message, { field: "port" });
  });
}
