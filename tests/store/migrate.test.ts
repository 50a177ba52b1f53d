import assert from "node:assert/strict";
import postgres from "postgres";
import { quoteIdentifier } from "../../src/db/identifier.ts";
import { SCHEMA_VERSION } from "../../src/store/schema/version.ts";
import { citus, dbTest, refusal, serverTest, url } from "../support/harness.ts";

dbTest("the schema installs under any name", async ({ open, sql, schema: unique, defer }) => {
  for (const odd of [`Q "x".y'; --`, "$$ $1 $& ? \\ ü 队😀", "@schema@"]) {
    const schema = `${unique}${odd}`;
    defer(() => sql(`drop schema ${quoteIdentifier(schema)} cascade`));
    const dueq = open({ schema });
    const task = dueq.task({ name: "double", transactional: true }, (n: number) => n * 2);
    await dueq.work({ poll: "1h" });
    assert.equal(await (await task(21)).result(), 42);
    assert.equal((await sql("select from pg_namespace where nspname = $1", [schema])).length, 1);
  }
}, citus && "Citus takes only plain names");

dbTest("on Citus, a name that needs quotes is refused with its cause", async ({ open, schema }) => {
  await assert.rejects(open({ schema: `${schema} "x"` }).migrate(), refusal("database_error", /On Citus, its name/));
}, !citus && "DUEQ_TEST_CITUS_URL names no cluster for this pass");

dbTest("a newer schema is refused", async ({ open, sql }) => {
  await sql("insert into dueq.migrations values ($1)", [SCHEMA_VERSION + 1]);
  const dueq = open();
  for (const call of [() => dueq.stats(), () => dueq.work(), () => dueq.drain(), () => dueq.migrate()]) {
    await assert.rejects(call, refusal("schema_too_new", /Upgrade dueq/));
  }
});

dbTest("with migrate off, a missing schema is an error until it is installed", async ({ open, sql, schema, defer }) => {
  const dueq = open({ schema: `${schema}_off`, migrate: false });
  defer(() => sql(`drop schema if exists ${schema}_off cascade`));
  await assert.rejects(dueq.stats(), refusal("schema_missing", /run "dueq migrate"/));
  assert.deepEqual(await sql("select from pg_namespace where nspname = $1", [`${schema}_off`]), []);
  await dueq.migrate();
  assert.deepEqual(await dueq.stats(), []);
});

serverTest("a current schema costs one query, and no DDL", async ({ dueq, open, defer }) => {
  await dueq.migrate();
  const statements: string[] = [];
  const sql = postgres(url, { fetch_types: false, debug: (_, text) => void statements.push(text) });
  defer(() => sql.end());
  await open({ sql }).migrate();
  assert.equal(statements.length, 1);
  assert.match(statements[0], /^select .* from "\w+".migrations$/s);
});
