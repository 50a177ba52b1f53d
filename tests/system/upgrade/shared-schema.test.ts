// A schema that dueq shares with an application, as "public" is on Supabase.
import assert from "node:assert/strict";
import * as current from "../../../mod.ts";
import { firstRelease, nextRelease } from "../../../scripts/releases.ts";
import { engineOf } from "../../../src/client.ts";
import { examine } from "../../../src/cli/doctor.ts";
import { refusal, serverTest } from "../../support/harness.ts";
import { untouched } from "./support.ts";

async function openToAll({ schema, sql }, { name }) {
  await sql(`create schema if not exists ${schema}; grant usage on schema ${schema} to ${name}`);
  for (const kind of ["tables", "functions", "sequences"]) {
    await sql(`alter default privileges in schema ${schema} grant all on ${kind} to ${name}`);
  }
}

/** The objects of the schema on which a role has any privilege. */
async function reachable({ schema, sql }, { name }) {
  const rows = await sql(`
    select relname as name from pg_class where relnamespace = '${schema}'::regnamespace and case
      when relkind = 'S' then has_sequence_privilege('${name}', oid, 'usage, select, update')
      when relkind in ('r', 'v') then has_table_privilege('${name}', oid, 'select, insert, update, delete, truncate') end
    union all
    select proname from pg_proc where pronamespace = '${schema}'::regnamespace and has_function_privilege('${name}', oid, 'execute')`);
  return rows.map(({ name }) => name).sort();
}

const privileges = async (dueq) =>
  (await examine(engineOf(dueq), 60_000)).filter(({ check }) => check === "privileges");

serverTest(
  "default privileges give nothing of dueq's away, at the installation or later, and doctor lists grantees",
  async (fixture) => {
    const place = untouched(fixture);
    const [anon, worker] = [await place.role(), await place.role()];
    await openToAll(place, anon);
    await place.sql("create table dueq.orders (id integer); create function dueq.own() returns integer return 1");
    const dueq = await place.install(current);
    await dueq.grant(worker.name, "worker");
    assert.deepEqual(await reachable(place, anon), ["orders", "own"]);
    assert.deepEqual((await privileges(dueq)).map(({ status }) => status), ["ok"]);

    await place.sql(`grant all on dueq.jobs, dueq.schedules to ${anon.name}`);
    const [finding, ...others] = await privileges(dueq);
    assert.deepEqual([finding.status, others], ["problem", []]);
    assert.match(finding.message, new RegExp(`${anon.name}.*jobs, schedules`));
    await place.sql(finding.remedy.slice(finding.remedy.indexOf("revoke all")));
    await place.open(await nextRelease({ breaking: false })).migrate();
    assert.deepEqual(await reachable(place, anon), ["orders", "own"]);
  },
);

serverTest(
  "the upgrade takes from a role without a login what default privileges gave it under 0.1.0",
  async (fixture) => {
    const place = untouched(fixture);
    const [anon, app] = [await place.role("nologin"), await place.role()];
    for (const role of [anon, app]) await openToAll(place, role);
    await place.install(await firstRelease());
    assert.ok((await reachable(place, anon)).includes("jobs"));
    const owner = place.open(current);
    await owner.migrate();
    assert.deepEqual(await reachable(place, anon), []);
    // The application may be connected as a role that can log in, so that one goes on working, and is listed.
    const dueq = place.open(current, { url: app.url });
    await dueq.task({ name: "task" }, (_, job) => job.step("a", () => 1))();
    assert.equal((await dueq.drain()).completed, 1);
    assert.deepEqual((await privileges(owner)).map(({ message }) => message.includes(app.name)), [true]);
  },
);

serverTest("a name that the application already uses is refused by name, and nothing changes", async (fixture) => {
  const clashes = {
    "migrations":
      "create table dueq.migrations (id serial, name text); insert into dueq.migrations (name) values ('init')",
    "jobs, migrations": "create table dueq.jobs (id integer); create table dueq.migrations (version bigint); " +
      "insert into dueq.migrations values (20240101)",
    "clock\\(\\)": "create function dueq.clock() returns timestamptz return now()",
  };
  for (const [index, [names, create]] of Object.entries(clashes).entries()) {
    const { schema, sql, open } = untouched(fixture, `${index}`);
    await sql(`create schema ${schema}; ${create}`);
    await assert.rejects(
      open(current).stats(),
      refusal("database_error", new RegExp(`already holds ${names}, .*schema option`)),
    );
    assert.deepEqual(await sql(`select to_regclass('${schema}.job_ids') as made`), [{ made: null }]);
  }
});

serverTest("only the owner can upgrade, and another role is told so", async (fixture) => {
  const place = untouched(fixture);
  const worker = await place.role();
  await (await place.install(await firstRelease())).grant(worker.name, "worker");
  const dueq = place.open(current, { url: worker.url });
  await assert.rejects(dueq.stats(), refusal("database_error", /only its owner.*dueq migrate/));
  await place.open(current).migrate();
  assert.deepEqual(await dueq.stats(), []);
});
