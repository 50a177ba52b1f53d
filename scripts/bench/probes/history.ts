// Fills the table as a busy day would. A few jobs go through dueq itself, so that their rows are real, and SQL copies
// them back through the day.
import postgres from "postgres";
import type { Sample, Subject } from "../protocol.ts";
import { input, openDueq } from "../queues/dueq.ts";
import { payloads } from "../queues/payload.ts";
import { DUEQ_IDS, DUEQ_TABLE } from "../queues/tables.ts";

export interface Params {
  name: "history";
  jobs: number;
}

const QUEUES = 5;
const TASKS = 20;
const SCHEDULES = 100;
const RUNS_OF_A_SCHEDULE = 10;
/** Of each task's jobs. */
const MIX = { completed: 45, failed: 1, scheduled: 2, ready: 2 };
const ORIGINALS = TASKS * Object.values(MIX).reduce((sum, count) => sum + count);

export async function run(subject: Subject, { jobs }: Params): Promise<Sample> {
  await makeOriginals(subject);
  await copy(subject.url, Math.ceil(jobs / ORIGINALS) - 1);
  await copyRuns(subject.url);
  return { figures: {} };
}

async function makeOriginals(subject: Subject): Promise<void> {
  const { dueq } = openDueq(subject, { url: subject.url, logger: false });
  const tasks = Array.from(
    { length: TASKS },
    (_, index) =>
      dueq.queue(`queue-${index % QUEUES}`).task({ name: `task-${index}`, input, max_retries: 0 }, ({ n }) => {
        if (n < MIX.failed) throw new Error("The mail server refused the message.");
      }),
  );
  await Promise.all(tasks.map((task) => task.many(payloads(0, MIX.completed + MIX.failed))));
  await dueq.drain();
  for (let index = 0; index < SCHEDULES; index++) {
    await dueq.schedule(`schedule-${index}`, {
      task: `task-${index % TASKS}`,
      input: payloads(0, 1)[0],
      every: "1 day",
    });
  }
  await Promise.all(tasks.map((task) => task.many(payloads(0, MIX.scheduled), { schedule_at: "2 days" })));
  await Promise.all(tasks.map((task) => task.many(payloads(0, MIX.ready), { expected_at: "1h" })));
  await dueq.close();
}

async function copy(url: string, copies: number): Promise<void> {
  const sql = postgres(url);
  const columns = await sql<{ name: string; is_time: boolean }[]>`
    select quote_ident(attname) as name, atttypid = 'timestamptz'::regtype as is_time
    from pg_attribute where attrelid = to_regclass(${DUEQ_TABLE}) and attnum > 0 and not attisdropped order by attnum`;
  const values = columns.map(({ name, is_time }) =>
    name === "id" ? `nextval('${DUEQ_IDS}')` : is_time ? `${name} - age` : name
  );
  await sql.unsafe(`
    with originals as materialized (select * from ${DUEQ_TABLE})
    insert into ${DUEQ_TABLE}
    select ${values.join(", ")}
    from (select interval '20 hours' * copy / ${copies} as age from generate_series(${copies}, 1, -1) as copy) as ages,
      originals
    order by age desc`);
  // The runs' jobs lie all over the table.
  await sql.unsafe(`
    insert into ${DUEQ_TABLE.replace(/jobs$/, "schedule_runs")} (job_id, at, queue, schedule)
    select id, enqueued_at, queue, 'schedule-' || row_number() over () % ${SCHEDULES} from ${DUEQ_TABLE}
    where id in (select n * ${copies + 1} from generate_series(1, ${SCHEDULES * RUNS_OF_A_SCHEDULE}) n)`);
  await sql.end();
}

/** Gives each task runs in every minute and hour that is kept, with times spread over 40 buckets. */
async function copyRuns(url: string): Promise<void> {
  const sql = postgres(url);
  const schema = DUEQ_TABLE.split(".")[0];
  await sql.unsafe(`select ${schema}.add_up_reports()`);
  await sql.unsafe(`
    insert into ${schema}.run_history
    select span, start - n * span, completed, retried, failed, run_ms, waits, wait_ms, task, queue, buckets, buckets
    from ${schema}.run_history, generate_series(1, case span when '1 minute' then 119 when '1 hour' then 191 end) n,
      (select jsonb_object_agg(bucket, 100) as buckets from generate_series(10, 49) bucket) spread
    on conflict do nothing`);
  await sql.end();
}
