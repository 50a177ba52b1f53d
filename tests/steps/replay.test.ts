// What one run saw, every later run sees.
import assert from "node:assert/strict";
import { citus, dbTest, gate, serverTest, sleep, until } from "../support/harness.ts";

const keys = [btoa("k".repeat(32))];
const fail = (message) => Promise.reject(new Error(message));

for (const seal of [undefined, "sign", "encrypt"]) {
  dbTest(`a step's object keeps the order of its keys, with seal ${seal}`, async ({ open }) => {
    const dueq = open({ keys });
    const paid = [];
    const job = await dueq.task({ name: "pay", seal }, async (_, job) => {
      const shares = await job.step("shares", () => ({ wholesaler: 30, courier: 20, bank: 10 }));
      for (const [index, payee] of Object.keys(shares).entries()) {
        await job.step(`pay ${index}`, () => void paid.push(payee));
        await job.sleep(`rest ${index}`, "5ms");
      }
    })();
    await dueq.work();
    await job.result();
    assert.deepEqual(paid, ["wholesaler", "courier", "bank"]);
  });
}

dbTest(
  "a caught failure is met again, with its class and properties, and its step is not run again",
  async ({ dueq }) => {
    class Declined extends Error {
      status = 402;
    }
    const [charged, caught] = [[], []];
    const job = await dueq.task({ name: "pay" }, async (_, job) => {
      try {
        await job.step("card", () => {
          if (charged.push("card") === 1) throw new Declined("declined", { cause: new TypeError("why") });
        });
      } catch (error) {
        caught.push([error instanceof Declined, error.message, error.status, error.cause instanceof TypeError]);
        await job.step("wallet", () => charged.push("wallet"));
      }
      await job.sleep("rest", "5ms");
    })();
    await dueq.work();
    await job.result();
    assert.deepEqual([charged, caught], [["card", "wallet"], Array(2).fill([true, "declined", 402, true])]);
  },
);

dbTest("a handler that a copy of an error leads down another branch is stopped", async ({ dueq, sql }) => {
  class Bounced extends Error {}
  const ran = [];
  const job = await dueq.task({ name: "pay", retry_in: "0s" }, async (_, job) => {
    try {
      await job.step("card", () => (ran.push("card"), Promise.reject(new Bounced("no"))));
    } catch (error) {
      if (!(error instanceof Bounced)) throw error;
      await job.step("wallet", () => ran.push("wallet"));
    }
    await job.sleep("rest", "1h");
  })();
  await dueq.drain();
  // As if a minifier had given the class another name in that deploy.
  await sql(`update dueq.entries set content = replace(content, '"classes":["Bounced', '"classes":["b')`);
  await job.retry();
  await dueq.drain();
  const { state, errors } = await job.info();
  assert.deepEqual([state, errors.length, ran], ["failed", 1, ["card", "wallet"]]);
  assert.match(errors[0].message, /"card" failed .* went on to "wallet".* by its name, code/);
});

for (const [how, wrap] of [["rethrown", (error) => error], ["a cause", (cause) => new Error("outer", { cause })]]) {
  dbTest(`a failure that ends the run as ${how} is forgotten, even after a step that cleans up`, async ({ dueq }) => {
    const ran = [];
    const job = await dueq.task({ name: "task", retry_in: "0s" }, async (_, job) => {
      try {
        return await job.step("work", () => (ran.push("work"), job.attempt < 3 ? fail("no") : "done"));
      } catch (error) {
        await job.step("clean", () => ran.push("clean"));
        throw wrap(error);
      }
    })();
    await dueq.drain();
    assert.deepEqual([await job.result(), ran], ["done", ["work", "clean", "work", "work"]]);
    const [work] = (await job.info()).timeline;
    assert.deepEqual([work.state, work.failures.map(({ message }) => message)], ["completed", ["no", "no"]]);
  });
}

dbTest("a failure that the handler answers with a snooze is not kept, and running steps are", async ({ dueq }) => {
  const ran = [];
  const job = await dueq.task({ name: "task", max_retries: 0 }, (_, job) =>
    Promise.all([
      job.step("slow", () => sleep(30).then(() => ran.push("slow"))),
      job.step("poll", () => ran.push("poll") === 1 ? fail("429") : "ok").catch(() => job.snooze("0s")),
    ]))();
  await dueq.work();
  assert.deepEqual([(await job.result())[1], ran], ["ok", ["poll", "slow", "poll"]]);
});

dbTest("a name that is used again after a failure replays each use in turn", async ({ dueq }) => {
  let tries = 0;
  const seen = [];
  const job = await dueq.task({ name: "task" }, async (_, job) => {
    const outcomes = [];
    while (typeof outcomes.at(-1) !== "number") {
      outcomes.push(await job.step("try", () => ++tries < 3 ? fail(`no ${tries}`) : tries).catch((e) => e.message));
    }
    seen.push(outcomes);
    await job.sleep("rest", "5ms");
  })();
  await dueq.work();
  await job.result();
  assert.deepEqual(seen, Array(2).fill(["no 1", "no 2", 3]));
});

dbTest("running steps end and are stored before a run fails", async ({ dueq }) => {
  let mails = 0;
  const job = await dueq.task({ name: "task", retry_in: "0s" }, (_, job) =>
    Promise.all([
      job.step("mail", () => (mails++, sleep(200))),
      job.step("flaky", () => job.attempt < 4 && fail("no")),
    ]))();
  await dueq.drain();
  assert.deepEqual([(await job.info()).state, mails], ["completed", 1]);
});

const AFTER_THE_RACE = {
  progress: (job, winner) => job.progress(winner),
  "an enqueue": (_job, _winner, child) => child(),
  "other I/O": () => sleep(120),
};
for (const [what, after] of Object.entries(AFTER_THE_RACE)) {
  dbTest(`a job whose child beat its deadline goes on to await ${what}`, async ({ dueq }) => {
    const child = dueq.task({ name: "child" }, () => "child");
    const parent = dueq.task({ name: "parent" }, async (_, job) => {
      await after(
        job,
        await Promise.race([job.call("child", child), job.sleep("deadline", "7d").then(() => "late")]),
        child,
      );
    });
    await parent.many(Array(40).keys());
    await dueq.drain({ concurrency: 40 });
    const parents = await dueq.jobs({ task: "parent" });
    assert.deepEqual(parents.map(({ state }) => state), Array(40).fill("completed"));
    assert.equal(parents[0].timeline.find(({ name }) => name === "deadline").state, "abandoned");
  });
}

dbTest("a race between async functions does not keep the job asleep through slow I/O after it", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, () => "child");
  const job = await dueq.task({ name: "parent" }, async (_, job) => {
    const work = async () => await job.call("child", child);
    const deadline = async () => await job.sleep("deadline", "7d");
    const winner = await Promise.race([work(), deadline()]);
    await sleep(300);
    return await job.step("after", () => winner);
  })();
  await dueq.work();
  assert.equal(await job.result({ timeout: "30s" }), "child");
});

dbTest("a timer that beats a sleep takes the suspension back", async ({ dueq }) => {
  const job = await dueq.task(
    { name: "task" },
    (_, job) => Promise.race([job.sleep("long", "7d"), sleep(100).then(() => "timer")]),
  )();
  await dueq.work();
  assert.equal(await job.result({ timeout: "30s" }), "timer");
});

dbTest("a sleep beats a step that is still running", async ({ dueq, defer }) => {
  const stuck = gate();
  defer(stuck.open);
  const job = await dueq.task(
    { name: "task" },
    (_, job) => Promise.race([job.step("stuck", () => stuck.opened), job.sleep("deadline", "50ms").then(() => "late")]),
  )();
  await dueq.drain();
  assert.equal(await job.result(), "late");
});

dbTest("a race keeps its winner when the winning branch does I/O before its step", async ({ dueq }) => {
  const winners = [];
  const job = await dueq.task({ name: "task" }, async (_, job) => {
    const slow = job.step("slow", () => until(() => winners.length).then(() => "slow"));
    winners.push(await Promise.race([sleep(20).then(() => job.step("quick", () => "quick")), slow]));
    await slow;
    await job.sleep("rest", "5ms");
  })();
  await dueq.work();
  await job.result();
  assert.deepEqual(winners, ["quick", "quick"]);
});

for (const [how, wrap] of [["directly", (call) => call], ["in async functions", async (call) => await call]]) {
  dbTest(`a race among many children, ${how}, ends with the first`, async ({ dueq }) => {
    const child = dueq.task({ name: "child" }, (n) => n);
    const job = await dueq.task(
      { name: "parent" },
      (_, job) =>
        Promise.race(
          [...Array(30).keys()].map((n) => wrap(job.call(`${n}`, child, n, n === 7 ? {} : { schedule_at: "1h" }))),
        ),
    )();
    await dueq.drain();
    assert.equal((await job.info()).result, 7);
  });
}

dbTest("a wide join does not wait for the loser of an earlier race", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, (n) => n);
  const job = await dueq.task({ name: "parent" }, async (_, job) => {
    await Promise.race([job.call("loser", child, 0, { schedule_at: "1h" }), job.step("winner", () => {})]);
    return (await Promise.all([...Array(20).keys()].map((n) => job.call(`${n}`, child, n)))).length;
  })();
  await dueq.drain();
  assert.equal((await job.info()).result, 20);
});

dbTest("a call that is not awaited runs, and its parent does not wait for it", async ({ dueq, logs }) => {
  const child = dueq.task({ name: "child" }, () => {});
  const job = await dueq.task({ name: "parent" }, async (_, job) => {
    job.call("later", child, undefined, { schedule_at: "1h" });
    job.call("refused", child, () => {});
    await sleep(80);
    job.call("last", child);
  })();
  await dueq.drain();
  assert.deepEqual((await dueq.jobs({ parent_id: job.id })).map(({ state }) => state), ["scheduled", "completed"]);
  assert.equal((await job.info()).state, "completed");
  assert.match(logs.join(), /the call "refused" made no job/);
});

dbTest("retrying a parent, or its child, does not undo a failure that the parent went on from", async ({ dueq }) => {
  const ran = [];
  const card = dueq.task({ name: "card", max_retries: 0 }, () => ran.push("card") === 1 ? fail("declined") : "card");
  const job = await dueq.task({ name: "pay", max_retries: 0 }, async (_, job) => {
    const paid = await job.call("card", card).catch(() => job.step("wallet", () => (ran.push("wallet"), "wallet")));
    return job.attempt < 3 ? fail("later") : paid;
  })();
  await dueq.drain();
  await job.retry();
  await dueq.drain();
  assert.deepEqual(ran, ["card", "wallet"]);
  await dueq.retry({ task: "card" });
  await dueq.drain();
  await job.retry();
  await dueq.drain();
  assert.equal(await job.result(), "wallet");
});

dbTest("a result that was seen and then erased fails the parent, and takes no other branch", async ({ dueq }) => {
  const child = dueq.task({ name: "child", subject: () => "ada" }, (give) => give ? "private" : undefined);
  let caught = false;
  const parent = dueq.task({ name: "parent" }, async (give, job) => {
    await job.call("child", child, give).catch(() => caught = true);
    await job.receive("go");
  });
  const jobs = await parent.many([true, false]);
  await dueq.drain();
  await dueq.erase({ subject: "ada" });
  for (const job of jobs) await job.send("go");
  await dueq.drain();
  const [needed, unneeded] = await dueq.jobs();
  assert.deepEqual([needed.state, unneeded.state, caught], ["failed", "completed", false]);
  assert.match(needed.errors[0].message, /has been erased/);
});

dbTest("a job knows its tick, however late it runs", async ({ dueq, sql }) => {
  const ticks = [];
  const task = dueq.task({ name: "report", retry_in: "0s" }, (_, job) => {
    ticks.push(job.tick);
    if (job.tick && job.attempt === 1) throw new Error("again");
  });
  const at = new Date("2020-01-02T08:00:00Z");
  await dueq.schedule("report", { task: "report", at });
  await dueq.drain();
  await task();
  await dueq.drain();
  assert.deepEqual(ticks, [at, at, null]);
  assert.deepEqual((await dueq.jobs()).map(({ tick }) => tick), [at, null]);
  assert.deepEqual(await sql("select from dueq.entries"), []);
});

dbTest("a task of another Dueq cannot be called or started", async ({ dueq, open }) => {
  const foreign = open().task({ name: "foreign" }, () => {});
  const jobs = await dueq.task({ name: "parent" }, (how, job) => job[how]("it", foreign)).many(["call", "start"]);
  await dueq.drain();
  for (const job of jobs) await assert.rejects(job.result(), /belongs to another Dueq/);
  assert.deepEqual(await dueq.jobs({ task: "foreign" }), []);
});

dbTest("children that are called in turn do not each cost a replay", async ({ dueq }) => {
  const signals = [];
  const child = dueq.task({ name: "child" }, (n) => n + 1);
  const job = await dueq.task({ name: "parent" }, async (_, job) => {
    signals.push(job.signal);
    let total = 0;
    while (total < 50) total = await job.call(`${total}`, child, total);
    return [total, job.signal === signals.at(-1), job.signal.aborted];
  })();
  await dueq.drain();
  assert.deepEqual(await job.result(), [50, true, false]);
  assert.ok(signals.length < 20);
  assert.ok(signals.slice(0, -1).every(({ aborted }) => aborted));
});

serverTest("parked runs of one job in several workers each catch up with the others' steps", async ({ open }) => {
  const ran = [];
  const [parent] = await Promise.all([1, 2, 3].map(async () => {
    const dueq = open();
    const child = dueq.task({ name: "child" }, (n) => n + 1);
    const parent = dueq.task({ name: "parent" }, async (_, job) => {
      let total = 0;
      while (total < 60) {
        total = await job.call(
          `call ${total}`,
          child,
          await job.step(`step ${total}`, () => ran.push(total) - 1),
        );
      }
      return total;
    });
    await dueq.work();
    return parent;
  }));
  assert.deepEqual([await (await parent()).result(), ran], [60, [...Array(60).keys()]]);
});

serverTest(
  "a step's write that the database refuses is repeated, and never thrown into the handler",
  async ({ dueq, sql }) => {
    await sql(`create sequence dueq.tries;
    create function dueq.disk_full() returns trigger language plpgsql set search_path from current as $$
    begin if nextval(tg_table_schema || '.tries') < 3 then raise disk_full; end if; return new; end $$;
    create trigger disk_full before insert on dueq.entries for each row execute function dueq.disk_full()`);
    let runs = 0;
    const job = await dueq.task({ name: "task" }, (_, job) => job.step("pay", () => ++runs).catch(() => "caught"))();
    await dueq.drain();
    assert.deepEqual([await job.result(), (await job.info()).errors], [1, []]);
  },
  citus && "Citus has no triggers",
);

dbTest("a job's row is written once for all its steps, and jobs share their commits", async ({ dueq, sql }) => {
  const versions = new Set();
  const long = dueq.task({ name: "long" }, async (_, job) => {
    for (let n = 0; n < 5; n++) {
      await job.step(`${n}`, () => "x".repeat(900));
      versions.add((await sql("select steps::text from dueq.jobs where task = 'long'"))[0].steps);
    }
  });
  await long();
  await dueq.drain();
  assert.deepEqual([...versions], ["[]"]);
  await dueq.task({ name: "short" }, (_, job) => job.step("only", () => 1)).many(Array(20).keys());
  await dueq.drain({ concurrency: 20 });
  const [{ commits }] = await sql("select count(distinct stored_at)::integer as commits from dueq.entries");
  assert.ok(commits < 15, `${commits} commits`);
});
