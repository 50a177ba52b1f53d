import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { SCHEMA_VERSION } from "../../src/store/schema/version.ts";
import { CLEAN, HANDED_BACK, story } from "../support/faults.ts";
import { type Fixture, serverTest, until, url } from "../support/harness.ts";
import type { Runtime } from "../support/process.ts";
import { program } from "../support/programs.ts";

const RUNTIMES: Runtime[] = ["bun", "deno", "node"];
const header = (schema: string) => `const dueq = new Dueq(${JSON.stringify({ url, schema, logger: false })});`;

serverTest("a process that only enqueues, or drains, exits by itself", async ({ schema, defer, sql }) => {
  const launch = program(
    defer,
    `${header(schema)}
    const task = dueq.task({ name: "job", transactional: true }, () => {});
    await Promise.all([task(), dueq.transaction((tx) => task(undefined, { tx }))]);
    if (process.env.DRAIN) await dueq.drain({ budget: "1h" });`,
  );
  for (const env of [{}, { DRAIN: "yes" }] as Record<string, string>[]) {
    for (const { code, stderr } of await Promise.all(RUNTIMES.map((runtime) => launch(runtime, env).exited))) {
      assert.deepEqual([code, stderr], [0, ""]);
    }
  }
  assert.deepEqual(await sql("select state, count(*)::int from dueq.jobs group by 1"), [{
    state: "completed",
    count: 12,
  }]);
});

serverTest("ten processes start on an empty database together", async ({ schema, defer, sql }) => {
  const fresh = `${schema}_fresh`;
  defer(() => sql(`drop schema if exists ${fresh} cascade`));
  const launch = program(
    defer,
    `${header(fresh)}
    const alive = setInterval(() => {}, 1000);
    process.on("SIGUSR2", () => dueq.task({ name: "job" }, () => {})().then(() => clearInterval(alive)));
    console.log("ready");`,
  );
  const children = Array.from({ length: 10 }, () => launch("bun"));
  await Promise.all(children.map((child) => child.printed(/ready/)));
  for (const child of children) child.signal("SIGUSR2");
  for (const { code, stderr } of await Promise.all(children.map((child) => child.exited))) {
    assert.deepEqual([code, stderr], [0, ""]);
  }
  const counts =
    `select (select count(*)::int from ${fresh}.migrations) as migrations, count(*)::int from ${fresh}.jobs`;
  assert.deepEqual(await sql(counts), [{ migrations: SCHEMA_VERSION, count: 10 }]);
});

/** Four workers drain 100,000 jobs. With `lease`, the first kills itself partway. Gives the ids each process ran. */
async function drainWithFour({ dueq, schema, defer, sql }: Fixture, lease?: string) {
  const launch = program(
    defer,
    `import { openSync, writeSync } from "node:fs";
    ${header(schema)}
    const file = openSync("runs", "a");
    let count = 0;
    dueq.task({ name: "job", keep: "0s" }, (n) => {
      writeSync(file, n + "\\n");
      if (process.env.DOOMED && ++count === 500) process.kill(process.pid, "SIGKILL");
    });
    await dueq.work({ lease: process.env.DOOMED, poll: "100ms" });
    console.log("ready");`,
  );
  const workers = [launch("bun", lease ? { DOOMED: lease } : {}), ...RUNTIMES.map((runtime) => launch(runtime))];
  await Promise.all(workers.map((worker) => worker.printed(/ready/)));
  await dueq.task({ name: "job" }, (_: number) => {}).many(Array(100_000).keys());
  if (lease) assert.equal((await workers[0].exited).signal, "SIGKILL");
  await until(async () => (await sql("select from dueq.jobs limit 1")).length === 0, 100_000);
  return readFileSync(join(launch.cwd, "runs"), "utf8").trim().split("\n");
}

serverTest("four worker processes run each of 100,000 jobs exactly once", async (fixture) => {
  const runs = await drainWithFour(fixture);
  assert.deepEqual([runs.length, new Set(runs).size], [100_000, 100_000]);
});

serverTest("none of 100,000 jobs is lost when one of four workers is killed", async (fixture) => {
  const runs = await drainWithFour(fixture, "1s");
  assert.equal(new Set(runs).size, 100_000);
  assert.ok(runs.length > 100_000 && runs.length <= 100_500, `${runs.length} runs`);
});

for (const mode of ["worker", "drain", "handler"]) {
  serverTest(
    `a ${mode} runs the job of a killed worker once its lease has expired`,
    async ({ dueq, schema, defer, sql }) => {
      const job = await dueq.task({ name: "job" }, () => "second")();
      const launch = program(
        defer,
        `${header(schema)}
      dueq.task({ name: "job" }, () => process.kill(process.pid, "SIGKILL"));
      await dueq.work({ lease: "500ms" });`,
      );
      await launch("bun").exited;
      if (mode === "worker") await dueq.work({ poll: "50ms" });
      else await until(async () => (await sql("select from dueq.expired")).length);
      if (mode === "drain") await dueq.drain();
      if (mode === "handler") await dueq.handler().scheduled();
      if (mode === "worker") await job.result();
      assert.deepEqual(await story(job), { ...CLEAN, attempt: 2, stalls: 1, errors: ["lease_lost"] });
    },
  );
}

serverTest("a job that kills its process fails after max_stalls, and its companions complete", async (fixture) => {
  const { dueq, schema, defer, sql } = fixture;
  const jobs = await dueq.task({ name: "job" }, (_: number) => {}).many(Array(8).keys());
  const launch = program(
    defer,
    `${header(schema)}
    dueq.task({ name: "job" }, async (n) => {
      await new Promise((resolve) => setTimeout(resolve, n === 3 ? 20 : 150));
      if (n === 3) process.kill(process.pid, "SIGKILL");
    });
    await dueq.drain();`,
  );
  let kills = 0;
  for (; (await launch("bun").exited).signal; kills++) {
    await sql("update dueq.jobs set wake_at = '2000-01-01' where state = 'running'");
  }
  const states = (await Promise.all(jobs.map(story))).map(({ state }) => state);
  assert.deepEqual([kills, states], [3, jobs.map((_, n) => n === 3 ? "failed" : "completed")]);
  assert.deepEqual((await story(jobs[3])).errors, ["lease_lost", "lease_lost", "lease_lost", "stalled"]);
});

serverTest(
  "a worker stopped by SIGTERM finishes or hands back its jobs, and exits",
  async ({ dueq, schema, defer }) => {
    await Promise.all(RUNTIMES.map(async (runtime) => {
      const launch = program(
        defer,
        `${header(schema)}
      const terminated = new Promise((resolve) => process.once("SIGTERM", resolve));
      dueq.task({ name: "${runtime}" }, (kind) => (console.log(kind), kind === "short" ? terminated : new Promise(() => {})));
      const worker = await dueq.work();
      await terminated;
      await worker.stop({ grace: "100ms" });`,
      );
      const jobs = await dueq.task({ name: runtime }, (_: string) => {}).many(["short", "long"]);
      const child = launch(runtime);
      await child.printed(/short\nlong/);
      child.signal("SIGTERM");
      assert.equal((await child.exited).code, 0);
      assert.deepEqual(await Promise.all(jobs.map(story)), [CLEAN, HANDED_BACK]);
    }));
  },
);
