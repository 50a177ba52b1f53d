// Tasks and schedules whose definitions change while workers run.
import assert from "node:assert/strict";
import type { Dueq } from "../../mod.ts";
import { CLEAN, ending, story } from "../support/faults.ts";
import { dbTest, type Fixture, refusal, until } from "../support/harness.ts";

const KEY = btoa("k".repeat(32));
const patterns = async (dueq: Dueq) => (await dueq.schedules()).map(({ cron }) => cron).join();

function deploy({ open }: Fixture, cron: string | undefined) {
  const dueq = open();
  dueq.task({ name: "report", cron }, () => {});
  return dueq.work({ poll: "20ms" });
}

/** Waits until every live worker has polled a few more times. */
async function polls({ sql }: Fixture) {
  const beats = () => sql("select heartbeat::int from dueq.workers where stopped_at is null order by id");
  const before = await beats();
  await until(async () => (await beats()).every(({ heartbeat }, index) => heartbeat > before[index].heartbeat + 3));
}

const changes = {
  removed: ["0 1 * * *", undefined],
  added: [undefined, "0 2 * * *"],
  changed: ["0 1 * * *", "0 2 * * *"],
};

for (const [change, [before, after]] of Object.entries(changes)) {
  for (const first of ["old", "new"]) {
    dbTest(
      `a cron that is ${change} is in force once the old worker has gone, if the ${first} starts first`,
      async (fixture) => {
        const early = await deploy(fixture, first === "old" ? before : after);
        await polls(fixture);
        const late = await deploy(fixture, first === "old" ? after : before);
        await polls(fixture);
        // While both run, the schedule is not saved back and forth.
        const stored = () => fixture.sql("select timing, saved_at, declared_by from dueq.schedules");
        const during = await stored();
        await polls(fixture);
        assert.deepEqual([during.length, await stored()], [1, during]);
        await (first === "old" ? early : late).stop();
        await polls(fixture);
        assert.equal(await patterns(fixture.dueq), after ?? "");
      },
    );
  }
}

dbTest("a task that cannot run, defined after the worker began, waits alone", async ({ dueq, open, sql, logs }) => {
  const plain = dueq.task({ name: "plain" }, () => {});
  const worker = await dueq.work({ poll: "20ms" });
  dueq.task({ name: "secret", seal: "encrypt" }, () => {});
  dueq.task({ name: "tick", cron: "* * * * * *" }, () => {});
  const secret = await open({ keys: [KEY] }).task({ name: "secret", seal: "encrypt" }, () => {})();
  const lost = await plain(undefined, { schedule_at: "1h" });
  await sql(
    `update dueq.jobs set state = 'running', token = 7, attempt = 1, wake_at = '2000-01-01' where id = ${lost.id}`,
  );
  assert.equal((await ending(lost)).state, "completed");
  await until(async () => (await dueq.jobs({ task: "tick", state: "completed" })).length);
  assert.deepEqual([(await story(secret)).state, worker.health().ok], ["ready", true]);
  assert.equal(logs.filter((line) => /^warn: Task "secret".* Its jobs wait/.test(line)).length, 1);
});

for (const seal of [undefined, "encrypt"] as const) {
  dbTest(`formerly runs the ${seal ? "sealed" : "plain"} jobs of an earlier name or queue`, async ({ open, logs }) => {
    const [old, older, dueq] = [open({ keys: [KEY] }), open({ keys: [KEY] }), open({ keys: [KEY] })];
    const jobs = [
      await old.task({ name: "send", seal }, (n: number) => n)(1),
      await old.queue("mail").task({ name: "post", seal }, (n: number) => n)(2),
      await older.queue("misc").task({ name: "mail", seal, concurrency: 1 }, (n: number) => n)(3),
    ];
    const formerly = [{ queue: "default" }, { name: "post" }, { name: "mail", queue: "misc" }];
    const options = { name: "send", seal, formerly };
    jobs.push(await dueq.queue("mail").task(options, (n: number, { step }) => step("times", () => 10 * n))(4));
    await dueq.drain({ queues: ["mail"] });
    assert.deepEqual(await Promise.all(jobs.map((job) => job.result({ timeout: "1s" }))), [10, 20, 30, 40]);
    assert.deepEqual(logs.filter((line) => line.startsWith("warn")), []);
  });
}

dbTest("a renamed task's cron replaces that of its former name", async ({ dueq, open }) => {
  const old = open();
  old.task({ name: "old", cron: "0 1 * * *" }, () => {});
  await old.drain();
  dueq.task({ name: "new", cron: "0 1 * * *", formerly: [{ name: "old" }] }, () => {});
  await dueq.drain();
  assert.deepEqual((await dueq.schedules()).map(({ name }) => name), ["task:new"]);
});

dbTest("a worker warns of jobs left in a task's earlier queue, once nobody else claims them", async (fixture) => {
  const { dueq, open, logs } = fixture;
  const old = open();
  const job = await old.task({ name: "send" }, () => {})();
  await old.queue("default").pause();
  const oldWorker = await old.work({ poll: "20ms" });
  dueq.queue("mail").task({ name: "send" }, () => {});
  await dueq.work({ poll: "20ms" });
  await polls(fixture);
  const warnings = () => logs.filter((line) => line.startsWith("warn"));
  assert.deepEqual(warnings(), []);
  await oldWorker.stop();
  assert.match(await until(() => warnings()[0]), /Task "send" .* formerly: \[\{ queue: "default" \}\]/);
  assert.equal((await story(job)).state, "ready");
});

dbTest("formerly and lease are checked", ({ dueq }) => {
  const define = (options: object) => () => dueq.task({ name: "job", ...options }, () => {});
  dueq.task({ name: "taken", formerly: [{ name: "earlier" }] }, () => {});
  assert.throws(define({ formerly: [{}] }), refusal("invalid_option", /formerly\[0\] must be an object with name/));
  assert.throws(define({ formerly: "old" }), refusal("invalid_option", /formerly must be a list/));
  assert.throws(define({ lease: "1ms" }), refusal("invalid_option", /lease/));
  assert.throws(define({ formerly: [{ name: "dueq.sql" }] }), refusal("invalid_task", /reserved/));
  for (const name of ["taken", "earlier"]) {
    assert.throws(define({ formerly: [{ name }] }), refusal("invalid_task", /would both run/));
  }
});

dbTest("a one-off schedule is pruned with its job", async ({ dueq }) => {
  const names = async () => (await dueq.schedules()).map(({ name }) => name);
  dueq.task({ name: "kept" }, () => {});
  dueq.task({ name: "deleted", keep: "0s" }, () => {});
  await dueq.schedule("a", { task: "kept", at: "0s" });
  await dueq.schedule("b", { task: "deleted", at: "0s" });
  await dueq.schedule("c", { task: "deleted", at: "0s", every: "1h" });
  await dueq.schedule("d", { task: "kept", at: "1h" });
  await dueq.schedule("e", { task: "kept", at: "0s" });
  assert.equal((await dueq.drain()).completed, 4);
  await dueq.schedule("e", { task: "kept", at: "1h" });
  await dueq.drain();
  assert.deepEqual([await names(), await story(dueq.job((await dueq.jobs())[0].id))], [["a", "c", "d", "e"], CLEAN]);
  await dueq.prune({ older_than: "0s" });
  assert.deepEqual(await names(), ["c", "d", "e"]);
});
