// This code beside a made-up next release.
import assert from "node:assert/strict";
import * as current from "../../../mod.ts";
import { nextRelease } from "../../../scripts/releases.ts";
import { migrationSql } from "../../../src/store/schema/scripts.ts";
import { REVISION, SCHEMA_VERSION } from "../../../src/store/schema/version.ts";
import { citus, gate, refusal, serverTest, until } from "../../support/harness.ts";
import { untouched } from "./support.ts";

let harmless;
const next = () => harmless ??= nextRelease({ breaking: false });
const define = (dueq, name) => dueq.task({ name: "who" }, (_, job) => job.step("name", () => name));

/** A producer and a worker of one release, under roles that were granted before any upgrade. */
async function deploy({ open }, release, name, roles) {
  const [producer, worker] = roles.map(({ url }) => open(release, { url }));
  define(worker, name);
  const running = await worker.work({ poll: "100ms" });
  const enqueue = define(producer, name);
  return { running, ask: async () => worker.job((await enqueue()).id).result({ timeout: "30s" }) };
}

async function installWithRoles(place) {
  const owner = await place.install(current);
  const roles = [await place.role(), await place.role()];
  await owner.grant(roles[0].name, "producer");
  await owner.grant(roles[1].name, "worker");
  return { owner, roles };
}

const UPGRADES = {
  "the migration is run before the deploy": (dueq) => dueq.migrate(),
  "the new code starts first, and migrates": (dueq) => dueq.stats(),
};
for (const [order, upgrade] of Object.entries(UPGRADES)) {
  serverTest(`both releases work side by side and the old can come back, when ${order}`, async (fixture) => {
    const place = untouched(fixture);
    const { roles } = await installWithRoles(place);
    const old = await deploy(place, current, "old", roles);
    assert.equal(await old.ask(), "old");
    await upgrade(place.open(await next()));
    assert.equal(await old.ask(), "old");

    const fresh = await deploy(place, await next(), "new", roles);
    await Promise.all([old.ask(), fresh.ask()]);
    await old.running.stop();
    assert.equal(await old.ask(), "new");

    await fresh.running.stop();
    await place.open(current).migrate();
    const rolledBack = await deploy(place, current, "rolled back", roles);
    assert.equal(await rolledBack.ask(), "rolled back");
    const latest = "select revision, indexed from dueq.migrations order by version desc limit 1";
    await until(async () => (await place.sql(latest))[0].indexed);
    assert.deepEqual([(await place.sql(latest))[0].revision, place.logs], [REVISION + 1, []]);
    await assert.rejects(
      place.session.begin((tx) => tx.unsafe(migrationSql(place.schema, SCHEMA_VERSION).slice("begin;".length))),
      /newer functions/,
    );
  });
}

serverTest(
  "when enqueue gains an argument, old calls, old grants and the application's views work",
  async (fixture) => {
    const place = untouched(fixture);
    const { owner, roles: [producer] } = await installWithRoles(place);
    const byHand = await place.role();
    await place.sql(`grant usage on schema ${place.schema} to ${byHand.name};
    grant execute on function dueq.enqueue to ${byHand.name}`);
    if (!citus) await place.sql("create view dueq.enqueue_one as select dueq.enqueue('who')");
    await place.open(await next()).migrate();
    for (const { name } of [producer, byHand]) {
      await place.sql(`set local role ${name}; select dueq.enqueue('who', priority => 1)`);
    }
    await place.sql("select dueq.enqueue('who', colour => 'red')");
    if (!citus) await place.sql("select from dueq.enqueue_one");
    assert.equal((await owner.jobs()).length, citus ? 3 : 4);

    // The old code's grant also covers what only the newer schema has.
    const late = await place.role();
    await owner.grant(late.name, "worker");
    const worker = place.open(current, { url: late.url });
    define(worker, "late");
    assert.equal((await worker.drain()).completed, citus ? 3 : 4);
  },
);

serverTest("a breaking revision stops old workers cleanly, and refuses old code that starts", async (fixture) => {
  const place = untouched(fixture);
  const old = await place.install(current);
  const [entered, release] = [gate(), gate()];
  fixture.defer(release.open);
  const slow = old.task({ name: "slow" }, () => (entered.open(), release.opened.then(() => "finished")));
  const worker = await old.work({ poll: "100ms" });
  const held = await slow();
  await entered.opened;

  const breaking = await nextRelease({ breaking: true });
  const fresh = place.open(breaking);
  await fresh.migrate();
  const waiting = await fresh.task({ name: "slow" }, () => "new")();
  await until(() => /Upgrade dueq/.test(worker.health().error ?? ""));
  release.open();
  await worker.done;
  const states = (await fresh.jobs()).map(({ id, state, attempt, errors }) => [id, state, attempt, errors]);
  assert.deepEqual(states, [[held.id, "completed", 1, []], [waiting.id, "ready", 0, []]]);
  assert.equal(place.logs.filter((line) => /Upgrade dueq/.test(line)).length, 1);
  await assert.rejects(old.drain(), refusal("schema_too_new"));
  await assert.rejects(place.open(current).stats(), refusal("schema_too_new", /Upgrade dueq/));

  await place.sql("drop function dueq.find_ids");
  await assert.rejects(old.jobs(), refusal("schema_too_new"));
});

serverTest("on Citus, a function that is replaced keeps its planner setting", async (fixture) => {
  const place = untouched(fixture);
  await place.install(current);
  const count = async (mode) =>
    (await place.sql(`select from pg_proc where pronamespace = '${place.schema}'::regnamespace
      and 'plan_cache_mode=force_${mode}_plan' = any (proconfig)`)).length;
  const before = await count("custom");
  await place.open(await next()).migrate();
  assert.deepEqual([before > 0, await count("custom"), await count("generic")], [true, before, 0]);
}, !citus && "DUEQ_TEST_CITUS_URL names no cluster for this pass");
