import { Dueq } from "../../mod.ts";
import { delay } from "../../src/platform/timers.ts";
import { startPostgres } from "../postgres.ts";
import type { Verdict } from "./check.ts";
import { readLedger } from "./ledger.ts";
import { Stand } from "./stand.ts";
import { defineTasks } from "./tasks.ts";

const TARGET_MS = 5000;
/** Past this, a job counts as never restarted. */
const GIVE_UP_MS = 60_000;
/** A worker with every slot taken, and one at full speed, which also holds what it has fetched ahead. */
const CASES = [["long", "endless", 10], ["no-op", "plain", 100_000]] as const;

/** Times how long the jobs of a killed worker take to start again, with every option at its default. */
export async function restart(): Promise<[Stand, Verdict]> {
  const { url } = await startPostgres();
  const stand = new Stand(url);
  await stand.install();
  const dueq = new Dueq({ url });
  const tasks = defineTasks(dueq, "suite", stand.record);
  const worker = stand.add("bun", { role: "worker", url, options: {}, rate: 0 });
  const figures: Verdict["figures"] = {};
  const late: string[] = [];
  for (const [label, task, count] of CASES) {
    await stand.sql`truncate dueq.jobs`;
    await tasks[task].many(Array.from({ length: count }, (_, index) => ({ name: `${task}-${index}` })));
    await worker.start();
    const upToSpeed = (): Promise<unknown[]> =>
      stand.sql`select 1 from dueq.jobs where task = ${task} and attempt > 0 offset ${
        Math.min(count, 10_000) - 1
      } limit 1`;
    while ((await upToSpeed()).length === 0) await delay(100);
    const killedAt = Date.now();
    await worker.end("SIGKILL");
    // A claim that was under way may still commit.
    await delay(500);
    const rows = await stand.sql`select id::text from dueq.jobs where state = 'running' and task = ${task}`;
    const held = new Set<string>(rows.map(({ id }) => id));
    await worker.start();
    const waiting = (): Promise<unknown[]> =>
      stand.sql`select 1 from dueq.jobs where id = any (${[...held]}::bigint[]) and attempt < 2 limit 1`;
    while ((await waiting()).length > 0 && Date.now() - killedAt < GIVE_UP_MS) await delay(250);
    await delay(500);
    await worker.end("SIGKILL");
    const again = [...readLedger(stand.ledger).runs.values()].filter((run) => held.has(run.job) && run.attempt === 2);
    const ms = again.length < held.size ? Infinity : Math.max(...again.map(({ time }) => time - killedAt));
    figures[`${label} jobs held`] = held.size;
    figures[`ms until the last ${label} job restarted`] = ms;
    if (held.size === 0 || ms > TARGET_MS) late.push(`${held.size} ${label} jobs took ${ms} ms`);
  }
  await Promise.all([dueq.close(), stand.sql.end()]);
  return [stand, { figures, breaches: { [`a killed worker's jobs restart within ${TARGET_MS / 1000} s`]: late } }];
}
