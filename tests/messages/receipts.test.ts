import assert from "node:assert/strict";
import * as v from "valibot";
import { dbTest, refusal } from "../support/harness.ts";

const keys = [btoa("k".repeat(32))];
const EXPIRE = "update dueq.jobs set wake_at = '2000-01-01' where state = 'running'";

for (const seal of [undefined, "sign", "encrypt"]) {
  dbTest(`another process settles a message by its receipt, with seal ${seal}`, async ({ open, sql }) => {
    const [here, there] = [open({ keys }), open({ keys })].map((dueq) => dueq.queue("q", { seal }));
    const job = await here.put("data", { retry_in: "0s" });
    const first = await here.get();
    assert.equal(await there.nack(first.receipt, new Error("private error")), true);
    const second = await here.get();
    assert.deepEqual([await there.ack(first.receipt), await there.nack(first.receipt)], [false, false]);
    assert.equal(await there.ack(second.receipt, { note: "private result", at: 1n }), true);
    assert.deepEqual([await there.ack(second.receipt), await second.ack()], [false, false]);
    assert.deepEqual(await job.result(), { note: "private result", at: 1n });
    assert.deepEqual((await job.info()).errors.map((error) => error.message), ["private error"]);
    const [{ stored }] = await sql("select jobs::text as stored from dueq.jobs");
    assert.equal(stored.includes("private"), seal !== "encrypt");
  });
}

dbTest("SQL and TypeScript take each other's receipts, and only for the message's queue", async ({ dueq, sql }) => {
  const queue = dueq.queue("q");
  await queue.putMany([1, 2]);
  const [{ receipt }] = await sql("select receipt from dueq.consume('q')");
  assert.deepEqual([await dueq.queue("other").ack(receipt), await queue.ack(receipt)], [false, true]);
  assert.deepEqual(await sql("select dueq.ack($1)", [(await queue.get()).receipt]), [{ ack: true }]);
  for (const bad of ["", "7", "1:2:3", 7, undefined]) {
    await assert.rejects(queue.ack(bad), refusal("invalid_option", /receipt must be/));
  }
});

dbTest("without its key, a sealed message can be settled but not given a result", async ({ open, sql }) => {
  const sealed = open({ keys }).queue("q", { seal: "encrypt" });
  const keyless = open({ keys: [] }).queue("q");
  const job = await sealed.put(1);
  const { receipt } = await sealed.get();
  await assert.rejects(keyless.ack(receipt, "result"), refusal("missing_key"));
  await assert.rejects(sql("select dueq.ack($1, '1')", [receipt]), /SQL has no key/);
  assert.equal(await keyless.ack(receipt), true);
  assert.equal(await job.result(), undefined);
});

dbTest("a message's timeout is its lease, unless the consumer gives one", async ({ dueq, sql }) => {
  const queue = dueq.queue("q");
  await queue.put(1, { timeout: "5m" });
  await queue.put(2);
  await queue.put(3, { timeout: null });
  await queue.putMany([4, 5], { timeout: "7m" });
  await queue.getMany(3);
  await sql("select dueq.consume('q')");
  await queue.get({ lease: "10s" });
  const leases = await sql("select extract(epoch from wake_at - started_at)::integer as s from dueq.jobs order by id");
  assert.deepEqual(leases.map(({ s }) => s), [300, 60, 60, 420, 10]);
});

dbTest("size and isEmpty count a message whose lease has expired as the next get will", async ({ dueq, sql }) => {
  const queue = dueq.queue("q");
  const counts = async () => [await queue.size(), await queue.isEmpty()];
  const job = await queue.put(1, { max_stalls: 2 });
  await queue.get();
  assert.deepEqual(await counts(), [0, false]);
  await sql(EXPIRE);
  assert.deepEqual(await counts(), [1, false]);
  assert.equal((await queue.get()).id, job.id);
  assert.deepEqual(await counts(), [0, false]);
  await sql(EXPIRE);
  assert.deepEqual(await counts(), [0, true]);
  assert.equal(await queue.get({ wait: "0s" }), null);
});

dbTest("a message that passed its producer's schema outlives a consumer with an older one", async ({ open }) => {
  const newer = open().queue("q", { input: v.union([v.number(), v.string()]) });
  const older = open().queue("q", { input: v.number() });
  const [checked, unchecked] = [
    await newer.put("new", { retry_in: "1h" }),
    await open().queue("q").put("never checked"),
  ];
  assert.equal(await older.get({ wait: "0s" }), null);
  assert.deepEqual([(await checked.info()).state, (await unchecked.info()).state], ["scheduled", "failed"]);
});

dbTest("a failure to record a bad message does not lose the good ones of its claim", async ({ open, sql, logs }) => {
  await open().queue("q").putMany(["bad", 2]);
  await sql(
    `create or replace function dueq.with_error(_job dueq.jobs, _error jsonb) returns jsonb language plpgsql as $$
    begin raise disk_full; end $$`,
  );
  const messages = await open().queue("q", { input: v.number() }).getMany(2);
  assert.deepEqual(messages.map((message) => message.data), [2]);
  assert.match(logs.join(), /left to its lease/);
});
