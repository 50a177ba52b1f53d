// Upgrades a table of 5,000,000 jobs that 0.1.0 stored, under its producers, on a durable server of its own. The first
// try is killed while it builds an index, and a producer of this release then finishes it. docs/upgrading.md has the figures.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import process from "node:process";
import postgres from "postgres";
import { Dueq } from "../mod.ts";
import { delay } from "../src/platform/timers.ts";
import { startPostgres } from "./postgres.ts";
import { firstRelease } from "./releases.ts";

const JOBS = 5_000_000;
const PAUSE_MS = 5;

const { url } = await startPostgres({ settings: { max_wal_size: "4GB" } });
const sql = postgres(url, { onnotice: () => {} });
const old = new (await firstRelease()).Dueq({ url });
await old.migrate();
await sql.unsafe(
  `insert into dueq.jobs (id, enqueued_at, priority, state, queue, task, size, payload, unique_key, wake_at, finished_at)
  select nextval('dueq.job_ids'), now(), 0, 'completed', 'default', 'task', 20, jsonb_build_object('n', n),
    case when n % 2 = 0 then md5(n::text) end, now() + '1 day', now()
  from generate_series(1, ${JOBS}) n`,
);
await sql.unsafe("checkpoint");

let producing = true;
const task = old.task({ name: "task" }, (_: number) => {});
const producers = [produce("0.1.0, plain", task), produce("0.1.0, unique", (n) => task(n, { unique_key: `${n}` }))];
await delay(1000);

const began = performance.now();
const first = spawn(process.execPath, ["src/cli/bin.ts", "migrate", "--no-tasks", "--url", url], { stdio: "inherit" });
await until("select from pg_stat_progress_create_index where phase like 'building index%'");
first.kill("SIGKILL");
await sql.unsafe("select pg_terminate_backend(pid, 10000) from pg_stat_progress_create_index");
const [{ invalid }] = await sql.unsafe("select count(*)::integer as invalid from pg_index where not indisvalid") as [
  { invalid: number },
];
console.log(`Killed after ${seconds(began)} s, leaving ${invalid} invalid index.`);

const restarted = performance.now();
const dueq = new Dueq({ url });
producers.push(produce("this release", dueq.task({ name: "task" }, (_: number) => {})));
await until("select from dueq.migrations where indexed");
console.log(`The next start finished it in ${seconds(restarted)} s.`);
producing = false;
const enqueued = (await Promise.all(producers)).reduce((sum, count) => sum + count);
assert.equal(Number((await sql.unsafe("select count(*) from dueq.jobs"))[0]!.count), JOBS + enqueued);
process.exit(0);

async function produce(name: string, enqueue: (n: number) => Promise<unknown>): Promise<number> {
  let [count, longestMs] = [0, 0];
  while (producing) {
    const start = performance.now();
    await enqueue(count++);
    longestMs = Math.max(longestMs, performance.now() - start);
    await delay(PAUSE_MS);
  }
  console.log(`${name}: ${count} enqueues, the longest ${Math.round(longestMs)} ms.`);
  return count;
}

async function until(query: string): Promise<void> {
  while ((await sql.unsafe(query)).length === 0) await delay(50);
}

function seconds(since: number): string {
  return ((performance.now() - since) / 1000).toFixed(1);
}
