import type { Core } from "../jobs/core.ts";
import { JobEncoder, type Target } from "../jobs/encoder.ts";
import { dateOf } from "../base/stored-time.ts";
import { groupOf } from "../store/queries/enqueue.ts";
import {
  deleteSchedule,
  type DueSchedule,
  findSchedules,
  moveSchedules,
  saveSchedule,
  type Timing,
} from "../store/queries/schedules.ts";
import { DueqError } from "../base/errors.ts";
import { anything, checkOptions, name, text } from "../base/rules.ts";
import { describeValue } from "../base/text.ts";
import { type Duration, durationOfAtLeast, moment, type When } from "../base/time.ts";
import { cronPattern } from "./cron.ts";
import { CRON_RULES, type CronOptions, moveOf } from "./timing.ts";

export type Schedule =
  & ({ task: string; queue?: string; input?: unknown } | { sql: string })
  & ({ cron: string } | { every: Duration; at?: When } | { at: When })
  & CronOptions;

export interface ScheduleInfo {
  /** A task's own `cron` is named "task:" and the task's name. */
  name: string;
  queue: string;
  /** "dueq.sql" for scheduled SQL. */
  task: string;
  cron: string | null;
  every: Duration | null;
  timezone: string;
  catch_up: "none" | "latest" | "all";
  /** Null when there is no further tick. */
  next_at: Date | null;
  last_at: Date | null;
  /** Why the schedule does not fire, when it cannot. */
  error: string | null;
}

/** The queue and the task of the jobs that run scheduled SQL. */
export const SQL_TASK = "dueq.sql";
const DECLARED = "task:";

const SCHEDULE_RULES = {
  task: name,
  queue: name,
  input: anything,
  sql: text,
  cron: cronPattern,
  every: durationOfAtLeast("100ms"),
  at: moment,
  ...CRON_RULES,
};

export function declaredName(task: string): string {
  return DECLARED + task;
}

/** `targetOf` finds a task by name, so that a known task's input is validated and sealed. */
export async function schedule(
  core: Core,
  scheduleName: string,
  options: unknown,
  targetOf: (task: string, queue: string | undefined) => Target,
): Promise<void> {
  const label = `Schedule ${describeValue(name(scheduleName, "The name of a schedule"))}`;
  const { task, queue, input, sql, ...timing } = checkOptions(label, options, SCHEDULE_RULES);
  const demand = (holds: boolean, rule: string): void => {
    if (!holds) throw new DueqError("invalid_option", `${label}: ${rule}.`);
  };
  demand(!scheduleName.startsWith(DECLARED), `names that start with "${DECLARED}" belong to tasks with a cron option`);
  demand((task === undefined) !== (sql === undefined), "give either task or sql");
  demand(!sql || (queue === undefined && input === undefined), "queue and input go with task, not with sql");
  demand(!timing.cron !== ((timing.every ?? timing.at) === undefined), "give either cron, or every, at or both");
  const work = sql ? { command: sql } : { job: await jobOf(core, targetOf(task!, queue), input) };
  await saveSchedule(core.store, scheduleName, timing, work);
  core.signals.emit("schedule", "");
}

export async function unschedule(core: Core, scheduleName: string): Promise<boolean> {
  return await deleteSchedule(core.store, text(scheduleName, "The name of a schedule"));
}

/** The JSON of the job that each tick enqueues. */
export async function jobOf(core: Core, target: Target, input: unknown): Promise<string> {
  return groupOf([await new JobEncoder(core, target, {}).encode(input)]);
}

/** Enqueues the ticks that are due. Gives the earliest time at which one of these schedules is due again. */
export async function fireSchedules(
  core: Core,
  due: DueSchedule[],
  now: Date,
): Promise<{ fired: boolean; next: number }> {
  const moves = due.map((schedule) => moveOf(schedule, now));
  if (moves.length > 0) await moveSchedules(core.store, moves);
  for (const { name, error } of moves) {
    if (error) core.logger.error(`Schedule ${describeValue(name)} is stopped. ${error}`);
  }
  return {
    fired: moves.some((move) => move.ticks.length > 0),
    next: Math.min(...moves.map((move) => move.to?.getTime() ?? Infinity)),
  };
}

export async function listSchedules(core: Core): Promise<ScheduleInfo[]> {
  return (await findSchedules(core.store)).map(({ name, queue, task, timing, next_at, last_at, error, saved_at }) => ({
    name,
    queue,
    task,
    cron: timing.cron ?? null,
    every: timing.every ? spell(timing.every) : null,
    timezone: timing.timezone ?? "UTC",
    catch_up: timing.catch_up ?? "latest",
    next_at: next_at === "infinity" ? null : dateOf(next_at) ?? firstTick(name, timing, saved_at),
    last_at: dateOf(last_at),
    error,
  }));
}

function firstTick(name: string, timing: Timing, saved_at: string): Date | null {
  return moveOf({ name, timing, saved_at, next_at: null }, new Date(saved_at)).to;
}

function spell(ms: number): Duration {
  const [unit, size] = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 })
    .find(([, size]) => ms % size === 0)!;
  return `${ms / size}${unit}`;
}
