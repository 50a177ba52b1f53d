import type { Core } from "../jobs/core.ts";
import type { Target } from "../jobs/encoder.ts";
import { JOB_RULES } from "../jobs/options.ts";
import { Producer } from "../jobs/producer.ts";
import { cronPattern } from "../schedules/cron.ts";
import { CRON_RULES } from "../schedules/timing.ts";
import type { Limits } from "../store/wire.ts";
import type { Timing } from "../store/queries/schedules.ts";
import { anything, callback, checkOptions, flag, integer, isRecord, name, oneOf, shape } from "../base/rules.ts";
import { schema } from "../base/schema.ts";
import type { Seal } from "../sealing/crypto.ts";
import { describeValue } from "../base/text.ts";
import { durationOfAtLeast } from "../base/time.ts";
import type { Context } from "./context.ts";

/** A task, checked. */
export interface Definition extends Target {
  readonly task: string;
  readonly handler: (input: unknown, context: Context) => unknown;
  readonly producer: Producer;
  readonly limits: Limits | null;
  readonly transactional: boolean;
  readonly cron: { timing: Timing; input: unknown } | undefined;
  readonly on_failure: ((job: unknown, error: Error) => unknown) | undefined;
  /** Throws if the handler cannot run yet, as an instance method cannot without an instance. */
  readonly assertRunnable: (() => unknown) | undefined;
}

/** The queue that a task is defined on. */
export interface Home {
  readonly core: Core;
  readonly queue: string;
  readonly seal?: Seal;
}

export const seal: (value: unknown, field: string) => Seal = oneOf("encrypt", "sign");

const TASK_RULES = {
  name,
  input: schema,
  ...JOB_RULES,
  cron,
  transactional: flag,
  seal,
  unique_key: callback,
  on_duplicate: oneOf("keep", "replace"),
  subject: callback,
  key: callback,
  concurrency: integer(1),
  rate_limit: shape({ max: integer(1), per: durationOfAtLeast("1ms") }, "max", "per"),
  ordered: flag,
  fair: flag,
  on_failure: callback,
};

export function define(
  home: Home,
  options: Record<string, unknown>,
  handler: Definition["handler"],
  assertRunnable?: () => unknown,
): Definition {
  const task = name(options.name, "The name of a task");
  const label = `Task ${describeValue(task)}`;
  const { name: _, input, cron, transactional = false, seal = home.seal, on_failure, ...rest } = checkOptions(
    label,
    options,
    TASK_RULES,
  );
  const { key, unique_key, subject, concurrency, rate_limit, ordered, fair, ...settings } = rest;
  const limited = Boolean(concurrency || rate_limit || ordered || fair);
  const limits = limited ? { concurrency, rate_limit, ordered: ordered || undefined, fair: fair || undefined } : null;
  const target = {
    label,
    queue: home.queue,
    task,
    input,
    seal,
    settings,
    jobKeys: { key, unique_key, subject },
    limited,
  };
  const producer = new Producer(home.core, target);
  return { ...target, handler, producer, limits, transactional, cron, on_failure, assertRunnable };
}

function cron(value: unknown, field: string): { timing: Timing; input: unknown } {
  if (!isRecord(value)) return { timing: { cron: cronPattern(value, field) }, input: undefined };
  const { pattern, input, ...options } = shape({ pattern: cronPattern, input: anything, ...CRON_RULES }, "pattern")(
    value,
    field,
  );
  return { timing: { cron: pattern, ...options }, input };
}
