import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { DueqError } from "../../mod.ts";
import { MAX_DURATION_MS } from "../../src/base/limits.ts";
import { duration, moment } from "../../src/base/time.ts";
import { anyString, seeded } from "../support/arbitraries.ts";
import { refusal } from "../support/harness.ts";

test("every usual spelling gives the same value", () => {
  const spellings = [
    "90s",
    "1m30s",
    "1.5 min",
    "1 minute, 30 seconds",
    "1 min and 30 sec",
    " PT1M30S ",
    "PT1,5M",
    ".025h",
  ];
  for (const text of spellings) assert.equal(duration(text, "wait"), 90_000, text);
  for (const text of ["2 Days", "48H", "P2D", "p1dt24h", "2\u00a0days"]) {
    assert.equal(duration(text, "wait"), 172_800_000);
  }
});

test("parts add up, however they are spelled and joined", () => {
  const units = [
    [604_800_000, "w", "wk", "weeks"],
    [86_400_000, "d", "D", "day", "Days"],
    [3_600_000, "h", "hr", "HOURS"],
    [60_000, "m", "min", "Minutes"],
    [1000, "s", "sec", "seconds"],
  ] as const;
  const parts = fc.tuple(
    ...units.map(([size, ...names]) =>
      fc.record({ size: fc.constant(size), n: fc.nat(999), unit: fc.constantFrom(...names) })
    ),
  );
  fc.assert(
    fc.property(parts, fc.constantFrom("", " "), fc.constantFrom("", " ", ", ", " and "), (parts, gap, joint) => {
      const total = parts.reduce((sum, { size, n }) => sum + size * n, 0);
      const [w, d, h, m, s] = parts.map(({ n }) => n);
      assert.equal(duration(parts.map(({ n, unit }) => n + gap + unit).join(joint), "wait"), total);
      assert.equal(duration(`P${w}W${d}DT${h}H${m}M${s}S`, "wait"), total);
      assert.equal(duration(`${total / 1000}s`, "wait"), duration(`${total}ms`, "wait"));
    }),
    seeded(500),
  );
});

test("an ambiguous duration is refused with its cause", () => {
  const causes = [
    [10, /^wait must be a duration such as "10s", got 10\.$/],
    ["10", /bare number/],
    ["5M", /minutes or months/],
    ["1 month", /vary in length/],
    ["P1M", /vary in length/],
    ["1y", /vary in length/],
    ["-5s", /negative/],
    ["5s later", /not a number with a unit/],
    ["1h30", /"30" is not a number with a unit/],
    ["1,500ms", /not a number with a unit/],
    ["5 secnds", /Did you mean "seconds"/],
    ["36526d", /100 years/],
    ["", /got ""/],
    ["PT", /got "PT"/],
    ["1s".repeat(5_000_000), /^.{0,150}$/],
  ] as const;
  for (const [value, cause] of causes) assert.throws(() => duration(value, "wait"), refusal("invalid_option", cause));
});

test("an instant is the same in any offset", () => {
  const dates = fc.date({ min: new Date("0002-01-01Z"), max: new Date("9998-01-01Z"), noInvalidDate: true });
  const offsets = fc.constantFrom<[string, number]>(["Z", 0], ["z", 0], ["+02", 120], ["+0545", 345], [
    " -09:30",
    -570,
  ]);
  fc.assert(
    fc.property(dates, offsets, fc.constantFrom("T", " "), (date, [zone, minutes], joint) => {
      const local = new Date(+date + minutes * 60_000).toISOString().slice(0, -1).replace("T", joint);
      assert.equal(moment(local + zone, "at"), date.toISOString());
      assert.equal(moment(date, "at"), date.toISOString());
    }),
    seeded(500),
  );
  assert.equal(moment("2030-01-01 00:00:00.123456+00", "at"), "2030-01-01T00:00:00.123Z");
  assert.equal(moment("1h", "at"), 3_600_000);
});

test("an ambiguous or impossible time is refused with its cause", () => {
  const causes = [
    ["2030-01-01T08:00", /without an offset/],
    ["2030-01-01", /without an offset/],
    ["2030-02-29T08:00Z", /no such day/],
    ["2030-13-01T08:00Z", /no such day/],
    ["2030-01-01T25:00Z", /ISO 8601/],
    ["2030-01-01T08:00+25:00", /ISO 8601/],
    ["tomorrow", /a Date, an ISO 8601 instant with its offset, or a duration/],
    [1_900_000_000_000, /got 1900000000000/],
    [new Date(NaN), /an invalid Date/],
    [new Date(8.64e15), /1 to 9999/],
  ] as const;
  for (const [value, cause] of causes) assert.throws(() => moment(value, "at"), refusal("invalid_option", cause));
});

test("any input gives a time in range or a DueqError", () => {
  const pieces = [
    "1",
    "9999",
    ".",
    ",",
    " ",
    "-",
    "+",
    ":",
    "P",
    "T",
    "Z",
    "M",
    "m",
    "s",
    "d",
    "e",
    "2030-01-01",
    "08:00",
  ];
  const inputs = fc.oneof(fc.string({ unit: fc.constantFrom(...pieces), maxLength: 6 }), anyString, fc.anything());
  const settles = (value: unknown) => {
    try {
      const read = moment(value, "at");
      return typeof read === "string"
        ? Date.parse(read) > 0
        : Number.isInteger(read) && read >= 0 && read <= MAX_DURATION_MS;
    } catch (error) {
      return error instanceof DueqError && error.field === "at";
    }
  };
  fc.assert(fc.property(inputs, settles), seeded(5000));
});
