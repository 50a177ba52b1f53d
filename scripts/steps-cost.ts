// Measures what steps, children and sent values cost, on a durable server of its own. docs/steps.md has the figures.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import process from "node:process";
import { type Context, Dueq } from "../mod.ts";
import { startPostgres } from "./postgres.ts";

const RUNS = 3;
const [RECEIVERS, VALUES_EACH] = [100, 100];

const { url } = await startPostgres();
const query = async (text: string): Promise<string> =>
  (await dueq.transaction((tx) => tx.query<{ it: string }>(text)))[0]!.it;

const dueq = new Dueq({ url });
const child = dueq.task({ name: "child" }, (n: number) => n);
const inTurn = (name: string, each: (n: number, job: Context) => Promise<unknown>) =>
  dueq.task({ name }, async (count: number, job) => {
    for (let n = 0; n < count; n++) await each(n, job);
  });
const large = inTurn("large steps", (n, job) => job.step(`${n}`, () => randomText(900)));
const small = inTurn("small steps", (n, job) => job.step(`${n}`, () => n));
const parent = inTurn("children in turn", (n, job) => job.call(`${n}`, child, n));

const worker = await dueq.work();
for (const [task, counts] of [[large, [100, 1000]], [small, [1000, 10_000]], [parent, [100, 1000]]] as const) {
  await cost(task, counts[0]);
  for (const count of counts) {
    const runs = [];
    for (let run = 0; run < RUNS; run++) runs.push(await cost(task, count));
    const [ms, bytes] = [median(runs.map(({ ms }) => ms)), median(runs.map(({ bytes }) => bytes))];
    console.log(`${count} ${task.name}: ${Math.round(ms)} ms, ${(bytes / 1e6).toFixed(2)} MB of WAL`);
  }
}
await worker.stop();
await raceSends();
await dueq.close();
process.exit(0);

async function cost(task: typeof large, count: number): Promise<{ ms: number; bytes: number }> {
  const before = await query("select pg_current_wal_insert_lsn()::text as it");
  const job = await task(count);
  await job.result();
  const bytes = Number(await query(`select (pg_current_wal_insert_lsn() - '${before}')::text as it`));
  const { enqueued_at, finished_at } = (await job.info())!;
  return { ms: finished_at!.getTime() - enqueued_at.getTime(), bytes };
}

/** Each value is sent 0 to 7 ms after its receiver has asked for it, which is when the job is being suspended. */
async function raceSends(): Promise<void> {
  const [sender, ...workers] = [new Dueq({ url }), new Dueq({ url }), new Dueq({ url })];
  const sends = new Map<string, Promise<boolean>>();
  const send = async (id: string, n: number): Promise<boolean> => {
    await new Promise((resolve) => setTimeout(resolve, Math.random() * 8));
    return await sender!.job(id).send("value", n);
  };
  const [receiver] = workers.map((each) =>
    each.task({ name: "receiver" }, async (_: number, job) => {
      const values: unknown[] = [];
      for (let n = 0; n < VALUES_EACH; n++) {
        if (!sends.has(`${job.id} ${n}`)) sends.set(`${job.id} ${n}`, send(job.id, n));
        values.push((await job.receive(`${n}`, { topic: "value" }))!.value);
      }
      return [...values, await job.receive("no more", { topic: "value", timeout: "0s" })];
    })
  );
  // With no poll, a wake-up that was missed would leave its job waiting for ever.
  await Promise.all(workers.map((each) => each.work({ poll: "1h", concurrency: 4 })));
  for (const job of await receiver!.many(Array(RECEIVERS).keys())) {
    assert.deepEqual(await job.result({ timeout: "10m" }), [...Array(VALUES_EACH).keys(), null]);
  }
  const sent = (await Promise.all(sends.values())).filter(Boolean).length;
  console.log(`${sent} sends that raced their receivers' suspension were each received once, in order.`);
  await Promise.all([sender!, ...workers].map((each) => each.close()));
}

function randomText(length: number): string {
  return Buffer.from(crypto.getRandomValues(new Uint8Array(length))).toString("base64").slice(0, length);
}

function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1]!;
}
