// Real processes that are killed, frozen, cut off or busy. The scenarios wait out real graces, so they run side by side.
import assert from "node:assert/strict";
import process from "node:process";
import { startProxy } from "../../scripts/chaos/proxy.ts";
import { type Postgres, startPostgres } from "../../scripts/postgres.ts";
import { SERVER_IDENTITY } from "../../src/store/sql/workers.ts";
import { project } from "../support/cli.ts";
import { CLEAN, ending, story } from "../support/faults.ts";
import { allFinished, type Fixture, serverTest, sleep, until, url } from "../support/harness.ts";
import { noPgbouncer, startPgbouncer } from "../support/pgbouncer.ts";
import { type Runtime, start } from "../support/process.ts";
import { program } from "../support/programs.ts";

/** Longer than the grace of a worker that has lost its lock. */
const PAST_GRACE_MS = 5000;
const STALLED_ONCE = { ...CLEAN, attempt: 2, stalls: 1, errors: ["lease_lost"] };

/** Runs each scenario in a schema of its own. */
function sideBySide(fixture: Fixture, scenarios: ((fixture: Fixture) => Promise<unknown>)[]) {
  return Promise.all(scenarios.map((scenario, index) => {
    const schema = `${fixture.schema}_${index}`;
    fixture.defer(() => fixture.sql(`drop schema if exists ${schema} cascade`));
    const open: Fixture["open"] = (options) => fixture.open({ schema, ...options });
    return scenario({ ...fixture, schema, open, dueq: open() });
  }));
}

function launch({ defer, schema }: Fixture, address: string, source: string, options = {}, runtime: Runtime = "bun") {
  const header = `const dueq = new Dueq(${JSON.stringify({ url: address, schema, ...options })});
    const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);`;
  return program(defer, `${header}\n${source}`)(runtime);
}

/** A process that holds one job under a lease of an hour, and a rival in this process that would complete it. */
async function holder(fixture: Fixture, address: string, rivalAddress = url, options = {}) {
  const rival = fixture.open({ url: rivalAddress });
  const job = await rival.task({ name: "job" }, () => {})();
  const source = `dueq.task({ name: "job" }, () => (console.log("holding"), new Promise(() => {})));
    await dueq.work({ lease: "1h" });`;
  const child = launch(fixture, address, source, options);
  await child.printed(/holding/);
  await rival.work({ poll: "100ms" });
  const assertKept = async () => {
    await sleep(PAST_GRACE_MS);
    // The first statement after a failover may still meet a connection to the old server.
    assert.deepEqual(await until(() => story(job).catch(() => undefined)), { ...CLEAN, state: "running" });
  };
  const assertRecoveredAfterKill = async () => {
    await child.kill();
    assert.deepEqual(await ending(job), STALLED_ONCE);
    assert.equal((await rival.workers()).find(({ pid }) => pid === child.pid)!.state, "dead");
  };
  return { child, rival, assertKept, assertRecoveredAfterKill };
}

const killed = async (fixture: Fixture) => (await holder(fixture, url)).assertRecoveredAfterKill();
const killedWithoutNotify = async (fixture: Fixture) =>
  (await holder(fixture, url, url, { notify: false })).assertRecoveredAfterKill();

async function killedAlone(fixture: Fixture) {
  const child = launch(fixture, url, `await dueq.work({ lease: "1h" }); console.log("ready");`);
  await child.printed(/ready/);
  await child.kill();
  await until(async () => (await fixture.dueq.workers())[0].state === "dead");
}

async function cutOff(fixture: Fixture) {
  const proxy = await startProxy(url);
  fixture.defer(proxy.down);
  const { assertKept, assertRecoveredAfterKill } = await holder(fixture, proxy.url);
  await proxy.down();
  await sleep(500);
  await proxy.up();
  await assertKept();
  await assertRecoveredAfterKill();
}

async function frozen(fixture: Fixture) {
  const { child, assertKept } = await holder(fixture, url);
  child.signal("SIGSTOP");
  await assertKept();
}

async function pooled(fixture: Fixture) {
  const { child, assertKept } = await holder(fixture, await startPgbouncer(fixture.defer));
  assert.deepEqual(await fixture.sql(`select locked_on from ${fixture.schema}.workers where pid = ${child.pid}`), [{
    locked_on: null,
  }]);
  await child.kill();
  await assertKept();
}

serverTest(
  "a killed worker's job restarts long before its lease ends, and a live worker keeps its job",
  (fixture) =>
    sideBySide(fixture, [killed, killedWithoutNotify, killedAlone, cutOff, frozen, ...noPgbouncer ? [] : [pooled]]),
);

serverTest(
  "a restart, a crash or a failover of the server takes no job from a worker that is slow to return",
  async (fixture) => {
    const primary = await startPostgres();
    fixture.defer(primary.stop);
    const standby = await startPostgres({ standby_of: primary });
    fixture.defer(standby.stop);
    const address = `postgres://postgres@127.0.0.1:${primary.port},127.0.0.1:${standby.port}/postgres`;
    const { child, rival, assertKept, assertRecoveredAfterKill } = await holder(fixture, address, address);
    const query = async (text: string) => await rival.transaction((tx) => tx.query<Record<string, string>>(text));
    const lockedOn = async () =>
      (await query(`select locked_on from ${fixture.schema}.workers where pid = ${child.pid}`).catch(() => []))[0]
        ?.locked_on;
    const mishaps: ((server: Postgres) => unknown)[] = [
      (server) => server.control("restart", "-m", "fast"),
      // The server ends every session when one of its processes dies, and keeps its start time.
      async (server) => server.control("kill", "KILL", `${(await query("select pg_backend_pid() as pid"))[0].pid}`),
      (server) => (server.control("stop", "-m", "fast"), standby.control("promote")),
    ];
    for (const mishap of mishaps) {
      const before = await until(lockedOn);
      child.signal("SIGSTOP");
      await mishap(primary);
      const identity = async () => (await query(`select ${SERVER_IDENTITY} as identity`).catch(() => []))[0]?.identity;
      await until(async () => ![undefined, before].includes(await identity()), 60_000);
      await assertKept();
      child.signal("SIGCONT");
      await until(async () => ![undefined, null, before].includes(await lockedOn()));
    }
    await assertRecoveredAfterKill();
  },
);

/** Two processes run the task "job", which blocks for as many milliseconds as its input says. Gives their output. */
async function blockers(fixture: Fixture, options: object, inputs: number[], lease = "1s") {
  const source = `dueq.task({ name: "job", ...${JSON.stringify(options)} }, (ms) => { console.log("run"); block(ms); });
    await dueq.work({ lease: "${lease}", poll: "100ms" });
    console.log("ready");`;
  const children = [launch(fixture, url, source), launch(fixture, url, source, {}, "node")];
  await Promise.all(children.map((child) => child.printed(/ready/)));
  const jobs = await fixture.dueq.task({ name: "job" }, (_: number) => {}).many(inputs);
  await until(() => allFinished(fixture.dueq), 60_000);
  const output = () => children.map(({ output }) => output.stdout + output.stderr).join("");
  return { jobs, output, runs: output().match(/^run$/gm)!.length };
}

async function manyShortBlocks(fixture: Fixture) {
  const { jobs, runs } = await blockers(fixture, {}, Array(10).fill(600), "4s");
  assert.deepEqual([runs, await Promise.all(jobs.map(story))], [10, jobs.map(() => CLEAN)]);
}

async function longBlockWithLease(fixture: Fixture) {
  const { jobs, runs } = await blockers(fixture, { lease: "30s" }, [2500, 0, 0]);
  assert.deepEqual([runs, await Promise.all(jobs.map(story))], [3, jobs.map(() => CLEAN)]);
}

async function longBlockWithoutLease(fixture: Fixture) {
  const { jobs: [blocker, ...others], output } = await blockers(fixture, { max_stalls: 2 }, [2500, 0, 0]);
  assert.match((await blocker.info())!.errors[0].message, /set its task's lease option/);
  await until(() => /Task "job": the process was blocked .* lease option/.test(output()));
  // The others were only waiting behind it, so their stalls are taken back.
  for (const job of others) await until(async () => (await story(job)).stalls === 0);
}

async function leaseCoversTheProcess(fixture: Fixture) {
  const proxy = await startProxy(url);
  fixture.defer(proxy.down);
  const { dueq } = fixture;
  const bystander = await dueq.queue("other").task({ name: "bystander" }, () => {})();
  const child = launch(
    fixture,
    proxy.url,
    `let finish;
    dueq.queue("other").task({ name: "bystander" }, () => new Promise((resolve) => (finish = resolve, console.log("holding"))));
    dueq.task({ name: "job", lease: "1m" }, () => { console.log("blocking"); block(${PAST_GRACE_MS}); finish(); });
    for (const queue of ["other", "default"]) await dueq.work({ lease: "3s", queues: [queue] });`,
  );
  await child.printed(/holding/);
  const job = await dueq.task({ name: "job" }, () => {})();
  await child.printed(/blocking/);
  proxy.strike("drop");
  await dueq.work({ poll: "100ms" });
  assert.deepEqual([await ending(job), await ending(bystander)], [CLEAN, CLEAN]);
}

serverTest(
  "jobs that block the event loop run once, given a lease that is long enough",
  (fixture) => sideBySide(fixture, [manyShortBlocks, longBlockWithLease, longBlockWithoutLease, leaseCoversTheProcess]),
);

const STRAY_TASKS = `import { Dueq } from "dueq";
  export const dueq = new Dueq({ schema: "SCHEMA" });
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  dueq.task({ name: "reject" }, () => void pause(20).then(() => { throw new Error("late rejection"); }));
  dueq.task({ name: "throw" }, () => void setTimeout(() => { throw new Error("late exception"); }, 20));
  dueq.task({ name: "noisy", max_retries: 5, retry_in: "20ms" }, (_, { attempt }) => {
    console.log("noise");
    if (attempt < 6) throw new Error("again");
  });
  dueq.task({ name: "bystander" }, () => pause(500));`;

serverTest(
  "under dueq work, a handler's stray error is logged with its job, and the rest run on",
  (fixture) =>
    sideBySide(
      fixture,
      (["bun", "deno", "node"] as const).map((runtime) => async (fixture) => {
        const enqueue = (name: string) => fixture.dueq.task({ name }, () => {})();
        const [rejects, throws, bystander] = [
          await enqueue("reject"),
          await enqueue("throw"),
          await enqueue("bystander"),
        ];
        const child = project(fixture, { "tasks/all.js": STRAY_TASKS }).start(["work"], { runtime });
        // Bun does not tell whose rejection it is.
        const culprit = runtime === "bun" ? "There was" : `Task "reject": job ${rejects.id} left`;
        await child.printed(new RegExp(`${culprit} an unhandled rejection: late rejection`), 20_000);
        // Deno does not tell whose exception it is, so there the process exits once its jobs have ended.
        if (runtime === "deno") assert.equal((await child.exited).code, 1);
        else await child.printed(new RegExp(`job ${throws.id} left an uncaught exception: late exception`), 20_000);
        assert.deepEqual(await ending(bystander), CLEAN);
      }),
    ),
);

serverTest("a worker whose log has no reader any more runs on", async (fixture) => {
  const { dueq, defer } = fixture;
  const { cwd } = project(fixture, { "tasks/all.js": STRAY_TASKS });
  const jobs = [await dueq.task({ name: "noisy" }, () => {})(), await dueq.task({ name: "bystander" }, () => {})()];
  const command = "node node_modules/dueq/src/cli/dueq.js work 2>&1 | head -1";
  const shell = start(["sh", "-c", command], { cwd, detached: true, env: { DATABASE_URL: url } });
  defer(() => (process.kill(-shell.pid, "SIGKILL"), shell.exited));
  const endings = await Promise.all(jobs.map((job) => ending(job)));
  assert.deepEqual(endings.map(({ state, stalls }) => [state, stalls]), [["completed", 0], ["completed", 0]]);
});

serverTest("dueq work exits with an error once the schema no longer admits it", async (fixture) => {
  const child = project(fixture, { "tasks/all.js": STRAY_TASKS }).start(["work", "--poll", "50ms"]);
  await child.printed(/Working on/);
  await fixture.sql(
    "update dueq.migrations set revision = 99, oldest_revision = 99; drop function dueq.run_maintenance",
  );
  const { code, stderr } = await child.exited;
  assert.notEqual(code, 0);
  assert.match(stderr, /upgraded past what this release can use/);
});
