// Transactions a second that each insert one row: as jobs of a transactional task, or in a bare loop.
import postgres from "postgres";
import type { Sample, Subject } from "../protocol.ts";
import { input, openDueq } from "../queues/dueq.ts";
import { type Payload, payloads, TASK } from "../queues/payload.ts";
import { perSecond } from "../statistics.ts";
import { observe } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "transactions";
  jobs: number;
  bare?: boolean;
}

const INSERT = "insert into effects (n, recipient) values ($1, $2)";
/** As many as dueq opens for transactions. */
const CONNECTIONS = 20;

export async function run(subject: Subject, { jobs, bare }: Params): Promise<Sample> {
  const sql = postgres(subject.url, { max: CONNECTIONS });
  await sql`create table effects (n integer primary key, recipient text not null)`;
  const ms = await (bare ? timeLoop(sql, payloads(0, jobs)) : timeDrain(subject, payloads(0, jobs)));
  const [stored] = await sql`select count(*)::int from effects`;
  if (stored!.count !== jobs) {
    throw new Error(`${stored!.count} rows were stored, not ${jobs}.`);
  }
  return { figures: { jobs_per_s: perSecond(jobs, ms) }, left: bare ? null : 0 };
}

/** The same statement, sent the same way as `tx.query` sends it. */
async function timeLoop(sql: postgres.Sql, rows: Payload[]): Promise<number> {
  const started = performance.now();
  await Promise.all(
    Array.from({ length: CONNECTIONS }, async () => {
      while (rows.length > 0) {
        const { n, to } = rows.pop()!;
        await sql.begin((tx) => tx.unsafe(INSERT, [n, to]));
      }
    }),
  );
  return performance.now() - started;
}

async function timeDrain(subject: Subject, rows: Payload[]): Promise<number> {
  const tally = new Tally(rows.length);
  const observer = await observe(subject);
  const queue = openDueq(subject);
  const task = queue.dueq.task(
    { name: `${TASK}-transactional`, input, transactional: true },
    async ({ n, to }, job) => {
      await job.tx.query(INSERT, [n, to]);
      tally.record(n);
    },
  );
  await task.many(rows);
  await observer.vacuum();
  const started = performance.now();
  const stop = await queue.work(() => {});
  await tally.reached(rows.length);
  const ms = (await observer.settled()) - started;
  await stop();
  await queue.close();
  tally.verify(rows.length);
  return ms;
}
