import { Cron } from "croner";
import { messageOf } from "../base/errors.ts";
import { name, refuse } from "../base/rules.ts";

/** The first tick after a time, or null when there is none. */
export type Successor = (time: Date) => Date | null;

const DAY_MS = 86_400_000;
/** Of the second, minute, hour, day of the month, month, day of the week and year. */
const LAST_VALUES = [59, 59, 23, 31, 12, 6, 9999];

/** The rule for a `cron` option. */
export function cronPattern(value: unknown, field: string): string {
  const fail = (hint: string): never => refuse(field, 'a cron pattern such as "0 8 * * MON"', value, hint);
  const pattern = typeof value === "string" ? name(value, field).trim() : fail("");
  // Croner would read text with a colon as a single date.
  if (pattern.includes(":")) fail(" For a single time, use a schedule with at.");
  const fiveFields = fromAws(pattern);
  if (fiveFields) fail(` ${awsAdvice(fiveFields)}`);
  let first: Date | null;
  try {
    first = ticksOf(pattern)(new Date(0));
  } catch (error) {
    return fail(` ${messageOf(error).replace(/^CronPattern: /, "")}`);
  }
  return first ? pattern : fail(" No date matches it.");
}

/**
 * The five-field spelling of a pattern in the form of AWS, else undefined. AWS has no seconds and ends with the year, so
 * its "?" stands where six fields here have the hour or the month.
 */
export function fromAws(pattern: string): string | undefined {
  const fields = pattern.trim().split(/\s+/);
  if (fields.length !== 6 || (fields[2] !== "?" && fields[4] !== "?")) return undefined;
  // AWS numbers the days of the week from Sunday = 1.
  const weekdays = fields[4]!.replace(/(?<![#/\d])[1-7]/g, (day) => `${Number(day) - 1}`);
  return [...fields.slice(0, 4), weekdays].join(" ").replaceAll("?", "*");
}

export function awsAdvice(fiveFields: string): string {
  return `It looks like a pattern of AWS, but here the first of six fields is the second. Write it as "${fiveFields}".`;
}

/** The ticks of a pattern in a time zone. Throws if the pattern cannot be read. */
export function ticksOf(given: string, timezone = "UTC"): Successor {
  const pattern = withExplicitRanges(given);
  // An offset, unlike a zone, does not load Intl's data, which would slow a cold start.
  const plain = new Cron(pattern, { utcOffset: 0 });
  const onWall: Successor = (time) => plain.nextRun(time);
  if (timezone === "UTC") return onWall;
  // Without this rule, "30 2,14 * * *" would lose the run that falls in a daylight-saving gap.
  const zoned = new Cron(pattern, { timezone, fixedTimeRule: "no-wildcard" });
  if (!isFixedTime(pattern)) return (time) => zoned.nextRun(time);
  const wall = wallClock(timezone);
  return (time) => {
    const [next, wanted] = [zoned.nextRun(time), onWall(wall(time))];
    if (!next || !wanted || dayOf(wall(next)) <= dayOf(wanted)) return next;
    // Croner drops a run whose gap lasts until midnight, as Greenland's does. It belongs at the end of that gap.
    const midnight = new Cron("0 0 * * *", { timezone }).nextRuns(3, new Date(wanted.getTime() - DAY_MS))
      .find((start) => wall(start) > wanted)!;
    const inGap = wall(new Date(midnight.getTime() - 1000)) < wanted;
    return inGap && midnight > time ? midnight : next;
  };
}

/** Spells a step from a start, such as the minutes "5/15", as the range that Croner takes: "5-59/15". */
function withExplicitRanges(pattern: string): string {
  const fields = pattern.trim().split(/\s+/);
  const lastValues = fields.length === 5 ? LAST_VALUES.slice(1) : LAST_VALUES;
  return fields.map((field, index) => field.replace(/(?<=^|,)(\d+|[a-z]{3})(?=\/)/gi, `$1-${lastValues[index]}`)).join(
    " ",
  );
}

/** No wildcard and no step in the fields before the day of the month. */
function isFixedTime(pattern: string): boolean {
  const fields = pattern.trim().split(/\s+/);
  return !/[*?/@]/.test(fields.slice(0, fields.length > 5 ? 3 : 2).join());
}

/** What a zone's clocks show at an instant, as if that were UTC. */
function wallClock(timeZone: string): (instant: Date) => Date {
  const format = new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" });
  return (instant) => {
    const [, sign = "+", hours = 0, minutes = 0] = /GMT([+-])(\d\d):(\d\d)/.exec(format.format(instant)) ?? [];
    return new Date(instant.getTime() + Number(`${sign}60000`) * (Number(hours) * 60 + Number(minutes)));
  };
}

function dayOf(wall: Date): number {
  return Math.floor(wall.getTime() / DAY_MS);
}
