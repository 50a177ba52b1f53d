import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { test } from "node:test";
import { KINDS } from "../../scripts/chaos/faults.ts";
import { run } from "../support/process.ts";

const chaos = (args: string) => run(["bun", "scripts/chaos/main.ts", ...args.split(" ")]);
const LIMIT = { timeout: 300_000 };

test("a short run of every kind of fault loses nothing", LIMIT, async () => {
  const { code, stdout, stderr } = await chaos(`--seed 1 --jobs 2000 --faults ${KINDS.length} --gap 500`);
  assert.equal(code, 0, stdout + stderr);
  assert.ok(Number(/^faults: (\d+)$/m.exec(stdout)![1]) >= KINDS.length);
});

test("the checker catches a broken claim token", LIMIT, async () => {
  const { code, stdout, stderr } = await chaos("--seed 1 --jobs 1000 --faults 3 --only pause --break-token");
  assert.equal(code, 1, stdout + stderr);
  assert.match(stdout, /^BROKEN +no stale attempt changed a job/m);
  rmSync(/log are in (.*dueq-chaos-.*)/.exec(stdout)![1], { recursive: true });
});

test("a failover under load loses nothing", LIMIT, async () => {
  const { code, stdout, stderr } = await chaos("failover --jobs 6000");
  assert.equal(code, 0, stdout + stderr);
  assert.match(stdout, /^ms from the kill to the next enqueue: \d+$/m);
});
