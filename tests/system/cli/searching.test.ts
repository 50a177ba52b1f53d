import assert from "node:assert/strict";
import { generateKey } from "../../../src/sealing/crypto.ts";
import { project, TASKS } from "../../support/cli.ts";
import { serverTest } from "../../support/harness.ts";

serverTest("failures names the command that retries just one group", async (t) => {
  const { run } = project(t);
  const dueq = (...args: string[]) => run([...args, "--schema", t.schema]);
  const fail = t.dueq.task(
    { name: "fail", max_retries: 0 },
    (status) => Promise.reject(new Error(`HTTP ${status}\x1b`)),
  );
  const [old] = await fail.many([503, 503, 503, 401]);
  await t.dueq.drain();
  await t.sql(`update dueq.jobs set finished_at = now() - interval '3 days' where id = ${old.id}`);
  const { stdout } = await dueq("failures", "--since", "1h");
  assert.match(stdout, /^2 jobs of fail in default failed\n {2}Error: HTTP 503\\u001b\n.*\n\n1 job of fail.*HTTP 401/s);
  assert.equal((await dueq(.../dueq (.*)/.exec(stdout)[1].split(" "), "--yes")).stdout, "2 jobs retried.\n");
});

serverTest("a search of payloads that stops early says so, and goes on", async (t) => {
  const { run } = project(t);
  const search = (...args: string[]) => run(["jobs", "--payload", '{"order":0}', ...args, "--schema", t.schema]);
  const [wanted] = await t.dueq.task({ name: "a" }, () => {}).many(
    Array.from({ length: 110 }, (_, order) => ({ order })),
  );
  // Each scan stops after one job of this size.
  await t.sql("update dueq.jobs set size = 100000000");
  const { stdout, stderr } = await search();
  assert.match(stdout, /No job so far matches.*use --payload-text. Encrypted payloads are never searched/);
  const [, after] = /Not every job was searched. To go on, add --after (\d+)/.exec(stderr);
  for (const rest of await Promise.all([search("--json", "--after", after), search("--json", "--thorough")])) {
    assert.deepEqual([JSON.parse(rest.stdout).map(({ id }) => id), rest.stderr], [[wanted.id], ""]);
  }
});

serverTest("update validates a new input and retries, and delete asks first", async (t) => {
  const { run } = project(t, TASKS);
  const job = await t.dueq.task({ name: "double" }, () => {})({ n: "one" });
  await job.cancel();
  const [invalid, unasked] = await Promise.all([run(["update", job.id, '{"n": "two"}']), run(["delete", job.id])]);
  assert.deepEqual([invalid.code, unasked.code], [2, 2]);
  assert.match(invalid.stderr, /input\.n is not valid/);
  const fixed = await run(["update", job.id, "--file", "-", "--priority", "3", "--retry"], { input: '{\n"n": 2}' });
  assert.equal(fixed.stdout, `Job ${job.id} is updated and retried.\n`);
  const { state, payload, priority } = await job.info();
  assert.deepEqual([state, payload, priority], ["ready", { n: 2 }, 3]);
  const deleted = await run(["delete", job.id, "999", "--yes", "--json"]);
  assert.deepEqual([deleted.code, JSON.parse(deleted.stdout), await job.info()], [
    1,
    { deleted: 1, missing: ["999"] },
    null,
  ]);
});

serverTest("a search by a key that is hidden from this process says what it could not search", async (t) => {
  const { run } = project(t);
  const key = generateKey();
  await t.open({ keys: [key] }).task({ name: "a", seal: "encrypt" }, (_: number) => {})(1, { unique_key: "order 7" });
  const filter = ["--unique-key", "order 7", "--schema", t.schema];
  const [listed, cancelled, found] = await Promise.all([
    run(["jobs", ...filter]),
    run(["cancel", "--yes", ...filter]),
    run(["jobs", "--json", ...filter], { env: { DUEQ_KEYS: key } }),
  ]);
  for (const { stderr } of [listed, cancelled]) assert.match(stderr, /sealed by the key .* not searched.*DUEQ_KEYS/);
  assert.deepEqual([JSON.parse(found.stdout).length, found.stderr], [1, ""]);
});
