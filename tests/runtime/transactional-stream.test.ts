// Transactional jobs that follow each other pass on a transaction that has begun. Each must still be as if alone.
import assert from "node:assert/strict";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { test } from "node:test";
import { TransactionRelay } from "../../src/db/transaction-relay.ts";
import { behindProxy } from "../support/faults.ts";
import { allFinished, type Fixture, serverTest, until, url } from "../support/harness.ts";

const JOBS = 120;
const range = (count: number) => Array.from({ length: count }, (_, n) => n);

/** Runs JOBS jobs that each write a row, after `before`. Gives the rows. */
async function runStream({ sql, schema, dueq }: Fixture, before: (n: number, job) => unknown) {
  await sql("create table dueq.ledger (n integer, level text, transaction text)");
  const task = dueq.task({ name: "book", transactional: true, retry_in: "0s" }, async (n: number, job) => {
    await before(n, job);
    const about = "current_setting('transaction_isolation'), txid_current()";
    await job.tx.query(`insert into ${schema}.ledger select $1::integer, ${about}`, [n]);
  });
  await dueq.work({ concurrency: 4, poll: "200ms" });
  // Only after some statements does a pool ask whether it is behind a pooler.
  for (const _ of range(25)) await dueq.stats();
  await task.many(range(JOBS));
  await until(() => allFinished(dueq));
  const rows = await sql("select * from dueq.ledger order by n");
  assert.deepEqual(rows.map(({ n }) => n), range(JOBS));
  return rows;
}

serverTest("jobs in a stream share no transaction, level or failure, and leave none open", async (t) => {
  let begins = 0;
  const count = ({ query }) => void (query === "begin" && begins++);
  subscribe("tracing:postgres:query:start", count);
  t.defer(() => unsubscribe("tracing:postgres:query:start", count));
  const dueq = t.open({ url: `${url}${url.includes("?") ? "&" : "?"}application_name=${t.schema}` });
  const rows = await runStream({ ...t, dueq }, async (n, { tx, attempt }) => {
    if (n % 10 === 3) await tx.query("set transaction isolation level repeatable read");
    if (n % 20 !== 7 || attempt > 1) return;
    await tx.query(`insert into ${t.schema}.ledger values (-1)`);
    throw new Error("The first try is rolled back.");
  });
  assert.deepEqual(
    rows.map(({ level }) => level),
    range(JOBS).map((n) => n % 10 === 3 ? "repeatable read" : "read committed"),
  );
  assert.equal(new Set(rows.map(({ transaction }) => transaction)).size, JOBS);
  assert.ok(begins > 0 && begins < JOBS, `${begins} round trips for BEGIN alone`);
  const open = "select from pg_stat_activity where application_name = $1 and state = 'idle in transaction'";
  await until(async () => (await t.sql(open, [t.schema])).length === 0);
});

serverTest("a handler that deallocates prepared statements costs no job a retry", async (t) => {
  await runStream(t, (_, { tx }) => tx.query("deallocate all"));
  assert.deepEqual(await t.sql("select id from dueq.jobs where errors is not null"), []);
});

for (const mishap of ["drop", "lose answer"] as const) {
  serverTest(`a stream writes each row once after "${mishap}" at a commit that begins the next`, async (t) => {
    const { proxy, dueq } = await behindProxy(t);
    const struck = proxy.ambush(/commit[^]*begin/, mishap);
    await runStream({ ...t, dueq }, () => {});
    await struck;
  });
}

test("a transaction that began long ago is not passed on, and no connection stays in transactions for long", () => {
  const relay = new TransactionRelay();
  const abandoned = [];
  const begun = (connection, reservedAt = Infinity) => ({
    connection,
    reservedAt,
    abandon: () => abandoned.push(connection),
  });
  relay.committed(Date.now() - 2500, begun("stale"));
  assert.deepEqual([relay.take(), abandoned, relay.shouldBeginNext(begun("any"))], [undefined, ["stale"], false]);
  relay.committed(Infinity, begun("fresh"));
  assert.equal(relay.take().connection, "fresh");
  assert.deepEqual([Infinity, Date.now() - 1000].map((at) => relay.shouldBeginNext(begun("any", at))), [true, false]);
});
