import { Cron } from "croner";
import { messageOf } from "../base/errors.ts";
import { name, refuse } from "../base/rules.ts";

/** The first tick after a time, or null when there is none. */
export type Successor = (time: Date) => Date | null;

const DAY = 86_400_000;

export function cronPattern(value: unknown, field: string): string {
  const fail = (hint: string): never => refuse(field, 'a cron pattern such as "0 8 * * MON"', value, hint);
  const pattern = typeof value === "string" ? name(value, field).trim() : fail("");
  // Croner would read text with a colon as a single date.
  if (pattern.includes(":")) fail(" For a single time, use a schedule with at.");
  let first: Date | null;
  try {
    first = ticksOf(pattern)(new Date(0));
  } catch (error) {
    return fail(` ${messageOf(error).replace(/^CronPattern: /, "")}`);
  }
  return first ? pattern : fail(" No date matches it.");
}

export function ticksOf(pattern: string, timezone = "UTC"): Successor {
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
    const midnight = new Cron("0 0 * * *", { timezone }).nextRuns(3, new Date(wanted.getTime() - DAY))
      .find((start) => wall(start) > wanted)!;
    const inGap = wall(new Date(midnight.getTime() - 1000)) < wanted;
    return inGap && midnight > time ? midnight : next;
  };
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
  return Math.floor(wall.getTime() / DAY);
}
