import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { migrationSql } from "../../../src/store/schema/scripts.ts";
import { type Fixture, refusal, serverTest, until, url } from "../../support/harness.ts";
import { run } from "../../support/process.ts";

const skip = spawnSync("psql", ["--version"]).status !== 0 && "psql is not installed";

async function psql(input: string, ...flags: string[]) {
  const { code, stdout, stderr } = await run(["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", ...flags, "-f", "-", url], {
    input,
  });
  assert.equal(code, 0, stderr);
  return stdout.trim().split("\n");
}

async function script({ dueq, schema }: Fixture, text: string) {
  await dueq.migrate();
  return await psql(text.replaceAll("dueq.", `${schema}.`));
}

serverTest("jobs from a trigger and a procedure, fired from psql, run in a worker", async (fixture) => {
  const seen: unknown[] = [];
  fixture.dueq.queue("mail").task({ name: "welcome" }, (input: unknown) => void seen.push(input));
  await fixture.dueq.work({ poll: "1h", concurrency: 1 });
  await script(
    fixture,
    `create table dueq.users (name text);
    create function dueq.greet() returns trigger language plpgsql as $$
    begin
      perform dueq.enqueue('welcome', to_jsonb(new), queue => 'mail');
      return null;
    end $$;
    create trigger greet after insert on dueq.users for each row execute function dueq.greet();
    begin; insert into dueq.users values ('nobody'); rollback;
    insert into dueq.users values ('ada');
    create procedure dueq.batch() language plpgsql as $$
    begin
      perform dueq.enqueue_many('[{"task": "welcome", "queue": "mail", "payload": "bulk"}]');
      commit;
    end $$;
    call dueq.batch();`,
  );
  await until(() => seen.length === 2);
  assert.deepEqual(seen, [{ name: "ada" }, "bulk"]);
}, skip);

serverTest("a psql script alone produces, consumes, retries and acknowledges", async (fixture) => {
  assert.deepEqual(await script(fixture, readFileSync("tests/system/sql/consumer.sql", "utf8")), [
    "first|t|1|ada",
    "nack|t",
    "backoff|scheduled|t",
    "second|2|1",
    "third|3|f|t|t",
    'end|completed|"sent"|1|The server is busy.',
    "stats|0|1",
  ]);
}, skip);

serverTest("the printed migration, applied by psql, serves a client that may not migrate", async (fixture) => {
  const schema = `${fixture.schema} :it's \\q "ö" $$`;
  const dueq = fixture.open({ schema, migrate: false });
  const double = dueq.task({ name: "double" }, (n: number) => n * 2);
  await assert.rejects(double(1), refusal("schema_missing"));
  await psql(migrationSql(schema), "--single-transaction");
  fixture.defer(() => fixture.sql(`drop schema "${schema.replaceAll('"', '""')}" cascade`));
  const job = await double(21);
  await dueq.drain();
  assert.equal(await job.result(), 42);
}, skip);
