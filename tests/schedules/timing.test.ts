import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Dueq } from "../../mod.ts";
import { ticksOf } from "../../src/schedules/cron.ts";
import { moveOf } from "../../src/schedules/timing.ts";
import type { Timing } from "../../src/store/queries/schedules.ts";
import { seeded } from "../support/arbitraries.ts";
import { refusal } from "../support/harness.ts";

const MINUTE = 60_000;
const DAY = 86_400_000;

function ticks(pattern: string, zone: string | undefined, from: string | number, to: string | number) {
  const after = ticksOf(pattern, zone);
  const found: string[] = [];
  for (let tick = after(new Date(from)); tick && tick <= new Date(to); tick = after(tick)) {
    found.push(tick.toISOString());
  }
  return found;
}

function move(timing: Timing, cursor: string, now: string | number) {
  const { ticks, to } = moveOf({ name: "s", timing, saved_at: cursor, next_at: cursor }, new Date(now));
  return { ticks: ticks.map((tick) => tick.toISOString()), to: to?.toISOString() };
}

const iso = (...times: string[]) => times.map((time) => new Date(time).toISOString());

/** A day on which the zone's clocks change: at night, at midnight, up to midnight, and by half an hour. */
const CHANGES = [
  ["Europe/Oslo", "2024-03-31"],
  ["Europe/Oslo", "2024-10-27"],
  ["America/New_York", "2024-03-10"],
  ["America/New_York", "2024-11-03"],
  ["America/Santiago", "2024-09-08"],
  ["America/Santiago", "2024-04-07"],
  ["America/Havana", "2024-11-03"],
  ["America/Nuuk", "2024-03-31"],
  ["America/Nuuk", "2024-10-27"],
  ["Australia/Lord_Howe", "2024-10-06"],
  ["Australia/Lord_Howe", "2024-04-07"],
];

test("a fixed time runs once a day, when the clocks first reach or pass it", () => {
  for (const [timeZone, day] of CHANGES) {
    const format = new Intl.DateTimeFormat("sv", { timeZone, dateStyle: "short", timeStyle: "short" });
    const start = Date.parse(day) - 2 * DAY;
    const instants = Array.from({ length: 4 * 96 + 1 }, (_, index) => start + index * 15 * MINUTE);
    const walls = instants.map((instant) => format.format(instant));
    const days = [...new Set(walls.map((wall) => wall.slice(0, 10)))];
    for (const time of ["00:00", "00:30", "01:00", "01:45", "02:00", "02:15", "03:00", "12:00", "23:00", "23:30"]) {
      const expected = days.map((date) => walls.findIndex((wall) => wall >= `${date} ${time}`))
        .filter((index) => index > 0).map((index) => new Date(instants[index]).toISOString());
      const pattern = `${Number(time.slice(3))} ${Number(time.slice(0, 2))} * * *`;
      assert.deepEqual(
        ticks(pattern, timeZone, start, instants.at(-1)!),
        expected,
        `${pattern} in ${timeZone}, ${day}`,
      );
    }
  }
});

test("a list of fixed times keeps its run in a gap, and a wildcard follows real time", () => {
  assert.deepEqual(
    ticks("30 2,14 * * *", "Europe/Oslo", "2024-03-31T00:00Z", "2024-03-31T23:00Z"),
    iso("2024-03-31T03:00+02:00", "2024-03-31T14:30+02:00"),
  );
  for (const [zone, day] of CHANGES) {
    assert.equal(
      ticks("*/30 * * * *", zone, Date.parse(day) - DAY, Date.parse(day) + DAY).length,
      96,
      `${zone}, ${day}`,
    );
  }
});

test("the zone is UTC unless given, and seconds, names and nicknames are read", () => {
  const first = (pattern: string, zone?: string) => ticksOf(pattern, zone)(new Date("2030-01-01T00:00:00.500Z"));
  assert.deepEqual(first("0 8 * * MON"), new Date("2030-01-07T08:00Z"));
  assert.deepEqual(first("0 8 * * MON", "Asia/Kathmandu"), new Date("2030-01-07T08:00+05:45"));
  assert.deepEqual(first("*/5 * * * * *"), new Date("2030-01-01T00:00:05Z"));
  assert.deepEqual(first("@monthly"), new Date("2030-02-01T00:00Z"));
  assert.deepEqual(first("0 0 29 FEB *"), new Date("2032-02-29T00:00Z"));
  assert.equal(first("0 0 0 1 1 * 2029"), null);
});

test('"all" takes every tick and "latest" the last, wherever an outage begins and ends', () => {
  const patterns = fc.constantFrom("*/20 * * * *", "30 2 * * *", "30 23 * * *", "15 1,2,3 * * *", "0,1,2 0 */6 * * *");
  const times = fc.tuple(fc.nat(2 * DAY), fc.nat(1.5 * DAY));
  fc.assert(
    fc.property(fc.constantFrom(...CHANGES), patterns, times, ([timezone, day], cron, [start, length]) => {
      const from = Date.parse(day) - 1.5 * DAY + start;
      const cursor = ticksOf(cron, timezone)(new Date(from))!.toISOString();
      const all = move({ cron, timezone, catch_up: "all" }, cursor, from + length);
      assert.deepEqual(all.ticks, ticks(cron, timezone, from, from + length));
      assert.deepEqual(move({ cron, timezone }, cursor, from + length), { to: all.to, ticks: all.ticks.slice(-1) });
    }),
    seeded(150),
  );
});

test("after years, the latest of millions of ticks is found, and all of them come in batches", () => {
  const [cursor, now] = iso("2020-01-01T00:00Z", "2030-06-01T12:00:00.500Z");
  const [latest, to] = iso("2030-06-01T12:00:00Z", "2030-06-01T12:00:01Z");
  for (const timing of [{ cron: "* * * * * *" }, { cron: "* * * * * *", timezone: "Europe/Oslo" }, { every: 1000 }]) {
    assert.deepEqual(move(timing, cursor, now), { ticks: [latest], to });
    const batch = move({ ...timing, catch_up: "all" }, cursor, now);
    assert.deepEqual([batch.ticks.length, batch.to], [1000, ...iso("2020-01-01T00:16:40Z")]);
  }
});

test("every stays on its grid, however late each look comes", () => {
  const looks = fc.array(fc.nat(100_000), { minLength: 1 });
  fc.assert(
    fc.property(fc.integer({ min: 100, max: 60_000 }), looks, (every, gaps) => {
      let [now, cursor] = [0, new Date(0).toISOString()];
      for (const gap of gaps) cursor = move({ every }, cursor, now += gap).to!;
      assert.equal(Date.parse(cursor), (Math.floor(now / every) + 1) * every);
    }),
    seeded(300),
  );
});

test('"none" keeps a tick that is at most two minutes late, unless there are several', () => {
  const kept = (cron: string, now: string) => move({ cron, catch_up: "none" }, iso("2030-01-01T08:00Z")[0], now).ticks;
  assert.deepEqual(kept("0 * * * *", "2030-01-01T08:01:30Z"), iso("2030-01-01T08:00Z"));
  assert.deepEqual(kept("0 * * * *", "2030-01-01T08:02:30Z"), []);
  assert.deepEqual(kept("0 * * * *", "2030-01-01T11:00:05Z"), iso("2030-01-01T11:00Z"));
  assert.deepEqual(kept("* * * * * *", "2030-01-01T08:00:03Z"), []);
});

test("a bad pattern or zone is refused where the task is defined", () => {
  const causes = [
    ["* * *", /cron must be a cron pattern such as "0 8 \* \* MON", got "\* \* \*"/],
    ["61 * * * *", /minute/],
    ["*/0 * * * *", /step/],
    ["0 0 30 2 *", /No date matches/],
    ["2030-01-01T08:00:00", /use a schedule with at/],
    ["@reboot", /reboot/],
    [5, /a cron pattern .* got 5/],
    [{ timezone: "UTC" }, /cron\.pattern must be/],
    [{ pattern: "@daily", timezone: "Europe/Olso" }, /cron\.timezone .* Did you mean "Europe\/Oslo"/],
    [{ pattern: "@daily", timezone: "new york" }, /Did you mean "America\/New_York"/],
    [{ pattern: "@daily", timezone: "+02:00" }, /IANA time zone/],
    [{ pattern: "@daily", catch_up: true }, /"none", "latest", "all"/],
    [{ pattern: "@daily", timeZone: "UTC" }, /Did you mean "timezone"/],
  ] as const;
  for (const [cron, cause] of causes) {
    assert.throws(
      () => new Dueq().task({ name: "t", cron: cron as string }, () => {}),
      refusal("invalid_option", cause),
    );
  }
  assert.throws(() => new Dueq().task({ name: "t", cron: "1,".repeat(9999) }, () => {}), refusal("limit_exceeded"));
});
