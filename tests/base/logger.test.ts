import assert from "node:assert/strict";
import process from "node:process";
import { test } from "node:test";
import { format } from "node:util";
import { createLogger } from "../../src/base/logger.ts";

function sinkOf(write: (...args: unknown[]) => unknown) {
  return { debug: write, info: write, warn: write, error: write };
}

/** What `body` writes with console.error, under a value of DUEQ_LOG. */
function printed(setting: string, body: () => void) {
  const lines: string[] = [];
  const [error, before] = [console.error, process.env.DUEQ_LOG ?? ""];
  console.error = (...args) => void lines.push(format(...args));
  process.env.DUEQ_LOG = setting;
  try {
    body();
  } finally {
    console.error = error;
    process.env.DUEQ_LOG = before;
  }
  return lines;
}

test("a logger gets the message first, and one shaped like pino the fields first", () => {
  const calls: unknown[] = [];
  const sink = sinkOf((...args) => calls.push(args));
  const [winston, pino] = [{ ...sink, child() {} }, { ...sink, child() {}, bindings() {} }];
  for (const each of [sink, winston, pino]) createLogger(each).warn("late", { id: "1" });
  assert.deepEqual(calls, [["late", { id: "1" }], ["late", { id: "1" }], [{ id: "1" }, "late"]]);
});

test("the console does not read a message as a format", () => {
  const { error } = createLogger(console);
  const lines = printed("", () => (error("100%s", { id: 1 }), error("100%")));
  assert.deepEqual(lines.map((line) => line.replace(/\s+/g, " ")), ["100%s { id: 1 }", "100%"]);
});

test("by default a message is one line, debug is left out, and false is silent", () => {
  const lines = printed("", () => {
    createLogger(undefined).warn("first\r\nsecond\x1b[2J");
    createLogger(undefined).debug("detail");
    createLogger(false).error("unheard");
  });
  assert.deepEqual(lines, ["dueq: first second [2J"]);
});

test("DUEQ_LOG=json gives one object a line", () => {
  const [line] = printed("json", () => createLogger(undefined).error("a\nb", { id: "1", level: "mine" }));
  const { time, ...rest } = JSON.parse(line);
  assert.deepEqual(rest, { level: "error", message: "a\nb", id: "1" });
  assert.ok(Date.parse(time) > 0 && !line.includes("\n"));
});

test("a logger that throws or rejects harms nothing", async () => {
  for (const write of [() => assert.fail("broken"), () => Promise.reject(new Error("broken"))]) {
    assert.equal(await createLogger(sinkOf(write)).error("lost"), undefined);
  }
});
