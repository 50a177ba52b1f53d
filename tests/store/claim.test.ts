// Large claims, which pass over the rows of other claims and say where they ended.
import assert from "node:assert/strict";
import { engineOf } from "../../src/client.ts";
import { recordAndClaim } from "../../src/store/queries/worker.ts";
import { REVISION } from "../../src/store/schema/version.ts";
import { queueSpec, resumingAt } from "../../src/store/wire.ts";
import { holdOpen } from "../support/faults.ts";
import { type Fixture, serverTest } from "../support/harness.ts";

const TERMS = {
  revision: REVISION,
  worker: "w",
  free_slots: 60,
  max_stalls: {},
  token: 1,
  lease: 20_000,
  keys: "{}",
  start_window: 0,
};
const range = (from: number, to: number) => Array.from({ length: to - from }, (_, index) => from + index);
const lock = (test: string) => `select from dueq.jobs where queue = 'default' and ${test} for update`;

async function claim({ dueq }: Fixture, wanted: number, from?: unknown) {
  const spec = resumingAt(queueSpec("default", [["a", null], ["b", null]]), from);
  const [{ jobs, status }] = (await recordAndClaim(engineOf(dueq).store, [], [spec], wanted, TERMS)).claims;
  return { jobs, status, payloads: jobs.map((job) => job[4]) };
}

function seed({ sql }: Fixture, count: number) {
  const jobs = range(0, count).map((payload) => ({ task: "a", payload }));
  return sql("select dueq.enqueue_many($1::text::jsonb)", [JSON.stringify(jobs)]);
}

serverTest("a claim passes over locked rows, and takes them once they are free", async (fixture) => {
  await seed(fixture, 260);
  const commits = [await holdOpen(fixture, lock("payload < '40'")), await holdOpen(fixture, lock("payload = '40'"))];
  const first = await claim(fixture, 60);
  assert.deepEqual(first.payloads, range(41, 101));
  for (const commit of commits) await commit();
  assert.deepEqual((await claim(fixture, 60, first.status.from)).payloads, range(101, 161));
  // The rows still bear the marks of the locks.
  assert.deepEqual((await claim(fixture, 60)).payloads, [...range(0, 41), ...range(161, 180)]);
});

serverTest("a claim that finds every row locked asks again soon", async (fixture) => {
  await seed(fixture, 5);
  await holdOpen(fixture, lock("true"));
  const { payloads, status } = await claim(fixture, 60);
  assert.deepEqual([payloads, status.left, status.again], [[], true, "soon"]);
});

serverTest("a batch may mix tasks and attempts, and ends before a job on its last chance", async (fixture) => {
  await seed(fixture, 7);
  for (
    const [payload, change] of [[1, "task = 'b'"], [2, "attempt = 4"], [3, "payload = null"], [4, "stalls = 1"], [
      5,
      "stalls = 2",
    ]]
  ) {
    await fixture.sql(`update dueq.jobs set ${change} where queue = 'default' and payload = '${payload}'`);
  }
  const { jobs } = await claim(fixture, 60);
  assert.deepEqual(
    jobs.map(([, task, attempt, , payload]) => [task, attempt, payload]),
    [["a", 1, 0], ["b", 1, 1], ["a", 5, 2], ["a", 1, undefined], ["a", 1, 4]],
  );
  assert.deepEqual([(await claim(fixture, 60)).payloads, (await claim(fixture, 60)).payloads], [[5], [6]]);
});

serverTest(
  "beside another task's jobs, a claim resumes in its lane and keeps the order of priorities",
  async (fixture) => {
    await fixture.sql("select dueq.enqueue('stranger', '-1')");
    await fixture.sql("select dueq.enqueue('b', '-2', priority => -1)");
    await seed(fixture, 130);
    const first = await claim(fixture, 60);
    assert.deepEqual(first.payloads, range(0, 60));
    const second = await claim(fixture, 60, first.status.from);
    assert.deepEqual([second.payloads, (second.status.from as unknown[]).slice(4)], [range(60, 120), ["a", ""]]);
    const last = await claim(fixture, 60, second.status.from);
    assert.deepEqual([last.payloads, last.status.from], [range(120, 130), null]);
    assert.deepEqual((await claim(fixture, 60)).payloads, [-2]);
    assert.deepEqual((await claim(fixture, 60)).payloads, []);
  },
);
