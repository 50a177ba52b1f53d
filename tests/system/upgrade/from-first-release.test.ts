// The real 0.1.0, built from git history, fills a database and keeps running while this code upgrades it.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import * as current from "../../../mod.ts";
import { firstRelease } from "../../../scripts/releases.ts";
import { MIGRATIONS } from "../../../src/store/schema/migrations/mod.ts";
import { allFinished, citus, gate, refusal, serverTest, sleep, until } from "../../support/harness.ts";
import { run, scratchDirectory } from "../../support/process.ts";
import { keys, objectsOf, untouched } from "./support.ts";

/** The same program, for either release. Each effect is pushed to `done`. */
function defineTasks(dueq, done, hold = (_what) => {}) {
  const effect = async (what) => (await hold(what), done.push(what), what);
  const plain = dueq.task({ name: "plain" }, (what) => effect(typeof what === "string" ? what : `row ${what.new.id}`));
  const flow = async (what, job) => [
    await job.step("first", () => effect(`${what} first`)),
    await job.call("child", plain, `${what} child`),
    await job.sleep("rest", "300ms"),
    await job.step("last", () => effect(`${what} last`)),
  ];
  return {
    plain,
    flow: dueq.task({ name: "flow" }, flow),
    secret: dueq.queue("vault", { seal: "encrypt" }).task({ name: "secret", subject: () => "ada" }, flow),
  };
}
const effectsOf = (what) => [`${what} first`, `${what} child`, `${what} last`];

test("a released migration is never edited", () => {
  const digest = createHash("sha256").update(JSON.stringify(MIGRATIONS[0].tables)).digest("hex");
  assert.deepEqual([digest, MIGRATIONS[0].indexes], [
    "269a7c081f4ba49f8756152877694ec00a9c8d429eb628cc7fdf64ebedddb5ee",
    undefined,
  ]);
});

serverTest(
  "0.1.0's live producers and workers go on through the upgrade, and nothing is lost or done twice",
  async (fixture) => {
    const old = await firstRelease();
    const { schema, sql, open, install, role, logs } = untouched(fixture);
    const owner = await install(old);
    const [producerRole, workerRole, monitorRole] = [await role(), await role(), await role()];
    await owner.grant(producerRole.name, "producer");
    await owner.grant(workerRole.name, "worker");
    await owner.grant(monitorRole.name, "monitor");
    const [done, expected] = [[], []];
    defineTasks(owner, done);
    await sql("create table dueq.orders (id integer primary key)");
    await owner.watch({ name: "orders", table: `${schema}.orders`, task: "plain" });
    await owner.schedule("later", { task: "plain", input: "tick", at: "1h" });
    await owner.queue("inbox").putMany(["held", "taken later", "waiting"]);
    const message = await owner.queue("inbox").get();

    const release = gate();
    fixture.defer(release.open);
    const holding = new Set();
    const oldWorker = open(old, { url: workerRole.url });
    defineTasks(oldWorker, done, (what) => /^held.*(plain|first)$/.test(what) && holding.add(what) && release.opened);
    const worker = await oldWorker.work({ poll: "100ms" });
    const tasks = defineTasks(open(old, { url: producerRole.url }), done);
    await Promise.all([tasks.plain("held plain"), tasks.flow("held flow"), tasks.secret("held secret")]);
    expected.push("held plain", ...effectsOf("held flow"), ...effectsOf("held secret"));
    await until(() => holding.size === 3);

    // Each way to enqueue has a statement of its own, and each must survive the table changing under it.
    const ways = [
      (n) => tasks.plain(`plain ${n}`).then(() => [`plain ${n}`]),
      (n) => tasks.plain(`urgent ${n}`, { priority: 1 }).then(() => [`urgent ${n}`]),
      (n) => tasks.plain(`unique ${n}`, { unique_key: `${n}` }).then(() => [`unique ${n}`]),
      (n) => tasks.plain.many([`a ${n}`, `b ${n}`]).then(() => [`a ${n}`, `b ${n}`]),
      (n) => tasks.secret(`secret ${n}`).then(() => sleep(60)).then(() => effectsOf(`secret ${n}`)),
      (n) => tasks.flow(`flow ${n}`).then(() => sleep(60)).then(() => effectsOf(`flow ${n}`)),
      (n) => sql(`insert into dueq.orders values (${n})`).then(() => [`row ${n}`]),
    ];
    let producing = true;
    const counts = ways.map(() => 0);
    const producers = Promise.all(ways.map(async (way, index) => {
      while (producing) {
        expected.push(...await way(++counts[index]));
        await sleep(5);
      }
    }));
    const allGoOn = () => {
      const before = [...counts];
      return Promise.race([producers, until(() => counts.every((count, index) => count > before[index] + 2))]);
    };
    fixture.defer(() => (producing = false, producers.catch(() => {})));
    await until(() => done.some((what) => /^secret.* child/.test(what)));
    await allGoOn();

    // An open transaction makes the upgrade wait for its lock, with enqueues queued behind each try.
    const reader = await untouchedReader(fixture, schema);
    const upgrade = open(current).migrate();
    await until(async () =>
      (await sql(`select from pg_locks where relation = '${schema}.jobs'::regclass and not granted`)).length
    );
    await allGoOn();
    await until(async () =>
      (await sql(`select from pg_locks where relation = '${schema}.jobs'::regclass and not granted`)).length > 3
    );
    await reader.commit();
    await upgrade;
    await allGoOn();
    producing = false;
    await producers;

    await until(() => /schema has been upgraded.*claims no more.*Upgrade dueq/.test(worker.health().error ?? ""));
    assert.match(logs.join(), /claims no more/);
    release.open();
    await until(() => done.includes("held plain") && done.includes("held secret first"));
    assert.equal(await message.ack("read"), true);
    const later = await owner.queue("inbox").get();
    assert.deepEqual([later.data, await later.ack()], ["taken later", true]);
    await worker.stop();
    await assert.rejects(open(old).stats(), refusal("schema_too_new"));

    const dueq = open(current, { url: workerRole.url });
    defineTasks(dueq, done);
    await dueq.work({ concurrency: 20 });
    assert.equal((await dueq.queue("inbox").get()).data, "waiting");
    await dueq.queue("inbox").clear();
    await defineTasks(open(current, { url: producerRole.url }), done).plain("new producer");
    await sql("select dueq.run_schedule('later')");
    await sql("insert into dueq.orders values (0)");
    expected.push("new producer", "tick", "row 0");
    const monitor = open(current, { url: monitorRole.url });
    await until(() => allFinished(monitor), 100_000);
    assert.deepEqual(done.toSorted(), expected.toSorted());
    assert.deepEqual(
      await sql("select id, errors from dueq.jobs where state <> 'completed' or errors is not null"),
      [],
    );
    const held = (await dueq.jobs({ task: "secret" }))[0];
    assert.deepEqual(held.result, ["held secret first", "held secret child", undefined, "held secret last"]);
    assert.deepEqual([held.enqueued_by, held.timeline.length], [null, 4]);
  },
);

async function untouchedReader(fixture, schema) {
  const { session } = untouched(fixture, "reader");
  const connection = await session.reserve();
  await connection.unsafe(`begin; lock table ${schema}.jobs in access share mode`);
  let ended;
  const commit = () => ended ??= connection.unsafe("commit").then(() => connection.release());
  fixture.defer(commit);
  return { commit };
}

serverTest("a race that 0.1.0 decided keeps its winner", async (fixture) => {
  const { open, install } = untouched(fixture);
  const winners = [];
  const define = (dueq) => {
    const child = dueq.task({ name: "child" }, () => "child");
    return dueq.task({ name: "race" }, async (_, job) => {
      const slow = job.sleep("nap", "1s").then(() => job.step("step", () => "step"));
      const winner = await Promise.race([slow, job.call("child", child)]);
      await slow;
      // This race is between what has already ended, so only the order of a replay decides it.
      winners.push([winner, await Promise.race([job.call("again", child), job.step("quick", () => "quick")])].join());
      await job.sleep("rest", "1h");
    });
  };
  const old = await install(await firstRelease());
  const { id } = await define(old)();
  const worker = await old.work();
  await until(async () => (await old.job(id).info()).steps.some(({ name }) => name === "rest"));
  await worker.stop();
  const dueq = open(current);
  define(dueq);
  const states = (await dueq.job(id).info()).timeline.filter(({ name }) => ["nap", "child", "rest"].includes(name));
  assert.deepEqual(states.map(({ state }) => state), ["completed", "completed", "waiting"]);
  const runs = winners.length;
  for (const _ of [1, 2]) {
    await dueq.job(id).retry();
    await dueq.drain();
  }
  assert.deepEqual([new Set(winners).size, winners.length >= runs + 2], [1, true]);
});

serverTest(
  "the printed upgrade gives the schema of a new installation, as its owner, and rewrites no table",
  async (fixture) => {
    const { schema, sql, open, install, role } = untouched(fixture);
    const owner = await role();
    await sql(`create schema ${schema} authorization ${owner.name}`);
    const old = await install(await firstRelease(), { url: owner.url });
    await defineTasks(old, []).plain("stored");
    const file = () => sql(`select pg_relation_filenode('${schema}.jobs')`);
    const before = await file();
    await assert.rejects(
      open(current, { migrate: false }).stats(),
      refusal("schema_missing", /earlier release.*dueq migrate/),
    );

    const printed = await run([
      "bun",
      "src/cli/bin.ts",
      "migrate",
      "--no-tasks",
      "--schema",
      schema,
      "--print",
      "--from",
      "1",
    ]);
    const applied = await run(["psql", "-q", "-v", "ON_ERROR_STOP=1", process.env.DUEQ_TEST_URL], {
      input: printed.stdout,
    });
    assert.equal(applied.code, 0, applied.stderr);

    const dueq = open(current, { url: owner.url, migrate: false });
    const done = [];
    defineTasks(dueq, done);
    await dueq.drain();
    assert.deepEqual([done, await file()], [["stored"], before]);
    assert.deepEqual(await sql("select indexed from dueq.migrations where version = 2"), [{ indexed: true }]);
    const [upgraded, fresh] = [await objectsOf(dueq, schema), await objectsOf(fixture.dueq, fixture.schema)];
    assert.deepEqual(fresh.filter((object) => !upgraded.includes(object)), []);
    // Only helpers of 0.1.0 are left over, for statements that were under way.
    assert.deepEqual(
      upgraded.filter((object) => !fresh.includes(object) && !/^function (?![^]*security definer)/.test(object)),
      [],
    );
  },
  citus && "only a superuser distributes",
);

serverTest("0.1.0's embedded directory opens, and its half-done jobs go on", async ({ defer }) => {
  const options = { url: `pglite:${join(scratchDirectory(defer), "data")}`, keys, logger: false };
  const done = [];
  const old = new (await firstRelease()).Dueq(options);
  const tasks = defineTasks(old, done);
  await tasks.flow("flow");
  await tasks.secret("secret", { unique_key: "one" });
  await old.drain({ max_jobs: 2 });
  await old.close();
  assert.deepEqual(done.toSorted(), ["flow first", "secret first"]);

  const dueq = new current.Dueq(options);
  defer(() => dueq.close());
  defineTasks(dueq, done);
  await dueq.work();
  await until(() => allFinished(dueq));
  await dueq.migrate();
  assert.deepEqual(done.toSorted(), [...effectsOf("flow"), ...effectsOf("secret")].toSorted());
  assert.equal((await dueq.jobs({ unique_key: "one" })).length, 1);
}, citus && "it uses no server");
