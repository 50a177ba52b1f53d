// Messages that are settled at about the same time share a statement.
import assert from "node:assert/strict";
import { holdOpen } from "../support/faults.ts";
import { citus, dbTest, serverTest, url } from "../support/harness.ts";
import { startWiretap } from "../support/wiretap.ts";

dbTest("each of many calls has its own answer, and the first call for a message wins", async ({ dueq }) => {
  const queue = dueq.queue<number>("orders");
  const jobs = await queue.putMany([0, 1, 2, 3, 4]);
  const [a, b, c, d, e] = await queue.getMany(5);
  await jobs[2].cancel();
  const calls = [
    a.ack("first"),
    a.ack("second"),
    b.nack("no"),
    b.ack(),
    c.ack(),
    d.update(30),
    d.ack({ n: 3 }),
    e.release(),
    e.ack(),
  ];
  assert.deepEqual(await Promise.all(calls), [true, false, true, false, false, true, true, true, false]);
  const infos = await Promise.all(jobs.map((job) => job.info()));
  assert.deepEqual(infos.map(({ state }) => state), ["completed", "scheduled", "cancelled", "completed", "ready"]);
  assert.deepEqual([infos[0].result, infos[3].payload, infos[3].result], ["first", 30, { n: 3 }]);
});

serverTest("a hundred acknowledgements take one round trip", async ({ open, defer }) => {
  const wiretap = await startWiretap(defer, url);
  const queue = open({ url: wiretap.url }).queue<number>("orders");
  await queue.putMany(Array(100).keys());
  const messages = await queue.getMany(100);
  const before = wiretap.counts.round_trips;
  assert.deepEqual(await Promise.all(messages.map((message) => message.ack())), Array(100).fill(true));
  // An idle connection may first be checked.
  assert.ok(wiretap.counts.round_trips - before <= 2);
});

serverTest("an acknowledgement whose row is locked fails alone", async (fixture) => {
  const queue = fixture.dueq.queue<number>("orders");
  await queue.putMany([0, 1, 2]);
  const messages = await queue.getMany(3);
  await holdOpen(fixture, `select from dueq.jobs where id = ${messages[0].id} for update`);
  const endings = await Promise.allSettled(messages.map((message) => message.ack()));
  assert.deepEqual(endings.map(({ status }) => status), ["rejected", "fulfilled", "fulfilled"]);
}, citus && "the wait for a lock has no limit there");

dbTest("a listener that came after the claim gets the whole job, and close waits for an acknowledgement", async (t) => {
  const queue = t.dueq.queue<number>("orders");
  await queue.putMany([7, 8], { priority: 3, keep: "0s" });
  const [first, second] = await queue.getMany(2);
  const heard = [];
  const stop = t.dueq.on("completed", ({ payload, priority }) => void heard.push([payload, priority]));
  await first.ack();
  assert.deepEqual(heard, [[7, 3]]);
  stop();
  const acknowledged = second.ack();
  await t.dueq.close();
  assert.equal(await acknowledged, true);
});

dbTest("a lease and an age of many days are taken as given", async ({ dueq, sql }) => {
  const queue = dueq.queue<number>("orders");
  await queue.put(1);
  const message = await queue.get({ lease: "40d" });
  const [{ days }] = await sql(
    "select (extract(epoch from wake_at - started_at) / 86400)::float8 as days from dueq.jobs",
  );
  await message.ack();
  assert.deepEqual([days, await dueq.prune({ older_than: "40d" }), await dueq.prune({ older_than: "0s" })], [40, 0, 1]);
});
