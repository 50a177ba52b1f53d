// The rules for steps that hold with and without a database.
import { DueqError, messageOf } from "../../base/errors.ts";
import { retryPolicy } from "../../base/retry.ts";
import { type Checked, checkOptions, integer, name as checkName } from "../../base/rules.ts";
import { schema } from "../../base/schema.ts";
import { describeValue } from "../../base/text.ts";
import { durationOfAtLeast, type Moment, moment } from "../../base/time.ts";
import type { Codec } from "../../codec/codec.ts";

const STEP_RULES = { max_retries: integer(0), retry_in: retryPolicy, timeout: durationOfAtLeast("1ms") };
const RECEIVE_RULES = { topic: checkName, input: schema, timeout: moment };

export type StepSettings = Checked<typeof STEP_RULES>;
export type ReceiveSettings = Checked<typeof RECEIVE_RULES> & { topic: string };

/** Undefined for a step without options, whose body is given no argument. */
export function stepSettings(name: string, options: unknown): StepSettings | undefined {
  return options === undefined ? undefined : checkOptions(`The step ${describeValue(name)}`, options, STEP_RULES);
}

export function receiveSettings(name: string, options: unknown): ReceiveSettings {
  return { topic: name, ...checkOptions(`The receive ${describeValue(name)}`, options, RECEIVE_RULES) };
}

/** `used` holds the names that are under way or have succeeded in this run. */
export function claimName(used: Set<string>, kind: string, name: string): void {
  checkName(name, `The name of a ${kind}`);
  if (used.has(name)) throw stepError(kind, name, "repeats a name. Each needs its own; in a loop, add the index");
  used.add(name);
}

/** Its error fails the job at once, because another run would repeat the step's effects and end the same way. */
export function encodeStep(codec: Codec, name: string, value: unknown): string {
  try {
    return codec.encode(value, "result");
  } catch (error) {
    throw stepError("step", name, `gave what cannot be stored: ${messageOf(error).replace(/\.$/, "")}`);
  }
}

export function stepError(kind: string, name: string, cause: string): DueqError {
  return new DueqError("invalid_step", `The ${kind} ${describeValue(name)} ${cause}.`);
}

/** In milliseconds since 1970, as `now` is. */
export function instantOf(when: Moment, now: number): number {
  return typeof when === "number" ? now + when : Date.parse(when);
}
