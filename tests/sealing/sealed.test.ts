import assert from "node:assert/strict";
import fc from "fast-check";
import * as v from "valibot";
import { engineOf } from "../../src/client.ts";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest, type Fixture, refusal, serverTest, until } from "../support/harness.ts";
import { MARKER, spreadMarker } from "../support/sealed.ts";

const keys = [generateKey()];

async function everyRow({ sql, schema }: Fixture) {
  const tables = await sql("select tablename from pg_tables where schemaname = $1", [schema]);
  return JSON.stringify(
    await Promise.all(tables.map(({ tablename }) => sql(`select t::text from dueq.${tablename} t`))),
  );
}

for (const seal of ["encrypt", undefined] as const) {
  dbTest(`with seal ${seal}, the marker is ${seal ? "nowhere" : "found by the same search"}`, async (fixture) => {
    const dueq = fixture.open({ keys });
    const notified: string[] = [];
    const database = await engineOf(dueq).store.open();
    await database.listen("dueq.wake", { notified: (payload) => notified.push(payload), resumed() {} });
    const job = await spreadMarker(dueq, seal);

    const { payload, result, progress, steps, errors, sealed } = (await job.info())!;
    assert.deepEqual(
      [payload, result, progress, Object(steps[0]).value, errors[0].message, sealed],
      [MARKER, MARKER, MARKER, MARKER, MARKER, seal ?? null],
    );
    assert.equal((await everyRow(fixture)).includes(MARKER), !seal);
    assert.equal(fixture.logs.join().includes(MARKER), !seal);
    assert.equal(JSON.stringify(await fixture.dueq.jobs()).includes(MARKER), !seal);
    const own = () => notified.filter((payload) => payload.includes(fixture.schema)).join();
    assert.ok(!(await until(own)).includes(MARKER));
  });
}

dbTest("a signed payload is readable, and survives what jsonb does to it", async ({ open, sql }) => {
  const dueq = open({ keys });
  const echo = dueq.task({ name: "echo", seal: "sign" }, (input: unknown) => input);
  const values = [
    { zebra: 1, a: { 10: 1, 9: 2, é: 3 }, numbers: [1e21, 1e-7, -0, 0.1 + 0.2, 5e-324, Number.MAX_VALUE] },
    ...[undefined, null, "\0\ud800", new Map([[1n, new Date(0)]]), { $dueq: "signed" }, JSON.parse('{"__proto__":1}')],
  ];
  const jobs = await echo.many(values);
  assert.deepEqual(await sql("select payload #>> '{value,zebra}' as it from dueq.jobs order by id limit 1"), [{
    it: "1",
  }]);
  await dueq.drain();
  assert.deepEqual(await Promise.all(jobs.map((job) => job.result())), values);
});

dbTest("seal without a key is an error before anything is stored", async ({ dueq }) => {
  const task = dueq.task({ name: "a", seal: "encrypt" }, () => {});
  const queue = dueq.queue("q", { seal: "sign" });
  const missing = refusal("missing_key", /dueq keygen/);
  const calls = [task, () => task.many([undefined]), () => queue.put(1), () => queue.get(), () => dueq.drain()];
  for (const call of [...calls, () => dueq.schedule("s", { task: "a", at: "1h" })]) {
    await assert.rejects(call(), missing);
  }
  assert.deepEqual([await dueq.jobs(), await dueq.schedules()], [[], []]);
});

for (const seal of ["encrypt", "sign"] as const) {
  dbTest(`${seal}: unsealed, moved and stripped payloads fail at once`, async ({ open, sql }) => {
    const dueq = open({ keys });
    const seen: unknown[] = [];
    const queue = dueq.queue("q", { seal });
    const [a] = ["a", "b"].map((name) => queue.task({ name }, (input: unknown) => void seen.push(input)));
    const elsewhere = open({ keys }).queue("other", { seal }).task({ name: "a" }, (_: number) => {});
    const jobs = [...await a.many([1, 2, 3, 4]), await elsewhere(5), await queue.put(6)];
    const changes = [
      "task = 'b'",
      "key_id = null, payload = '2'",
      "payload = null",
      "task = null",
      "queue = 'q'",
      "task = 'a'",
    ];
    for (const [index, change] of changes.entries()) {
      await sql(`create temp table it on commit drop as select * from dueq.jobs where id = ${jobs[index].id};
        update it set ${change}; delete from dueq.jobs where id = ${jobs[index].id}; insert into dueq.jobs table it`);
    }
    await sql("select dueq.enqueue('a', '7', 'q'), dueq.put('q', '8')");
    await dueq.drain();
    assert.deepEqual([await queue.get({ wait: "0s" }), seen], [null, []]);
    const ends = (await dueq.jobs()).map(({ state, errors }) => [state, errors.map(({ code }) => code)]);
    assert.deepEqual(ends, Array(8).fill(["failed", ["broken_seal"]]));
  });

  dbTest(`${seal}: no altered byte of a payload or a step gets an altered value to a handler`, async (fixture) => {
    const dueq = fixture.open({ keys });
    const value = { to: "ada", amount: 1250, tags: [true, null] };
    const seen: unknown[] = [];
    let resumed = false;
    const task = dueq.task({ name: "pay", seal }, async (input: unknown, job) => {
      const stepped = await job.step("keep", () => input);
      if (!resumed) job.snooze("1h");
      seen.push(input, stepped);
    });
    const edits = fc.sample(fc.tuple(fc.nat(), fc.constantFrom(..."019AZaz+/=e-. ", "")), { seed: 7, numRuns: 120 });
    await task.many(edits.map(() => value));
    await dueq.drain({ concurrency: 40 });
    const rows = await fixture.sql(`select id::text, payload::text, content as steps
      from dueq.jobs join dueq.entries on job_id = id and entries.queue = jobs.queue order by jobs.id`);
    const altered = rows.map((row, index) => {
      const [column, [start, character]] = [index % 2 ? "payload" : "steps", edits[index]];
      // The first place from the seeded one on where the edit leaves JSON, which is all that the column takes.
      for (let at = start % row[column].length;; at = (at + 1) % row[column].length) {
        const text = row[column].slice(0, at) + character + row[column].slice(at + 1);
        try {
          if (JSON.stringify(JSON.parse(text)) !== JSON.stringify(JSON.parse(row[column]))) {
            return { ...row, [column]: text };
          }
        } catch {
          continue;
        }
      }
    });
    const from = "from json_to_recordset($1::text::json) as it (id bigint, payload text, steps text)";
    for (
      const update of [
        `update dueq.jobs set payload = it.payload::jsonb, state = 'ready', wake_at = null ${from} where jobs.id = it.id`,
        `update dueq.entries set content = it.steps ${from} where job_id = it.id`,
      ]
    ) await fixture.sql(update, [JSON.stringify(altered)]);
    resumed = true;
    await dueq.drain({ concurrency: 40 });
    assert.deepEqual(seen, []);
    const ends = (await dueq.jobs({ limit: 200 })).map(({ state, errors }) =>
      `${state} ${errors.map(({ code }) => code)}`
    );
    assert.deepEqual(ends, edits.map(() => "failed broken_seal"));
  });
}

dbTest("a result or steps copied from another job, and steps in another order, are refused", async ({ open, sql }) => {
  const dueq = open({ keys });
  const task = dueq.task(
    { name: "a", seal: "encrypt" },
    async (n: number, job) => await job.step("one", () => n) + await job.step("two", () => n),
  );
  const [first, second] = await task.many([1, 2]);
  await dueq.drain();
  const [{ result }] = await sql(`select result::text from dueq.jobs where id = ${first.id}`);
  await sql(`update dueq.jobs set result = $1::text::jsonb where id = ${second.id}`, [result]);
  await assert.rejects(second.result(), refusal("broken_seal"));
  for (const { position, content } of await sql(`select * from dueq.entries where job_id = ${first.id}`)) {
    for (const [job, place] of [[second, position], [first, 1 - position]]) {
      await sql(`update dueq.entries set content = $1 where job_id = ${job.id} and position = ${place}`, [content]);
    }
  }
  await sql("update dueq.jobs set state = 'ready', finished_at = null, wake_at = null");
  assert.equal((await dueq.drain()).failed, 2);
});

dbTest("a sealed payload that fails its schema fails without showing itself", async (fixture) => {
  await fixture.open({ keys }).task({ name: "a", seal: "encrypt" }, (_: unknown) => {})({ [MARKER]: MARKER });
  const dueq = fixture.open({ keys });
  dueq.task({ name: "a", seal: "encrypt", input: v.record(v.string(), v.number()) }, () => {});
  assert.equal((await dueq.drain()).failed, 1);
  assert.ok(!(await everyRow(fixture) + fixture.logs).includes(MARKER));
});

dbTest("sealed schedules reach their handler, and SQL consumes no sealed message", async (fixture) => {
  const dueq = fixture.open({ keys });
  const seen = new Set<string>();
  const cron = { pattern: "* * * * * *", input: `${MARKER} cron` };
  dueq.task({ name: "a", seal: "encrypt", cron }, (input: string) => void seen.add(input));
  await dueq.schedule("s", { task: "a", input: MARKER, at: "0s" });
  await dueq.queue("q", { seal: "encrypt" }).put(MARKER);
  await dueq.work();
  await until(() => seen.has(MARKER) && seen.has(cron.input));
  assert.deepEqual(await fixture.sql("select * from dueq.consume('q')"), []);
  assert.ok(!(await everyRow(fixture)).includes(MARKER));
});

dbTest("a first sealed subject can be enqueued in a transaction, also after one rolled back", async ({ open }) => {
  const dueq = open({ keys });
  const put = (tx: object) => dueq.queue("q", { seal: "encrypt" }).put(1, { tx, subject: "ada" });
  await assert.rejects(dueq.transaction((tx) => put(tx).then(() => Promise.reject(new Error("Undo.")))), /Undo/);
  await dueq.transaction(put);
  assert.equal(await open({ keys }).erase({ subject: "ada" }), 1);
});

dbTest("a queue's seal cannot come late, and covers a task that is defined elsewhere", async (fixture) => {
  const dueq = fixture.open({ keys });
  dueq.queue("early");
  assert.throws(() => dueq.queue("early", { seal: "encrypt" }), refusal("invalid_option", /too late/));
  dueq.queue("vault", { seal: "encrypt" });
  await dueq.schedule("s", { task: "elsewhere", queue: "vault", input: MARKER, at: "0s" });
  assert.ok(!(await everyRow(fixture)).includes(MARKER));
  const worker = fixture.open({ keys });
  const seen: string[] = [];
  worker.queue("vault", { seal: "encrypt" }).task({ name: "elsewhere" }, (input: string) => void seen.push(input));
  await worker.drain();
  assert.deepEqual(seen, [MARKER]);
});

dbTest("an encrypted child's error does not reach an unsealed parent's record, even as a cause", async (fixture) => {
  const dueq = fixture.open({ keys });
  const child = dueq.task({ name: "child", seal: "encrypt", max_retries: 0 }, () => Promise.reject(new Error(MARKER)));
  const parent = dueq.task(
    { name: "parent", max_retries: 0 },
    (_: void, { call }) =>
      call("it", child, undefined).catch((cause) => Promise.reject(new Error("Again.", { cause }))),
  );
  await parent();
  assert.equal((await dueq.drain()).failed, 2);
  assert.ok(!(await everyRow(fixture) + fixture.logs).includes(MARKER));
});

serverTest("close waits for enqueues that are still being sealed", async ({ dueq, open }) => {
  const closing = open({ keys });
  const task = closing.task({ name: "a", seal: "encrypt" }, (_: number) => {});
  const calls = Promise.all([task(1), task.many([2, 3])]);
  await closing.close();
  await calls;
  assert.equal((await dueq.jobs()).length, 3);
});
