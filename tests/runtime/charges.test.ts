// A job pays only for what it did.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import * as v from "valibot";
import { behindProxy, CLEAN, ending, story } from "../support/faults.ts";
import { allFinished, citus, dbTest, gate, serverTest, sleep, until, url } from "../support/harness.ts";
import postgres from "postgres";

function compute(ms: number) {
  for (const end = performance.now() + ms; performance.now() < end;);
}

const bodies: Record<string, (ms: number) => unknown> = {
  "at once": compute,
  "after an await": async (ms) => {
    await sleep(1);
    compute(ms);
    await sleep(1);
  },
};

for (const [when, body] of Object.entries(bodies)) {
  dbTest(`jobs that compute ${when} do not use up each other's timeouts`, async ({ dueq }) => {
    const task = dueq.task({ name: "compute", timeout: "1200ms", max_retries: 0 }, body);
    const jobs = await task.many(Array(10).fill(150));
    await dueq.drain();
    assert.deepEqual(await Promise.all(jobs.map(story)), jobs.map(() => CLEAN));
  });
}

dbTest("a job that computes in pieces for too long still times out", async ({ dueq }) => {
  const job = await dueq.task({ name: "spin", timeout: "300ms", max_retries: 0 }, async (_: void, { signal }) => {
    for (; !signal.aborted; await sleep(1)) compute(120);
  })();
  await dueq.drain();
  assert.deepEqual((await story(job)).errors, ["timeout"]);
});

dbTest(
  "a lease that ran out while the process was blocked is checked before it is given up",
  async ({ dueq, logs }) => {
    const job = await dueq.task({ name: "compute" }, async (_: void, { signal }) => {
      compute(400);
      await sleep(100);
      signal.throwIfAborted();
    })();
    await dueq.drain({ lease: "200ms" });
    assert.deepEqual(await story(job), CLEAN);
    assert.match(logs.join("\n"), /warn: Task "compute": the process was blocked .* set its task's lease option/);
  },
);

serverTest("a transactional job's timeout starts when it has a connection", async ({ open, defer }) => {
  const sql = postgres(url, { max: 3, onnotice: () => {} });
  defer(() => sql.end());
  const dueq = open({ sql });
  const task = dueq.task(
    { name: "pay", transactional: true, timeout: "1s", max_retries: 0 },
    (_: number) => sleep(200),
  );
  const jobs = await task.many(Array(14).keys());
  await dueq.drain({ concurrency: 14 });
  assert.deepEqual(await Promise.all(jobs.map(story)), jobs.map(() => CLEAN));
});

serverTest("serializable transactional jobs outlast their leases, and complete at the first try", async (fixture) => {
  const { dueq, open, sql } = fixture;
  const finish = gate();
  let runs = 0;
  const task = dueq.task({ name: "pay", transactional: true, max_retries: 0 }, async (_: number, { tx }) => {
    await tx.query("set transaction isolation level serializable");
    await tx.query("select 1");
    runs++;
    await finish.opened;
  });
  const jobs = await task.many(Array(8).keys());
  await dueq.work({ lease: "1s" });
  await until(() => runs === 8);
  const rival = open();
  rival.task({ name: "pay" }, () => runs++);
  await rival.work({ poll: "20ms" });
  await until(async () => (await sql("select from dueq.jobs where wake_at < now() - interval '200 ms'")).length === 8);
  assert.deepEqual(await sql("select from dueq.expired"), []);
  finish.open();
  for (const job of jobs) assert.deepEqual(await ending(job), CLEAN);
  assert.equal(runs, 8);
}, citus && "Citus does not pass the isolation level on to its worker nodes");

serverTest("a conflict at the commit costs a transactional job no retry", async ({ dueq, sql, schema }) => {
  await sql(`create table dueq.payments (n integer); create sequence dueq.commits;
    create function dueq.conflict() returns trigger language plpgsql as $$ begin
      if nextval('${schema}.commits') = 1 then raise serialization_failure; end if;
      return null;
    end $$;
    create constraint trigger conflict after insert on dueq.payments deferrable initially deferred
    for each row execute function dueq.conflict()`);
  const pay = (_, { tx }) => tx.query(`insert into ${schema}.payments values (1)`).then(() => {});
  const job = await dueq.task({ name: "pay", transactional: true, max_retries: 0 }, pay)();
  await dueq.drain();
  assert.deepEqual(await ending(job), CLEAN);
  assert.deepEqual(await sql("select n, last_value::int from dueq.payments, dueq.commits"), [{ n: 1, last_value: 2 }]);
}, citus && "it needs a trigger");

for (const isolation of ["repeatable read", "serializable"] as const) {
  serverTest(`limits and transactional tasks hold under a default of ${isolation}`, async ({ dueq, open }) => {
    const running = new Map<string, number>();
    let most = 0;
    const address = `${url}?options=${
      encodeURIComponent(`-c default_transaction_isolation=${isolation.replace(" ", "\\ ")}`)
    }`;
    const options = { name: "job", key: String, concurrency: 2, transactional: true, max_retries: 0 };
    const jobs = await dueq.task(options, (_: string) => {}).many(Array.from({ length: 40 }, (_, n) => `${n % 2}`));
    for (const worker of [open({ url: address }), open({ url: address })]) {
      worker.task(options, async (key: string, { tx }) => {
        assert.deepEqual(await tx.query("show transaction_isolation"), [{ transaction_isolation: isolation }]);
        running.set(key, (running.get(key) ?? 0) + 1);
        most = Math.max(most, running.get(key)!);
        await tx.query("select pg_sleep(0.02)");
        running.set(key, running.get(key)! - 1);
      });
      await worker.work({ poll: "20ms" });
    }
    await until(() => allFinished(dueq));
    assert.deepEqual([most, await Promise.all(jobs.map(story))], [2, jobs.map(() => CLEAN)]);
  });
}

for (const mode of ["work", "drain", "handler"]) {
  dbTest(`under ${mode}, every run starts from a clean async context`, async ({ dueq }) => {
    const tenant = new AsyncLocalStorage<string>();
    const seen: unknown[] = [];
    const task = dueq.task({ name: "job" }, async (n: number) => {
      seen.push(tenant.getStore());
      tenant.enterWith(`tenant ${n}`);
      await sleep(1);
      assert.equal(tenant.getStore(), `tenant ${n}`);
    });
    const jobs = await task.many(Array(12).keys());
    await tenant.run("caller", () => {
      if (mode === "work") return dueq.work({ concurrency: 3 });
      return mode === "drain" ? dueq.drain({ concurrency: 3 }) : dueq.handler({ concurrency: 3 }).scheduled();
    });
    for (const job of jobs) assert.deepEqual(await ending(job), CLEAN);
    assert.deepEqual(seen, Array(12).fill(undefined));
  });
}

dbTest("handlers that await other jobs' results lend them their slots", async ({ dueq }) => {
  let [running, most] = [0, 0];
  const inner = dueq.task({ name: "inner" }, async (n: number) => {
    most = Math.max(most, ++running);
    await sleep(5);
    running--;
    return 2 * n;
  });
  const outer = dueq.task({ name: "outer" }, async (n: number) => await (await inner(n)).result({ timeout: "20s" }));
  const jobs = await outer.many(Array(12).keys());
  assert.equal((await dueq.drain({ concurrency: 3 })).completed, 24);
  assert.deepEqual(await Promise.all(jobs.map((job) => job.result())), jobs.map((_, n) => 2 * n));
  assert.ok(most <= 3, `${most} ran at once`);
});

dbTest("a payload that passed its producer's schema uses its retries, and an unchecked one fails", async (fixture) => {
  const { dueq: old, open, sql } = fixture;
  const fresh = open();
  old.task({ name: "job", input: v.string(), retry_in: "1h" }, () => {});
  const checked = await fresh.task({ name: "job", input: v.number(), retry_in: "1h" }, (n) => n)(1);
  const [{ id }] = await sql("select dueq.enqueue('job', '2')::text as id");
  const { retried, failed } = await old.drain();
  assert.deepEqual([retried, failed], [1, 1]);
  assert.deepEqual(await story(old.job(id)), { ...CLEAN, state: "failed", errors: ["invalid_input"] });
  await checked.retry();
  await fresh.drain();
  assert.equal(await checked.result(), 1);
});

for (
  const [kind, request] of [["complete", /"kind":"complete"/], ["fail", /"kind":"fail_many"/], [
    "commit",
    /commit\0/,
  ]] as const
) {
  serverTest(`events and on_failure come once although the answer to "${kind}" was lost`, async (fixture) => {
    const { proxy, dueq } = await behindProxy(fixture);
    const heard: string[] = [];
    for (const event of ["completed", "failed", "retried"] as const) dueq.on(event, () => heard.push(event));
    const options = {
      name: "job",
      max_retries: 0,
      transactional: kind === "commit",
      on_failure: () => heard.push("hook"),
    };
    await dueq.task(options, () => assert.notEqual(kind, "fail"))();
    const struck = proxy.ambush(request, "lose answer");
    const { completed, failed } = await dueq.drain();
    await struck;
    assert.deepEqual(
      [heard.sort(), completed, failed],
      kind === "fail" ? [["failed", "hook"], 0, 1] : [["completed"], 1, 0],
    );
  });
}
