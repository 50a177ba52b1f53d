// Handlers with several branches, with I/O between their steps, and that a deploy changes.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { context } from "../../mod.ts";
import { aborted, dbTest, sleep, until } from "../support/harness.ts";

const fail = (message) => Promise.reject(new Error(message));
const range = (length) => [...Array(length).keys()];

/** Runs the job until it waits for the topic, whatever sleeps come first. */
async function runUntil(dueq, job, topic) {
  const waiting = async () =>
    (await job.info()).timeline.filter(({ state }) => state === "waiting").map(({ name }) => name);
  await until(async () => (await dueq.drain(), `${await waiting()}` === topic));
}

const DEPLOYS = {
  "no deploy": {},
  "a step added before the winner's": { inside: true },
  "a step added at the top": { top: true },
  "the winner's first step removed": { removed: true },
};
for (const [deploy, change] of Object.entries(DEPLOYS)) {
  dbTest(
    `a branch that won after I/O of its own still wins once the loser has ended, with ${deploy}`,
    async ({ dueq }) => {
      let now = {};
      const [winners, ran] = [new Set(), []];
      const deadline = dueq.task({ name: "deadline" }, () => "late");
      const job = await dueq.task({ name: "order" }, async (_, job) => {
        const step = (name) => job.step(name, () => sleep(10).then(() => void ran.push(name)));
        if (now.top) await step("audit");
        const work = async () => {
          await job.progress("paying");
          if (!now.removed) await step("check");
          if (now.inside) await step("audit");
          await step("pay");
          await job.progress("paid");
          return "paid";
        };
        const late = job.call("deadline", deadline, undefined, { schedule_at: "1h" });
        winners.add(await Promise.race([work(), late]));
        await Promise.all([job.step("decided", () => {}), late]);
        for (const topic of ["one", "two", "three"]) await job.receive(topic);
      })();
      await until(async () => (await dueq.drain(), (await job.info()).steps.some(({ name }) => name === "decided")));
      await dueq.retry({ task: "deadline", state: "scheduled" });
      await runUntil(dueq, job, "one");
      now = change;
      for (const [sent, next] of [["one", "two"], ["two", "three"]]) {
        await job.send(sent);
        await runUntil(dueq, job, next);
      }
      assert.deepEqual([[...winners], ran], [["paid"], [
        "check",
        "pay",
        ...change.top || change.inside ? ["audit"] : [],
      ]]);
    },
  );
}

dbTest("a step that a deploy has removed from a loop does not hold up each round of a replay", async ({ dueq }) => {
  let logging = true;
  const job = await dueq.task({ name: "loop", timeout: "20s", max_retries: 0 }, async (_, job) => {
    for (const n of range(25)) {
      await sleep(0);
      if (logging) await job.step(`log ${n}`, () => {});
      await job.step(`work ${n}`, () => {});
    }
    await job.receive("go");
  })();
  await dueq.drain();
  logging = false;
  await job.send("go");
  assert.equal((await dueq.drain()).completed, 1);
});

dbTest("a deploy may add a step after a caught failure that has no true copy", async ({ dueq }) => {
  let audit = false;
  const job = await dueq.task({ name: "task" }, async (_, job) => {
    await job.step("enrich", () => Promise.reject(Object.assign(new (class Odd extends Error {})(), { retry() {} })))
      .catch(() => {});
    if (audit) await job.step("audit", () => {});
    await job.receive("go");
  })();
  await dueq.drain();
  audit = true;
  await job.send("go");
  assert.equal((await dueq.drain()).completed, 1);
});

dbTest("a catch around a snooze starts no step, and a snooze inside a step is no failure of it", async ({ dueq }) => {
  const ran = [];
  const task = dueq.task({ name: "task" }, async (inside, job) => {
    await job.step("first", () => {});
    try {
      await (inside ? job.step("poll", () => job.snooze("2h"), { retry_in: "1m" }) : job.snooze("2h"));
    } catch {
      await job.step("refund", () => ran.push("refund"));
    }
  });
  await task.many([true, false]);
  await dueq.drain();
  for (const { timeline, schedule_at } of await dueq.jobs()) {
    assert.deepEqual([timeline.map(({ name }) => name), schedule_at - Date.now() > 3_600_000, ran], [
      ["first"],
      true,
      [],
    ]);
  }
});

dbTest("a step that has lost a race is not tried again", async ({ dueq, sql }) => {
  let tries = 0;
  const job = await dueq.task({ name: "task" }, async (_, job) => {
    await Promise.race([job.step("card", () => (tries++, fail("no")), { retry_in: "1h" }), job.receive("give up")]);
    await job.receive("go");
  })();
  await dueq.drain();
  await job.send("give up");
  await dueq.drain();
  assert.equal((await job.info()).schedule_at, null);
  await sql(`update dueq.entries set content = regexp_replace(content, '"retry_at":"\\d+', '"retry_at":"2001')`);
  await job.retry();
  await dueq.drain();
  assert.equal(tries, 1);
});

dbTest("a handler that has read its signal and does I/O beside a sleep is not left asleep", async ({ dueq }) => {
  const task = dueq.task({ name: "task" }, (wrapped, { signal, step, sleep: nap }) => {
    const work = async () => (await sleep(150), await step("work", () => signal.aborted));
    return Promise.race([work(), wrapped ? (async () => await nap("deadline", "7d"))() : nap("deadline", "7d")]);
  });
  await dueq.work();
  for (const job of await task.many([true, false])) assert.equal(await job.result({ timeout: "30s" }), false);
});

dbTest("a handler that races its signal against a sleep ends up asleep", async ({ dueq }) => {
  let runs = 0;
  const job = await dueq.task({ name: "task" }, (_, job) => {
    runs++;
    return Promise.race([(async () => await job.sleep("nap", "7d"))(), aborted(job.signal)]);
  })();
  await dueq.work();
  await until(async () => runs === 2 && (await job.info()).suspended);
  await sleep(100);
  assert.deepEqual([runs, (await job.info()).suspended], [2, true]);
});

dbTest("each of many children in async functions resumes its own branch", async ({ dueq }) => {
  const done = [];
  const child = dueq.task({ name: "child" }, (n) => n);
  await dueq.task({ name: "parent", priority: 1 }, (_, job) =>
    Promise.all(
      range(20).map(async (n) => {
        await job.call(`child ${n}`, child, n, n === 0 ? { schedule_at: "1h" } : {});
        await job.step(`after ${n}`, () => done.push(n));
      }),
    ))();
  await dueq.drain({ concurrency: 1 });
  assert.equal(done.length, 19);
});

for (const [how, wrap] of [["directly", (step) => step], ["in async functions", async (step) => await step]]) {
  dbTest(
    `the other failures of a Promise.all, ${how}, are forgotten with the one that ends the run`,
    async ({ dueq }) => {
      const job = await dueq.task({ name: "task", retry_in: "0s", max_retries: 1 }, async (_, job) => {
        try {
          await Promise.all(range(6).map((n) => wrap(job.step(`${n}`, () => job.attempt === 1 && fail("503")))));
        } catch (error) {
          await job.step("undo", () => sleep(20));
          await job.step("tell", () => {});
          throw error;
        }
      })();
      await dueq.drain();
      assert.equal((await job.info()).state, "completed");
    },
  );
}

dbTest("a step's later tries run in the async context of its call", async ({ dueq }) => {
  const tenant = new AsyncLocalStorage();
  const job = await dueq.task(
    { name: "task" },
    (_, job) =>
      Promise.all(
        ["a", "b"].map((name) =>
          tenant.run(name, () =>
            job.step(name, ({ attempt }) =>
              attempt === 1 ? fail("no") : [tenant.getStore(), context().id], { retry_in: "0s" }))
        ),
      ),
  )();
  await dueq.drain();
  assert.deepEqual(await job.result(), [["a", job.id], ["b", job.id]]);
});

dbTest("a step whose body awaits another step ends, although a third has failed the run", async ({ dueq }) => {
  const job = await dueq.task({ name: "task", max_retries: 0 }, (_, job) => {
    const token = job.step("token", () => sleep(50));
    return Promise.all([job.step("use", async () => await token), job.step("flaky", () => fail("flaky"))]);
  })();
  await dueq.drain();
  const { errors, steps } = await job.info();
  assert.deepEqual([errors[0].message, steps.map(({ name }) => name)], ["flaky", ["token", "use"]]);
});
