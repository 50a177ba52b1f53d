// The claim's plan and its buffer counts. Times belong to the benchmark.
import assert from "node:assert/strict";
import { type Limits, queueSpec, resumingAt, type ScanHints } from "../../src/store/wire.ts";
import { citus, type Fixture, serverTest } from "../support/harness.ts";

const BACKLOG = 50_000;
const skip = citus && "the statements run on other nodes";
const TERMS = JSON.stringify({ token: 1, lease: 20_000, keys: "{}", start_window: 0 });
const CLAIM = "select dueq.record_and_claim('[]', $1::text::jsonb, 10, $2::text::jsonb) as answer";
const COUNTERS =
  `select relname, pg_stat_get_xact_numscans(oid)::int as scans, pg_stat_get_xact_blocks_fetched(oid)::int as buffers
  from pg_class where relnamespace = $1::text::regnamespace and relname like 'jobs%'`;

/** Claims ten jobs, and says which relations of the jobs table that scanned and how many buffers it read in them. */
async function claim(
  { dueq, schema }: Fixture,
  from?: unknown,
  hints?: ScanHints,
  limits: Limits = { concurrency: 1 },
) {
  const spec = queueSpec("default", [["known", null], ["paused", null], ["limited", limits]]);
  const queues = `[${resumingAt(spec, from, hints)}]`;
  return await dueq.transaction(async (tx) => {
    const read = () => tx.query<{ relname: string; scans: number; buffers: number }>(COUNTERS, [schema]);
    const before = new Map((await read()).map((row) => [row.relname, row]));
    const [{ answer }] = await tx.query<{ answer: string }>(CLAIM.replace("dueq", schema), [queues, TERMS]);
    const after = await read();
    const [{ jobs, status }] = JSON.parse(answer).claims;
    return {
      tasks: jobs.map((job) => job[1]),
      ids: jobs.map((job) => job[0]),
      from: status.from,
      scanned: after.filter((row) => row.scans > before.get(row.relname)!.scans).map((row) => row.relname).sort(),
      buffers: after.reduce((sum, row) => sum + row.buffers - before.get(row.relname)!.buffers, 0),
    };
  });
}

function seed({ sql, schema }: Fixture, count: number, columns: Record<string, string> = {}) {
  const all = { queue: "'default'", task: "'known'", state: "'ready'", enqueued_at: "clock_timestamp()", ...columns };
  return sql(`insert into dueq.jobs (id, priority, size, ${Object.keys(all)})
    select nextval('${schema}.job_ids'), 0, 0, ${Object.values(all)} from generate_series(1, ${count})`);
}

const backlogs = {
  "nothing": undefined,
  "future jobs": { state: "'scheduled'", wake_at: "now() + '1 day'" },
  "finished jobs": { state: "'completed'", finished_at: "now()", wake_at: "now() + '1 day'" },
  "jobs of an unknown task": { task: "'stranger'" },
  "plain messages": { task: "null" },
  "jobs of another queue": { queue: "'other'" },
  "jobs behind a busy key": { task: "'limited'", key: "'busy'" },
  "jobs of a paused task": { task: "'paused'" },
};

for (const [name, columns] of Object.entries(backlogs)) {
  serverTest(`a claim behind ${name} reads few buffers, whatever the statistics say`, async (fixture) => {
    await seed(fixture, 1, { task: "'limited'", key: "'busy'", state: "'running'", wake_at: "now() + '1 day'" });
    if (columns?.task === "'paused'") await fixture.dueq.queue("default").pause({ task: "paused" });
    // The plans are made while the table is tiny, and must still hold when it is not.
    await fixture.sql("alter table dueq.jobs set (autovacuum_enabled = false); analyze dueq.jobs");
    if (columns) await seed(fixture, 1, columns);
    await seed(fixture, 10);
    await claim(fixture);
    if (columns) await seed(fixture, BACKLOG, columns);
    for (const statistics of ["stale", "fresh"]) {
      await seed(fixture, 10);
      const { tasks, scanned, buffers } = await claim(fixture);
      assert.deepEqual(tasks, Array(10).fill("known"));
      // The backlog fills over 300 pages of any index that holds it.
      assert.ok(buffers < 200, `${buffers} buffers with ${statistics} statistics`);
      assert.ok(!scanned.includes("jobs"), `a sequential scan with ${statistics} statistics`);
      if (!columns) assert.deepEqual(scanned, ["jobs_lanes", "jobs_ready", "jobs_timers"]);
      await fixture.sql("analyze dueq.jobs");
      // Planning reads a page of each index for each statement, whatever the backlog.
      await seed(fixture, 10);
      await claim(fixture);
    }
  }, skip);
}

serverTest("under an old snapshot, a claim that resumes skips the dead entries", async (fixture) => {
  await seed(fixture, BACKLOG + 20);
  await fixture.open().transaction(async (snapshot) => {
    await snapshot.query("set transaction isolation level repeatable read; select pg_current_xact_id()");
    await fixture.sql(`delete from dueq.jobs where id <= ${BACKLOG}`);
    const head = await claim(fixture);
    const resumed = await claim(fixture, head.from);
    assert.equal(resumed.tasks.length, 10);
    assert.ok(head.buffers > 500 && resumed.buffers < 200, `${head.buffers} and then ${resumed.buffers} buffers`);
  });
}, skip);

serverTest("a claim that resumes still takes an urgent job first, if it looks ahead", async (fixture) => {
  await seed(fixture, 40);
  const { from } = await claim(fixture);
  for (const options of ["priority => 1", "expected_at => now()"]) {
    const [{ id }] = await fixture.sql(`select dueq.enqueue('known', ${options})::int as id`);
    assert.equal((await claim(fixture, from, { look_ahead: true })).ids[0], id);
  }
}, skip);

serverTest("under an old snapshot, limits are counted exactly without reading the dead entries", async (fixture) => {
  const limited = { task: "'limited'", key: "'key ' || generate_series % 5" };
  await seed(fixture, 10_000, limited);
  await fixture.open().transaction(async (snapshot) => {
    await snapshot.query("set transaction isolation level repeatable read; select pg_current_xact_id()");
    await fixture.sql("update dueq.jobs set state = 'running', token = 2, wake_at = now() - interval '1 hour'");
    await fixture.sql("delete from dueq.jobs");
    await seed(fixture, 2, { ...limited, state: "'running'", token: "3", wake_at: "now() + '1 minute'" });
    await seed(fixture, 30, limited);
    const [{ answer }] = await fixture.sql(`select dueq.maintain_queues('{"tokens": "{}"}', now())::text as answer`);
    const hints = { from_front: true as const, leases_from: JSON.parse(answer).checked_from.running };
    const head = await claim(fixture, undefined, hints);
    // Two of the five keys are busy.
    assert.equal(head.ids.length, 3);
    await fixture.sql("delete from dueq.jobs where token = 3");
    const resumed = await claim(fixture, head.from, hints);
    assert.equal(resumed.ids.length, 2);
    assert.ok(head.buffers > 300 && resumed.buffers < 200, `${head.buffers} and then ${resumed.buffers} buffers`);
    const keys = await fixture.sql("select count(*)::int from dueq.jobs where state = 'running' group by key");
    assert.deepEqual(keys, Array(5).fill({ count: 1 }));
  });
}, skip);

serverTest("a claim that resumes does not pass over an ordered job that is before its cursor", async (fixture) => {
  await seed(fixture, 20);
  const { from } = await claim(fixture, undefined, { from_front: true });
  // As if its transaction had committed late.
  await seed(fixture, 1, { task: "'limited'", key: "'a'", enqueued_at: "now() - interval '1 hour'" });
  const { tasks } = await claim(fixture, from, { from_front: true }, { ordered: true });
  assert.deepEqual(tasks, ["limited", ...Array(9).fill("known")]);
}, skip);
