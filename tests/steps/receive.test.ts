import assert from "node:assert/strict";
import { test } from "node:test";
import * as v from "valibot";
import { Dueq } from "../../mod.ts";
import { dbTest, refusal, serverTest, sleep, until } from "../support/harness.ts";
import { login } from "../support/roles.ts";

const [oldKey, newKey] = [btoa("o".repeat(32)), btoa("n".repeat(32))];
const waitingFor = async (job) =>
  (await job.info()).timeline.filter(({ state }) => state === "waiting").map(({ name }) => name);

dbTest("a receive holds no slot, and a send to the job found by its unique_key resumes it", async ({ dueq }) => {
  const task = dueq.task({ name: "refund" }, (_, job) => job.receive("approval", { timeout: "3d" }));
  const job = await task(undefined, { unique_key: "order 7" });
  await dueq.drain();
  const [found] = await dueq.jobs({ unique_key: "order 7" });
  assert.deepEqual([found.state, found.suspended, found.attempt, await waitingFor(job)], ["scheduled", true, 0, [
    "approval",
  ]]);
  const value = { by: "ada", at: new Date(5), z: 1, a: 2 };
  assert.equal(await dueq.job(found.id).send("approval", value), true);
  await dueq.drain();
  assert.deepEqual(await job.result(), { value });
  const [entry] = (await job.info()).timeline;
  assert.deepEqual([entry.kind, entry.state, entry.topic, Object.keys(entry.value)], [
    "receive",
    "completed",
    "approval",
    Object.keys(value),
  ]);
  assert.deepEqual([await job.send("approval"), await dueq.job("999").send("x"), await dueq.job("no id").send("x")], [
    false,
    false,
    false,
  ]);
});

dbTest("values sent early are kept, and each is received once, in order, on its own topic", async ({ dueq }) => {
  const job = await dueq.task({ name: "task", retry_in: "0s" }, async (_, job) => {
    const got = await Promise.all([1, 2].map((n) => job.receive(`${n}`, { topic: "a" })));
    got.push(
      await job.receive("b"),
      await job.receive("3", { topic: "a" }),
      await job.receive("4", { topic: "a", timeout: "0s" }),
    );
    if (job.attempt === 1) throw new Error("again");
    return got;
  })();
  await job.send("a", 1, { unique_key: "first" });
  await job.send("b");
  assert.equal(await job.send("a", "twice", { unique_key: "first" }), true);
  await job.send("a", null);
  await job.send("a", 3);
  await dueq.drain();
  assert.deepEqual(await job.result(), [{ value: 1 }, { value: null }, { value: undefined }, { value: 3 }, null]);
});

dbTest("a timeout is remembered, and a value that came too late is kept for the next receive", async ({ dueq }) => {
  const seen = [];
  const job = await dueq.task({ name: "task" }, async (_, job) => {
    seen.push(await job.receive("first", { topic: "t", timeout: "1ms" }));
    await job.receive("go");
    return await job.receive("second", { topic: "t" });
  })();
  await dueq.drain({ max_jobs: 1 });
  await sleep(10);
  await job.send("t", "late");
  await dueq.drain();
  await job.send("go");
  await dueq.drain();
  assert.deepEqual([await job.result(), [...new Set(seen)]], [{ value: "late" }, [null]]);
  assert.equal((await job.info()).timeline[0].state, "timed_out");
});

const RACES = {
  "a step": (job) => [job.receive("lost", { topic: "t" }), job.step("winner", () => {})],
  "a sleep, through then": (job) => [job.receive("lost", { topic: "t" }).then(() => 1), job.sleep("winner", "0s")],
  "an async function": (
    job,
  ) => [job.receive("lost", { topic: "t" }), (async () => await job.step("winner", () => {}))()],
};
for (const [rival, race] of Object.entries(RACES)) {
  dbTest(`a receive that lost a race to ${rival} swallows nothing`, async ({ dueq }) => {
    const job = await dueq.task({ name: "task" }, async (_, job) => {
      await Promise.race(race(job));
      await job.receive("go");
      return await job.receive("next", { topic: "t" });
    })();
    await dueq.drain();
    await job.send("t", "kept");
    await dueq.drain();
    assert.deepEqual([await waitingFor(job), (await job.info()).unreceived], [["go"], [{ topic: "t", count: 1 }]]);
    await job.send("go");
    await dueq.drain();
    assert.deepEqual((await job.info()).result, { value: "kept" });
  });
}

dbTest("of two values that are there, a race takes the earlier and leaves the other", async ({ dueq }) => {
  const job = await dueq.task({ name: "task" }, async (_, job) => [
    await Promise.race([job.receive("approve"), job.receive("reject")]),
    await job.receive("again", { topic: "approve" }),
  ])();
  await job.send("reject", "no");
  await job.send("approve", "yes");
  await dueq.drain();
  assert.deepEqual(await job.result(), [{ value: "no" }, { value: "yes" }]);
});

dbTest(
  "a value that fails the schema is passed over and logged, and the schema's output is kept",
  async ({ dueq, logs }) => {
    let made = 0;
    const input = v.pipe(v.number(), v.transform((n) => `${n} ${made++}`));
    const job = await dueq.task({ name: "task" }, async (_, job) => {
      const { value } = await job.receive("n", { input });
      await job.receive("go");
      return value;
    })();
    await job.send("n", "private text");
    await job.send("n", 7);
    await dueq.drain();
    await job.send("go");
    await dueq.drain();
    assert.equal(await job.result(), "7 0");
    assert.equal(logs.filter((line) => /passed over/.test(line)).length, 1);
    assert.doesNotMatch(logs.join(), /private text/);
    assert.equal((await job.info()).timeline[0].failures.length, 1);
  },
);

dbTest("a send or a cancel in a transaction counts only if it commits", async ({ dueq }) => {
  const job = await dueq.task({ name: "task" }, (_, job) => job.receive("t"))();
  await dueq.drain();
  await assert.rejects(
    dueq.transaction(async (tx) => {
      assert.deepEqual([await job.send("t", "rolled back", { tx }), await job.cancel({ tx })], [true, true]);
      throw new Error("no");
    }),
    /no/,
  );
  await dueq.transaction((tx) => job.send("t", "committed", { tx }));
  await dueq.drain();
  assert.deepEqual(await job.result(), { value: "committed" });
});

dbTest("SQL sends too, and bad sends are refused with their cause", async ({ open, sql }) => {
  const dueq = open({ keys: [newKey] });
  const job = await dueq.task({ name: "task" }, (_, job) => job.receive("t"))();
  const sealed = await dueq.task({ name: "sealed", seal: "encrypt" }, () => {})(undefined, { schedule_at: "1h" });
  const message = await dueq.queue("inbox").put("hello");
  await assert.rejects(sql(`select dueq.send(${sealed.id}, 't')`), /is sealed/);
  await assert.rejects(sql(`select dueq.send(${job.id}, '')`), /topic must be/);
  await assert.rejects(sql(`select dueq.send(${job.id}, 't', to_jsonb(repeat('x', 70000)))`), /65536 bytes/);
  await assert.rejects(open().job(sealed.id).send("t"), refusal("missing_key"));
  await assert.rejects(message.send("t"), refusal("invalid_option", /plain message/));
  await assert.rejects(job.send(""), refusal("invalid_option", /topic/));
  await assert.rejects(job.send("t", () => {}), refusal("invalid_payload"));
  await assert.rejects(job.send("t", "x".repeat(70_000)), refusal("limit_exceeded", /65536 bytes/));
  for (const full of ["sent_count = 10000", "sent_count = null, sent_bytes = 16777216"]) {
    await sql(`update dueq.jobs set ${full} where id = ${sealed.id}`);
    await assert.rejects(sealed.send("t"), refusal("limit_exceeded", /10000 values, or 16777216 bytes/));
  }
  await dueq.drain();
  assert.deepEqual(await sql(`select dueq.send(${job.id}, 't', '{"ok": true}') as sent`), [{ sent: true }]);
  await dueq.drain();
  assert.deepEqual(await job.result(), { value: { ok: true } });
});

dbTest("a send does not cut a retry's backoff short", async ({ dueq }) => {
  const job = await dueq.task({ name: "task", retry_in: "1h" }, async (_, job) => {
    await job.receive("t");
    throw new Error("no");
  })();
  await dueq.drain();
  await job.send("t");
  await dueq.drain();
  await job.send("t");
  const { state, suspended } = await job.info();
  assert.deepEqual([state, suspended], ["scheduled", false]);
});

dbTest("entries are sealed, resealed, erased and pruned with their job", async ({ open, sql }) => {
  const define = (dueq) =>
    dueq.task({ name: "task", seal: "encrypt", subject: (who) => who }, async (_, job) => {
      const error = await job.step("hush step", () => Promise.reject(new Error("hush"))).catch(({ message }) =>
        message
      );
      return [error, await job.receive("hush 1", { topic: "hush" }), await job.receive("hush 2", { topic: "hush" })];
    });
  const before = open({ keys: [oldKey] });
  const jobs = await define(before).many(["ada", "bob"]);
  for (const job of jobs) await job.send("hush", "hush one", { unique_key: "hush" });
  await before.drain();
  const during = open({ keys: [newKey, oldKey] });
  await during.job(jobs[0].id).send("other", "hush unread");
  await before.drain();
  assert.doesNotMatch(
    JSON.stringify([await sql("select * from dueq.entries"), await sql("select * from dueq.jobs")]),
    /hush/,
  );
  assert.deepEqual((await open().job(jobs[0].id).info()).timeline.map(({ kind }) => kind), ["encrypted"]);
  assert.deepEqual(await during.reseal(), { moved: 2, running: 0, unreadable: 0, missing_keys: [], done: true });

  const after = open({ keys: [newKey] });
  define(after);
  const job = after.job(jobs[0].id);
  await job.send("hush", "repeat", { unique_key: "hush" });
  await job.send("hush", "hush two");
  await after.drain();
  assert.deepEqual(await job.result(), ["hush", { value: "hush one" }, { value: "hush two" }]);
  assert.equal(await after.erase({ subject: "bob" }), 1);
  assert.deepEqual(await sql("select distinct job_id::text from dueq.entries"), [{ job_id: job.id }]);
  await after.prune({ older_than: "0s" });
  assert.deepEqual(await sql("select from dueq.entries"), []);
});

dbTest('under keep "0s", entries and unread values go with their job', async ({ dueq, sql }) => {
  const task = dueq.task({ name: "task", keep: "0s" }, (stepped, job) => stepped && job.step("a", () => 1));
  for (const job of await task.many([true, false])) await job.send("unread");
  await dueq.drain();
  assert.deepEqual([await dueq.jobs(), await sql("select from dueq.entries")], [[], []]);
});

serverTest("a producer may send, a worker receives, and a monitor reads no entry", async (fixture) => {
  const [producer, worker, monitor] = [
    await login(fixture, "producer", { keys: [newKey] }),
    await login(fixture, "worker", { keys: [newKey] }),
    await login(fixture, "monitor"),
  ];
  const tasks = [undefined, "sign"].map((seal) =>
    worker.dueq.task({ name: `${seal}`, seal }, (_, job) => job.receive("t"))
  );
  const [plain, signed] = await Promise.all(tasks.map((task) => task()));
  await worker.dueq.drain();
  await producer.sql(`select dueq.send(${plain.id}, 't', '1')`);
  await producer.dueq.job(signed.id).send("t", 2);
  await worker.dueq.drain();
  assert.deepEqual([await plain.result(), await signed.result()], [{ value: 1 }, { value: 2 }]);
  await assert.rejects(monitor.dueq.job(plain.id).send("t"), /permission denied/);
  for (const role of [producer, monitor]) {
    await assert.rejects(role.sql("select from dueq.entries"), /permission denied/);
  }
});

dbTest("a step's own retries wait without a slot, and cost the job none", async ({ dueq }) => {
  const attempts = [];
  const job = await dueq.task({ name: "task", max_retries: 0 }, (_, job) =>
    job.step("flaky", ({ attempt }) => {
      attempts.push(attempt);
      if (attempt < 4) throw new Error(`try ${attempt}`);
      return "done";
    }, { retry_in: ["0s", "0s", "150ms"] }))();
  await dueq.drain({ max_jobs: 1 });
  await dueq.work();
  assert.deepEqual([await job.result(), attempts], ["done", [1, 2, 3, 4]]);
  const { attempt, errors, timeline: [step] } = await job.info();
  assert.deepEqual([attempt, errors, step.failures.map(({ message }) => message)], [1, [], [
    "try 1",
    "try 2",
    "try 3",
  ]]);
});

dbTest("a step's timeout fires its own signal, and its last failure reaches the handler", async ({ dueq }) => {
  const signals = [];
  const job = await dueq.task({ name: "task" }, async (_, job) => [
    await job.step("hangs", ({ signal }) => (signals.push(signal), new Promise(() => {})), {
      timeout: "20ms",
      max_retries: 1,
      retry_in: "0s",
    })
      .catch(({ code }) => code),
    await job.step("bare", (...args) => args.length),
    await job.step("bad", () => {}, { retries: 1 }).catch(({ code }) => code),
    job.signal.aborted,
  ])();
  await dueq.drain();
  assert.deepEqual([await job.result(), signals.map(({ aborted }) => aborted)], [[
    "timeout",
    0,
    "invalid_option",
    false,
  ], [true, true]]);
  assert.ok((await job.info()).timeline[0].duration_ms >= 15);
});

dbTest("start enqueues once, does not wait, and outlives its maker", async ({ dueq }) => {
  const mail = dueq.queue("mail").task({ name: "mail" }, (to) => to);
  const held = await mail("held", { unique_key: "one", schedule_at: "1h" });
  const seen = [];
  const job = await dueq.task({ name: "signup", retry_in: "0s" }, async (_, job) => {
    const started = [
      await job.start("new", mail, "ada", { schedule_at: "1h" }),
      await job.start("dup", mail, "x", { unique_key: "one" }),
    ];
    seen.push(started.map(({ id, duplicate }) => [id, duplicate]));
    if (job.attempt === 1) throw new Error("again");
    await job.receive("never");
  })(undefined, { subject: "ada" });
  await dueq.drain();
  await job.cancel();
  const [, started] = await dueq.jobs({ task: "mail", state: "scheduled" });
  assert.deepEqual(seen, Array(2).fill([[started.id, false], [held.id, true]]));
  assert.deepEqual([started.parent_id, await dueq.erase({ subject: "ada" })], [null, 2]);
});

serverTest("sends that race their receivers' suspension are each received once", async ({ dueq, open }) => {
  const task = dueq.task({ name: "task" }, async (_, job) => {
    const got = [];
    while (got.length < 10) {
      await job.progress(got.length);
      got.push((await job.receive(`${got.length}`, { topic: "t" })).value);
    }
    return got;
  });
  await dueq.work({ poll: "1h" });
  const sender = open();
  await Promise.all((await task.many(Array(8).keys())).map(async ({ id }) => {
    for (let n = 0; n < 10; n++) {
      await until(async () => (await sender.job(id).info()).progress >= n);
      await sender.job(id).send("t", n);
    }
    assert.deepEqual(await sender.job(id).result({ timeout: "30s" }), [...Array(10).keys()]);
  }));
});

test("run() has step options, start, receive and tick, with no database", async () => {
  const dueq = new Dueq({ url: "not a database" });
  const double = dueq.task({ name: "double" }, (n) => n * 2);
  const task = dueq.task({ name: "task" }, async (timeout, job) => [
    await job.step("flaky", ({ attempt }) => attempt < 3 ? Promise.reject(new Error("no")) : attempt, {
      retry_in: "1h",
    }),
    await (await job.start("it", double, 21)).result(),
    await job.receive("approval", { timeout }),
    job.tick,
  ]);
  assert.deepEqual(await task.run("1d"), [3, 42, null, null]);
  await assert.rejects(task.run(), refusal("unsupported", /receive without a timeout/));
});
