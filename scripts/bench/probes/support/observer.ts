import { setTimeout as sleep } from "node:timers/promises";
import postgres from "postgres";
import type { Subject } from "../../protocol.ts";
import { DUEQ_TABLE, JOBS } from "../../queues/tables.ts";

/** Looks at the database over connections of its own. */
export interface Observer {
  /** Call once every job has started. Resolves to the time at which the last outcome was seen committed. */
  settled(): Promise<number>;
  /** Throws unless the database holds this many failures with their errors, or this many steps. */
  expectCount(what: "failed" | "steps", expected: number): Promise<void>;
  /** How many buffers the database's finished statements have read. */
  buffers(): Promise<number>;
  /** For a probe that fills its own database, as the harness does for a seeded one. */
  vacuum(): Promise<void>;
  /** Opens a snapshot that lasts as long as the process. */
  holdSnapshot(): Promise<void>;
  sizes(): Promise<{ table_mb: number; indexes_mb: number }>;
}

export async function observe({ url, contender }: Subject): Promise<Observer> {
  const sql = postgres(url);
  await sql`select 1`;

  return {
    async settled() {
      while (true) {
        // A query sees what was committed when it began, so the time that it takes is not the queue's.
        const asked = performance.now();
        const [claimed] = await sql.unsafe(`select count(*)::int from ${JOBS[contender.system].claimed}`);
        if (claimed?.count === 0) return asked;
        await sleep(1);
      }
    },
    async expectCount(what, expected) {
      const [found] = await sql.unsafe(`select count(*)::int from ${JOBS[contender.system][what]}`);
      if (found?.count !== expected) {
        throw new Error(`The count of ${what} is ${found?.count}, not ${expected}.`);
      }
    },
    async buffers() {
      const [read] = await sql`
        select (blks_hit + blks_read)::float8 as buffers from pg_stat_database where datname = current_database()`;
      return read!.buffers;
    },
    vacuum: async () => void (await sql`vacuum analyze`),
    async holdSnapshot() {
      const holder = await postgres(url, { max: 1, max_lifetime: null }).reserve();
      await holder`begin isolation level repeatable read`;
      await holder`select pg_current_xact_id()`;
    },
    async sizes() {
      const [sizes] = await sql<[{ table_mb: number; indexes_mb: number }]>`
        select pg_table_size(jobs) / 1e6::float8 as table_mb, pg_indexes_size(jobs) / 1e6::float8 as indexes_mb
        from to_regclass(${DUEQ_TABLE}) as jobs`;
      return sizes;
    },
  };
}
