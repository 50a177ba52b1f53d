// Sending to a job, and reading its timeline, from the command line.
import assert from "node:assert/strict";
import { project } from "../../support/cli.ts";
import { type Fixture, serverTest } from "../../support/harness.ts";
import { secret, visitor } from "../../support/visitor.ts";

function commandLine(t: Fixture) {
  const { run } = project(t);
  return (...args: string[]) => run([...args, "--schema", t.schema]);
}

serverTest("send reaches a job by its id or its unique key, and says when it cannot", async (t) => {
  const dueq = commandLine(t);
  const define = (name: string) =>
    t.dueq.task({ name }, async (_: void, { receive }) => [
      (await receive("first", { topic: "go" })).value,
      (await receive("second", { topic: "go" })).value,
    ]);
  const job = await define("order")(undefined, { unique_key: "7" });
  const refund = await define("refund")(undefined, { unique_key: "7" });
  const ambiguous = await dueq("send", "--unique-key", "7", "go");
  assert.equal(ambiguous.code, 2);
  assert.match(ambiguous.stderr, /2 unfinished jobs.*"refund".*"order".*--task/);
  assert.equal((await dueq("send", job.id, "go", "yes")).code, 2);
  assert.equal((await dueq("send", job.id)).code, 2);
  for (const value of ["-1", "2"]) await dueq("send", `#${job.id}`, "go", value, "--idempotency-key", "once");
  const byKey = await dueq("send", "--unique-key", "7", "--task", "order", "go", '{"a":1}', "--json");
  assert.deepEqual(JSON.parse(byKey.stdout), { id: job.id, sent: true });
  await t.dueq.drain();
  assert.deepEqual(await job.result({ timeout: "0s" }), [-1, { a: 1 }]);
  const ended = await dueq("send", job.id, "go");
  assert.deepEqual([ended.code, ended.stdout], [1, `Job ${job.id} is completed, so nothing was sent.\n`]);
  assert.equal((await dueq("send", "--unique-key", "7", "go")).stdout, `Sent to job ${refund.id} on "go".\n`);
  assert.equal((await dueq("send", "--unique-key", "8", "go")).code, 1);
  assert.equal((await dueq("send", "999", "go")).code, 1);
  assert.equal(JSON.parse((await dueq("jobs", "--unique-key", "7", "--json")).stdout).length, 2);
});

serverTest("show prints each step with its duration and failures, and what the job waits for", async (t) => {
  const job = await t.dueq.task({ name: "order" }, async (_: void, job) => {
    const charge = ({ attempt }) => attempt === 1 ? Promise.reject(new Error("declined\x1b[2J")) : "paid";
    await job.step("charge\n", charge, { max_retries: 1, retry_in: "0s" });
    await job.receive("approval", { timeout: "2999-01-01T00:00:00Z" });
  })(undefined, { unique_key: "order 7" });
  await t.dueq.drain();
  const { stdout } = await commandLine(t)("show", job.id);
  assert.match(stdout, /^unique_key +order 7\n/m);
  assert.match(stdout, /^waiting for\n {2}approval: a value on the topic "approval"; times out at 2999-01-01/m);
  assert.match(
    stdout,
    /^ {2}charge +step +completed +\S+ +[\d.]+ m?s +"paid"\n {4}failed at \S+ Error: declined\\u001b/m,
  );
  assert.match(stdout, /^ {2}approval +receive +waiting/m);
});

serverTest("retry says that a suspended job is only replayed, by id and by filter", async (t) => {
  const dueq = commandLine(t);
  const sleeper = t.dueq.task({ name: "sleeper" }, (_: void, job) => job.sleep("nap", "1h"));
  const [first] = await sleeper.many([undefined, undefined]);
  await sleeper(undefined, { schedule_at: "1h" });
  await t.dueq.drain();
  assert.match((await dueq("retry", first.id)).stdout, /^1 job is suspended, .* does not shorten the wait.*\n$/);
  await t.dueq.drain();
  assert.match((await dueq("retry", "--state", "scheduled", "--yes")).stdout, /^1 job retried.\n2 jobs are suspended/);
  await t.dueq.drain();
  assert.deepEqual(JSON.parse((await dueq("retry", first.id, "--json")).stdout), {
    retried: 1,
    replayed: 1,
    unchanged: [],
  });
});

serverTest("of 10,000 steps and 300 children, show and the job's page give a bounded part", async (t) => {
  const child = t.dueq.task({ name: "child", schedule_at: "1h" }, () => {});
  const range = (length: number) => Array.from({ length }, (_, index) => index);
  const job = await t.dueq.task({ name: "long" }, async (_: void, job) => {
    await Promise.all(range(10_000).map((n) => job.step(`step ${n}`, () => n)));
    await Promise.all([...range(300).map((n) => job.call(`child ${n}`, child, undefined)), job.receive("approval")]);
  })();
  await t.dueq.drain();
  const { stdout } = await commandLine(t)("show", job.id);
  assert.ok(stdout.split("\n").length < 300);
  assert.match(stdout, /waiting for\n {2}approval:[^]*and 281 others[^]*Left out: 10,101 earlier steps/);
  assert.match((await commandLine(t)("show", job.id, "--all")).stdout, /^ {2}step 0 /m);
  const page = await (await visitor(t.dueq.handler({ secret })).signIn()).page(`view=job&id=${job.id}`);
  assert.ok(page.length < 200_000, `The page has ${page.length} characters.`);
  assert.match(page, /The first 20 of 301.*Send on approval.*The last 200 of 10,301/);
});
