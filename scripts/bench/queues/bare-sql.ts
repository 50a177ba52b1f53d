// The limit: one table, and one statement that settles a batch and claims the next. It has no validation, leases,
// retries or priorities, and an idle loop spins.
import postgres from "postgres";
import type { Payload } from "./payload.ts";
import type { Handler, Queue } from "./queue.ts";

export interface Settings {
  system: "bare-sql";
  finished: "deleted" | "kept";
  batch: number;
  /** Statements in flight. */
  loops: number;
}

const SCHEMA = `
  create table bare_jobs (
    id bigint generated always as identity primary key,
    state text not null default 'ready',
    payload jsonb not null
  );
  create index on bare_jobs (id) where state = 'ready'`;

const SETTLE = { deleted: "delete from bare_jobs", kept: "update bare_jobs set state = 'completed'" };

export function open(url: string, { finished, batch, loops }: Settings): Queue {
  const sql = postgres(url, { connection: { enable_seqscan: "off", enable_bitmapscan: "off" } });
  const exchange = `
    with settled as (${SETTLE[finished]} where id = any($1::bigint[]))
    update bare_jobs set state = 'running'
    where id = any(array(
      select id from bare_jobs where state = 'ready' order by id limit ${batch} for update skip locked))
    returning id, payload`;

  async function loop(handler: Handler, stopped: () => boolean): Promise<void> {
    let ids: string[] = [];
    do {
      const jobs = await sql.unsafe<{ id: string; payload: Payload }[]>(exchange, [ids], { prepare: true });
      await Promise.all(jobs.map((job) => handler(job.payload)));
      ids = jobs.map((job) => job.id);
    } while (ids.length > 0 || !stopped());
  }

  return {
    install: async () => void await sql.unsafe(SCHEMA),
    enqueue: (payload) => sql`insert into bare_jobs (payload) values (${JSON.stringify(payload)}::text::jsonb)`,
    enqueueMany: (payloads) =>
      sql`insert into bare_jobs (payload) select jsonb_array_elements(${JSON.stringify(payloads)}::text::jsonb)`,
    work(handler) {
      let stopped = false;
      const running = Promise.all(Array.from({ length: loops }, () => loop(handler, () => stopped)));
      return Promise.resolve(async () => {
        stopped = true;
        await running;
      });
    },
    runOne: (handler) => loop(handler, () => true),
    close: () => sql.end(),
  };
}
