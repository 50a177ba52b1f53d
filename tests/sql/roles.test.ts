import assert from "node:assert/strict";
import { grantSql } from "../../src/store/schema/grants.ts";
import { generateKey } from "../../src/sealing/crypto.ts";
import { refusal, serverTest } from "../support/harness.ts";
import { login } from "../support/roles.ts";

const DENIED = { code: "42501" };
const denied = refusal("database_error", /permission denied|only the owner|another role/);
const DDL = [
  "create table dueq.mine ()",
  "alter table dueq.jobs add x text",
  "drop view dueq.stats",
  "truncate dueq.jobs",
];
const CHANGES = [
  "update dueq.jobs set priority = 1",
  "delete from dueq.jobs",
  "select dueq.cancel(1)",
  "select dueq.consume('q')",
  "select dueq.pause('q')",
  "select dueq.schedule('s', task => 'a', at => now())",
  "select dueq.unschedule('s')",
  "select dueq.pause_schedule('s')",
  "select dueq.resume_schedule('s')",
  "select dueq.run_schedule('s')",
];

serverTest("PUBLIC gets nothing, and every function fixes its search_path", async (fixture) => {
  const { sql, schema } = fixture;
  const open = await sql(
    `select name from (
      select proname::text as name, coalesce(proacl, acldefault('f', proowner)) as acl, pronamespace as space from pg_proc
      union all select relname, relacl, relnamespace from pg_class
      union all select nspname, nspacl, oid from pg_namespace) objects, aclexplode(acl)
    where space = $1::text::regnamespace and grantee = 0
    union all select proname from pg_proc
    where pronamespace = $1::text::regnamespace and not coalesce(proconfig, '{}') @> array['search_path=' || $1 || ', pg_temp']`,
    [schema],
  );
  assert.deepEqual(open, []);
  const stranger = await login(fixture);
  await sql(`grant usage on schema ${schema} to ${stranger.name}`);
  for (const statement of [...CHANGES, "select dueq.enqueue('a')", "table dueq.stats", "table dueq.secrets"]) {
    await assert.rejects(stranger.sql(statement), DENIED, statement);
  }
});

serverTest("a producer enqueues in every way, and reads and changes nothing", async (fixture) => {
  const keys = [generateKey()];
  const { dueq, sql } = await login(fixture, "producer", { keys });
  const plain = dueq.task({ name: "plain" }, (_: number) => {});
  const sealed = dueq.task({ name: "sealed", seal: "encrypt", subject: () => "ada" }, (_: number) => {});
  const job = await plain(1);
  await Promise.all([
    plain.many([2, 3]),
    sealed(4),
    dueq.queue("q").put(5),
    dueq.transaction((tx) => plain(6, { tx })),
  ]);
  await sql(
    `select dueq.enqueue('plain', '7'), dueq.put('q', '8') from dueq.enqueue_many('[{"task": "plain", "payload": 9}]')`,
  );

  for (
    const call of [job.info(), job.cancel(), dueq.stats(), dueq.erase({ subject: "ada" })].map((it) =>
      it.catch((e) => e)
    )
  ) {
    assert.match((await call).message, /permission denied/);
  }
  const reads = ["select id from dueq.jobs", "table dueq.running", "table dueq.schedules", "delete from dueq.secrets"];
  for (const statement of [...DDL, ...CHANGES, ...reads, "select dueq.insert_group('{}', 1, null)"]) {
    await assert.rejects(sql(statement), DENIED, statement);
  }
  const stored = await fixture.open({ keys }).jobs();
  assert.deepEqual(stored.map(({ payload }) => payload).sort(), [1, 2, 3, 4, 5, 6, 7, 8, 9]);
});

serverTest("rows that a producer adds to the secrets harm neither uniqueness nor erasure", async (fixture) => {
  const [old, fresh] = [generateKey(), generateKey()];
  const put = (keys: string[]) =>
    fixture.open({ keys }).queue("q", { seal: "encrypt" }).put(1, { subject: "ada", unique_key: "k" });
  await put([old]);
  const { sql } = await login(fixture, "producer");
  await sql(`insert into dueq.secrets
    select key_id, n, 'junk', 'null' from dueq.secrets, unnest('{-1,1,2147483647}'::integer[]) n`);
  assert.equal((await put([fresh, old])).duplicate, true);
  assert.equal(await fixture.open({ keys: [fresh, old] }).erase({ subject: "ada" }), 1);
});

serverTest("a producer may replace its own unique job, and not another role's", async (fixture) => {
  const [first, second] = [await login(fixture, "producer"), await login(fixture, "producer")];
  const replace = { unique_key: "k", on_duplicate: "replace" as const };
  const { id } = await first.dueq.queue("q").put(1, replace);
  await first.dueq.queue("q").put(2, replace);
  await assert.rejects(second.dueq.queue("q").put(3, replace), denied);
  await assert.rejects(second.sql(`set role ${first.name}`), DENIED);
  assert.equal((await fixture.dueq.job(id).info())!.payload, 2);
});

serverTest("a worker runs every kind of job, with no DDL and no scheduled SQL of its own", async (fixture) => {
  const { dueq, sql } = await login(fixture, "worker", { keys: [generateKey()] });
  const limits = { key: () => "k", fair: true, concurrency: 1, rate_limit: { max: 9, per: "1s" } };
  const child = dueq.task({ name: "child", seal: "encrypt", transactional: true, ...limits }, (n: number) => n + 1);
  const parent = dueq.task({ name: "parent", cron: "0 0 1 1 *", subject: () => "ada" }, async (_: void, job) => {
    await job.progress(1);
    return await job.call("child", child, await job.step("one", () => 1));
  });
  const job = await parent();
  await dueq.schedule("once", { task: "child", input: 1, at: "0s" });
  await fixture.dueq.schedule("owners", { sql: "select 1", at: "0s", every: "1h" });
  await dueq.drain({ run_sql: true });
  assert.equal(await job.result({ timeout: "0s" }), 2);
  await dueq.queue("q").put(1);
  await (await dueq.queue("q").get())!.ack();
  await dueq.queue("q").pause();
  assert.equal((await dueq.stats()).reduce((sum, { completed }) => sum + completed, 0), 5);
  assert.deepEqual([await dueq.erase({ subject: "ada" }), await dueq.prune({ older_than: "0s" })], [2, 3]);

  await dueq.schedule("steered", { task: "other", every: "1d", unique_key: "k", unique_for: "1h", subject: "bo" });
  assert.deepEqual([await dueq.pauseSchedule("steered"), await dueq.resumeSchedule("steered")], [true, true]);
  assert.equal((await dueq.runSchedule("steered")).duplicate, false);
  assert.equal(await dueq.erase({ subject: "bo" }), 1);
  await assert.rejects(dueq.schedule("mine", { sql: "select 1", at: "0s" }), denied);
  await assert.rejects(dueq.schedule("owners", { task: "child", input: 1, at: "0s" }), denied);
  await assert.rejects(dueq.unschedule("owners"), denied);
  await sql("create temp table mine (n integer)");
  const statements = [
    ...DDL,
    "select dueq.schedule('mine', sql => 'select 1', at => now())",
    "select dueq.schedule('mine', task => 'dueq' || '.sql', at => now())",
    "update dueq.schedules set command = 'select 2'",
    "update dueq.schedules set job = '{}'",
    "insert into dueq.schedules (name) values ('mine')",
    "delete from dueq.migrations",
    "delete from dueq.secrets",
    "create trigger t after insert on mine for each row execute function dueq.on_change('{}')",
  ];
  for (const statement of statements) await assert.rejects(sql(statement), DENIED, statement);
});

serverTest("a monitor counts and lists, and sees no content", async (fixture) => {
  const task = fixture.dueq.task({ name: "a", max_retries: 0, subject: () => "hush" }, async (input: string, job) => {
    job.log(input);
    await job.progress(await job.step(input, () => input));
    if (input === "hush") throw new Error(input);
    return input;
  });
  await task.many(["hush", "hush!"]);
  await fixture.dueq.drain();
  await task("hush", { unique_key: "hush" });
  await fixture.dueq.queue("q").put("hush");
  await fixture.dueq.queue("q").get();
  await fixture.dueq.schedule("input", { task: "a", input: "hush", every: "1h" });
  await fixture.dueq.schedule("command", { sql: "select 'hush'", every: "1h" });

  const { dueq, sql } = await login(fixture, "monitor");
  assert.deepEqual(await dueq.stats(), await fixture.dueq.stats());
  assert.deepEqual((await dueq.history("a")).week, (await fixture.dueq.history("a")).week);
  await assert.rejects(dueq.job("1").logs(), denied);
  assert.equal((await sql("select id, task, state from dueq.jobs")).length, 4);
  const readable = await sql(
    `select format('select %s from %I.%I', string_agg(quote_ident(column_name), ','), table_schema, table_name) as text
    from information_schema.columns where table_schema = $1 group by table_schema, table_name`,
    [fixture.schema],
  );
  assert.ok(readable.length >= 6);
  for (const { text } of readable) assert.doesNotMatch(JSON.stringify(await sql(text)), /hush/, text);
  await assert.rejects(dueq.jobs(), denied);
  for (const statement of [...DDL, ...CHANGES, "select dueq.enqueue('a')", "select payload from dueq.jobs"]) {
    await assert.rejects(sql(statement), DENIED, statement);
  }
});

serverTest("a caller's search_path and temporary objects cannot stand in for dueq's", async (fixture) => {
  const { name, sql } = await login(fixture, "producer");
  await fixture.sql(`create schema ${name} authorization ${name}`);
  const trap = "language plpgsql as $$ begin raise 'Ran as %.', current_user; end $$";
  await sql(`set search_path = pg_temp, ${name}, pg_catalog;
    create temp table jobs (id bigint); create temp sequence job_ids start 1000; create table ${name}.jobs ();
    create domain pg_temp.timestamptz as integer;
    create function ${name}.clock() returns pg_catalog.timestamptz ${trap};
    create function pg_temp.clock() returns pg_catalog.timestamptz ${trap};
    create function ${name}.clock_timestamp() returns pg_catalog.timestamptz ${trap};
    create function ${name}.signal(text, text) returns void ${trap};
    create function ${name}.field(jsonb, text) returns text ${trap};
    create operator ${name}.->> (function = ${name}.field, leftarg = jsonb, rightarg = text)`);
  await sql(`select dueq.enqueue('a', unique_key => 'k'), dueq.put('q', '1'), dueq.add_plain('q', 'a', '1', true)
    from dueq.enqueue_many('[{"task": "a", "schedule_at": "1h"}]')`);
  assert.deepEqual((await fixture.dueq.jobs()).map(({ id }) => id), ["1", "2", "3", "4"]);
  assert.deepEqual(await sql("table jobs"), []);
});

serverTest("a role with no rights in dueq can still write a watched table", async (fixture) => {
  const { name, sql } = await login(fixture);
  await fixture.sql(`create schema ${name} authorization ${name}`);
  await sql("create table t (n integer)");
  await fixture.dueq.watch({ name: "w", table: `${name}.t`, task: "changed" });
  await sql("insert into t values (1)");
  assert.equal((await fixture.dueq.jobs({ task: "changed" })).length, 1);
});

serverTest("no group that a producer can store keeps a worker from other jobs", async (fixture) => {
  const { sql } = await login(fixture, "producer");
  const odd = [
    "null",
    "true",
    "-1",
    "0.5",
    "2147483648",
    "1e400",
    '""',
    '"infinity"',
    '"0001-01-01Z"',
    "[]",
    "[null]",
    "{}",
  ];
  const fields = [
    ...[
      "queue",
      "task",
      "key",
      "key_id",
      "trace",
      "topic",
      "priority",
      "max_retries",
      "max_stalls",
      "retry_in",
      "timeout",
    ],
    ...["keep", "keep_failed", "schedule_at", "expected_at", "marks", "payloads", "id", "parent_id", "state", "token"],
  ];
  const members = [
    ...fields.flatMap((field) => odd.map((value) => `"${field}":${value}`)),
    ...odd.flatMap((value) => [`"retry_in":{"base":${value}}`, `"retry_in":{"base":1,"factor":${value}}`]),
    ...odd.flatMap((value) => [`"marks":[{"key":${value},"unique_key":${value}}]`, `"payloads":[{"$dueq":${value}}]`]),
    `"priority":-2147483648`,
    `"priority":2147483647,"key":"${"\u{10ffff}".repeat(255)}"`,
    `"payloads":[${"[".repeat(5000)}${"]".repeat(5000)}]`,
  ];
  const { dueq } = fixture;
  const tasks = [{ name: "plain" }, { name: "limited", concurrency: 50, fair: true }].map((options) =>
    dueq.queue(options.name).task({ ...options, max_retries: 1, retry_in: "1h" }, (input: unknown) => {
      if (input !== "honest") throw new Error("Crafted.");
    })
  );
  dueq.on("failed", () => {});
  for (const { name } of tasks) {
    const groups = members.map((member) => `{"queue":"${name}","task":"${name}","payloads":[1],${member}}`);
    await sql("select set_config('test.groups', $1, false)", [`[${groups}]`]);
    await sql(`do $$ declare it jsonb; begin
      for it in select jsonb_array_elements(current_setting('test.groups')::jsonb) loop
        begin perform dueq.add(jsonb_build_array(it)); exception when others then end;
      end loop; end $$`);
  }
  const honest = await Promise.all(tasks.map((task) => task("honest", { priority: -2147483647 })));
  const report = await dueq.drain({ concurrency: 50 });
  assert.deepEqual([report.completed, report.retried > 100], [2, true]);
  for (const job of honest) assert.equal((await job.info())!.state, "completed");
  assert.deepEqual(await dueq.jobs({ state: "running" }), []);
  assert.ok((await dueq.jobs({ limit: 10_000 })).length > 100);
});

serverTest("grant refuses what would do nothing or too much, and quotes any name", async (fixture) => {
  assert.throws(() => grantSql("dueq", "public", "worker"), refusal("invalid_option", /one role/));
  assert.throws(() => grantSql("dueq", "app", "workers"), refusal("invalid_option", /Did you mean "worker"/));
  await assert.rejects(fixture.dueq.grant("nobody here", "worker"), refusal("database_error", /no such role/));
  const worker = await login(fixture, "worker");
  await assert.rejects(
    worker.dueq.grant(worker.name, "monitor"),
    /connect as the role that installed/,
  );
  const odd = `${worker.name}"; $$ Ö`;
  const quoted = `"${odd.replace('"', '""')}"`;
  await fixture.sql(`create role ${quoted} login`);
  fixture.defer(() => fixture.sql(`drop owned by ${quoted}; drop role ${quoted}`));
  for (const as of ["monitor", "monitor", "producer"] as const) await fixture.dueq.grant(odd, as);
  await fixture.sql(`set local role ${quoted}; select dueq.enqueue('a')`);
  await fixture.sql(`set local role ${quoted}; table dueq.stats`);
});

serverTest("a producer cannot store numbers that are huge only when printed", async (fixture) => {
  const { sql } = await login(fixture, "producer");
  await assert.rejects(sql("select dueq.enqueue('a', '[1e100000]')"), /too large/);
  await assert.rejects(sql("select dueq.add_plain('q', 'a', '[1e100000]', false)"), /too large/);
  await sql("select dueq.enqueue('a', '[1e300]')");
  assert.deepEqual((await fixture.dueq.jobs()).map(({ payload }) => payload), [[1e300]]);
});

serverTest(
  "a worker's transactional job enqueues into its own queue, and its poll prunes a spent schedule",
  async (t) => {
    const { dueq } = await login(t, "worker");
    const next = dueq.task({ name: "next" }, (n: number) => n);
    const options = { name: "first", transactional: true, max_retries: 0 };
    const first = dueq.task(options, async (n: number, { tx }) => (await next(n + 1, { tx })).id);
    const job = await first(1);
    await dueq.schedule("once", { task: "next", input: 0, at: "0s" });
    await dueq.drain();
    assert.equal(await dueq.job(await job.result({ timeout: "0s" })).result({ timeout: "0s" }), 2);
    // The poll changes a job, and then finds that the schedule's own is still kept.
    await t.sql(`update dueq.jobs set wake_at = '2000-01-01' where id = ${job.id}`);
    await dueq.drain();
    assert.deepEqual([await job.info(), (await dueq.schedules()).length], [null, 1]);
    await t.sql("update dueq.jobs set wake_at = '2000-01-01'");
    await dueq.drain();
    assert.deepEqual(await dueq.schedules(), []);
  },
);
