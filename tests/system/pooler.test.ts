import assert from "node:assert/strict";
import { generateKey } from "../../src/sealing/crypto.ts";
import { aborted, type Fixture, gate, refusal, serverTest, until, url as direct } from "../support/harness.ts";
import { client, eventsOf, SECRET } from "../support/http.ts";
import { noPgbouncer, startPgbouncer } from "../support/pgbouncer.ts";

const range = (count: number) => Array.from({ length: count }, (_, index) => index);

/** Every Dueq of the test goes through the pooler, with nothing set but its URL. */
function pooledTest(name: string, body: (fixture: Fixture) => unknown) {
  serverTest(`through pgbouncer, ${name}`, async (t) => {
    const url = await startPgbouncer(t.defer);
    const open: Fixture["open"] = (options) => t.open({ url, ...options });
    await body({ ...t, open, dueq: open() });
  }, noPgbouncer);
}

pooledTest("120 concurrent calls settle, and a worker elsewhere picks them up by polling", async (t) => {
  const runs: number[] = [];
  const worker = t.open();
  worker.task({ name: "note" }, (n: number) => void runs.push(n));
  await Promise.all([worker.work({ poll: "100ms" }), t.dueq.migrate(), t.open().migrate()]);
  const note = t.dueq.task({ name: "note" }, (_: number) => {});
  const calls = [
    (n: number) => note(n),
    (n: number) => note(n, { unique_key: `${n}` }),
    (n: number) => t.dueq.transaction((tx) => note(n, { tx })),
    async (n: number) => (await note.many([n]))[0],
  ];
  await Promise.all(range(120).map(async (n) => await (await calls[n % 4](n)).result()));
  assert.deepEqual(runs.sort((a, b) => a - b), range(120));
  assert.deepEqual(t.logs.filter((line) => line.startsWith("error")), []);
});

pooledTest("transactional, sealed, limited, stepped and scheduled tasks all run", async ({ open, sql, schema }) => {
  await sql("create table dueq.ledger (n integer)");
  const dueq = open({ keys: [generateKey()] });
  const book = dueq.task({ name: "book", transactional: true, retry_in: "0s" }, async (n: number, job) => {
    await job.tx.query(`insert into ${schema}.ledger values ($1)`, [n]);
    if (job.attempt === 1) throw new Error("The first try is rolled back.");
  });
  const child = dueq.task({ name: "child", seal: "encrypt", concurrency: 1, key: () => "k" }, (n: number) => n * 2);
  const parent = dueq.task({ name: "parent" }, async (_: void, job) => {
    const n = await job.step("pick", () => 3);
    return await Promise.all([job.call("a", child, n), job.call("b", child, n + 1)]);
  });
  await book.many(range(20));
  const job = await parent();
  await dueq.schedule("once", { task: "book", input: 20, at: "0s" });
  await dueq.schedule("sql", { sql: `insert into ${schema}.ledger values (21)`, at: "0s" });
  await dueq.drain({ run_sql: true });
  assert.deepEqual(await job.result({ timeout: "0s" }), [6, 8]);
  assert.deepEqual((await sql("select n from dueq.ledger order by n")).map(({ n }) => n), range(22));
  await dueq.prune({ older_than: "0s" });
  assert.deepEqual(await dueq.jobs(), []);
});

pooledTest("a job that runs elsewhere is cancelled over HTTP, and its stream tells", async ({ dueq, open }) => {
  const stopped = gate<unknown>();
  const worker = open();
  worker.task({ name: "endless" }, async (_: void, { signal }) => stopped.open(await aborted(signal)));
  await worker.work({ poll: "100ms", lease: "3s" });
  dueq.task({ name: "endless" }, () => {});
  const http = client(dueq.handler({ secret: SECRET }));
  const { id } = await http.ok("/tasks/endless", { body: {} });
  let last;
  for await (const { data } of eventsOf(await http.send(`/jobs/${id}/events`))) {
    if ((last = data.state) === "running") await http.ok(`/jobs/${id}/cancel`, { method: "POST" });
  }
  assert.equal(last, "cancelled");
  assert.ok(await stopped.opened instanceof Error);
});

pooledTest("a blocking get finds a put by polling, and a table's watch makes jobs", async (t) => {
  await t.dueq.migrate();
  const waiting = t.dueq.queue("inbox").get({ wait: "60s" });
  await t.open().queue("inbox").put("hello", { schedule_at: "200ms" });
  const message = (await waiting)!;
  assert.deepEqual([message.data, await message.ack()], ["hello", true]);
  await t.sql("create table dueq.users (id integer primary key)");
  await t.dueq.watch({ name: "users", table: `${t.schema}.users`, task: "welcome" });
  await t.sql("insert into dueq.users values (1)");
  await until(async () => (await t.dueq.jobs({ task: "welcome" })).length === 1);
});

pooledTest("publish works, and subscribe says that it cannot", async ({ dueq, open }) => {
  await assert.rejects(dueq.channel("news").subscribe(() => {}), refusal("unsupported", /pooler/));
  const heard = gate<unknown>();
  await open({ url: direct }).channel("news").subscribe(heard.open);
  await dueq.channel("news").publish("extra");
  assert.equal(await heard.opened, "extra");
});
