import { flag, integer, listOf, name } from "../base/rules.ts";
import { type Duration, durationOfAtLeast } from "../base/time.ts";

/** The options that a long worker and a drain share. */
export interface RunOptions {
  /** Handlers that run at once in this worker. One that awaits a job's `result()` does not count. Default 10. */
  concurrency?: number;
  /** The queues to claim from. Default: every queue that has a task defined here. */
  queues?: string[];
  /** How long a silent process keeps its jobs; renewed while the handler runs. Default "20s". */
  lease?: Duration;
  /** How often to look for what no notification announced. Default "2s". */
  poll?: Duration;
  /** Whether this process runs scheduled SQL commands. Default false. */
  run_sql?: boolean;
}

/** The options of `dueq.drain`. */
export interface DrainOptions extends RunOptions {
  /** The drain returns within this time. Default: no limit. */
  budget?: Duration;
  /** The most runs to start, but for jobs whose `result()` a handler awaits. Default: no limit. */
  max_jobs?: number;
}

export const RUN_RULES = {
  concurrency: integer(1, 100_000),
  queues: listOf(name),
  lease: durationOfAtLeast("100ms"),
  poll: durationOfAtLeast("10ms"),
  run_sql: flag,
};

export const DRAIN_RULES = { ...RUN_RULES, budget: durationOfAtLeast("1ms"), max_jobs: integer(1) };

/** Checked options, in milliseconds. */
export interface WorkerSettings {
  concurrency: number;
  queues?: string[];
  lease: number;
  poll: number;
  run_sql: boolean;
  max_jobs: number;
  /** A drain: the loop ends when nothing is due. */
  isDrain: boolean;
}

export const DEFAULT_SETTINGS: WorkerSettings = {
  concurrency: 10,
  lease: 20_000,
  poll: 2000,
  run_sql: false,
  max_jobs: Infinity,
  isDrain: false,
};
