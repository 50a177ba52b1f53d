// Patterns that other schedulers read differently, or that never tick.
import assert from "node:assert/strict";
import { test } from "node:test";
import { cronPattern, ticksOf } from "../../src/schedules/cron.ts";
import { dbTest, refusal } from "../support/harness.ts";

const AWS = {
  "0 12 * * ? *": "0 12 * * *",
  "0/15 8 ? * MON-FRI *": "0/15 8 * * MON-FRI",
  "0 9 ? * 2-6 2030": "0 9 * * 1-5",
  "0 9 ? * 3#2 *": "0 9 * * 2#2",
};

test("a step may count from a start", () => {
  const same = {
    "0/15 * * * *": "*/15 * * * *",
    "5/20,7 1/12 * * *": "5,7,25,45 1,13 * * *",
    "10/30 0 0 2/10 * *": "10,40 0 0 2,12,22 * *",
    "0 0 1 FEB/6 *": "0 0 1 2,8 *",
    "0 0 * * MON/2": "0 0 * * 1,3,5",
    "0 0 0 1 1 * 2030/2": "0 0 0 1 1 * 2030-2100/2",
  };
  const ticks = (pattern: string) => {
    const after = ticksOf(cronPattern(pattern, "cron"));
    let tick = new Date("2030-01-01Z");
    return Array.from({ length: 12 }, () => tick = after(tick));
  };
  for (const [pattern, spelled] of Object.entries(same)) assert.deepEqual(ticks(pattern), ticks(spelled), pattern);
});

dbTest("a pattern of AWS is refused with its five-field spelling, and one of Quartz is not", async ({ dueq, sql }) => {
  for (const [cron, spelling] of Object.entries(AWS)) {
    const advises = (error: Error) => error.message.includes(`Write it as "${spelling}".`);
    assert.throws(() => dueq.task({ name: "task", cron }, () => {}), advises);
    await assert.rejects(dueq.schedule("aws", { task: "task", cron }), refusal("invalid_option", /AWS/));
    await assert.rejects(sql("select dueq.schedule('aws', task => 'task', cron => $1)", [cron]), advises);
  }
  await sql("select dueq.schedule('noon', task => 'task', cron => '0 0/30 12 * * ?')");
  await dueq.drain();
  assert.deepEqual((await dueq.schedules()).map(({ error, next_at }) => [error, next_at.getUTCHours()]), [[null, 12]]);
});

dbTest("a pattern of AWS that is already stored goes on, with one warning", async ({ dueq, sql, logs }) => {
  dueq.task({ name: "task" }, () => {});
  await dueq.schedule("aws", { task: "task", cron: "0 12 * * *" });
  for (const tick of [1, 2]) {
    await sql(`update dueq.schedules set timing = '{"cron": "0 12 * * ? *"}', next_at = '2020-01-01 00:12Z'`);
    await dueq.drain();
    assert.equal((await dueq.jobs()).length, tick);
  }
  assert.equal(logs.filter((line) => /^warn: Schedule "aws".*Write it as "0 12 \* \* \*"/.test(line)).length, 1);
});

dbTest("a pattern that never ticks is warned of, wherever it comes from", async ({ dueq, sql, logs }) => {
  const cron = "0 0 0 1 1 * 2020";
  const warned = () => logs.flatMap((line) => /^warn: Schedule "(.*?)".*never run/.exec(line)?.[1] ?? []).sort();
  await dueq.schedule("by name", { task: "task", cron });
  assert.deepEqual(warned(), ["by name"]);
  await sql("select dueq.schedule('from sql', task => 'task', cron => $1)", [cron]);
  dueq.task({ name: "declared", cron }, () => {});
  await dueq.drain();
  assert.deepEqual(warned(), ["by name", "from sql", "task:declared"]);
  for (const { error, next_at } of await dueq.schedules()) {
    assert.deepEqual([/never run/.test(error), next_at], [true, null]);
  }
});
