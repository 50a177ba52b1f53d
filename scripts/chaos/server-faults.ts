// Faults of a whole server, which must be the suite's own.
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { delay } from "../../src/platform/timers.ts";
import type { Postgres } from "../postgres.ts";
import type { Stand } from "./stand.ts";

export function crash(server: Postgres): void {
  server.control("stop", "-m", "immediate");
  server.control("start");
}

/** Open connections stay, and refuse writes with 25006. Hosts do this to a database that is over its quota. */
export async function readOnly(server: Postgres, ms: number): Promise<void> {
  configure(server, "default_transaction_read_only", "on");
  await delay(ms);
  configure(server, "default_transaction_read_only", "off");
}

/** This share of the inserts and updates fail with 53100. On a full disk, only those that must extend a file do. */
export async function diskFull(server: Postgres, ms: number, share: number): Promise<void> {
  configure(server, "chaos.disk_full", `${share}`);
  await delay(ms);
  configure(server, "chaos.disk_full", "0");
}

/** Adds the triggers that raise the error of `diskFull`. Filling a real disk would take a mount, and so root. */
export async function prepareDiskFull({ sql, schema }: Stand): Promise<void> {
  await sql.unsafe(`
    create function public.disk_full() returns trigger language plpgsql as $$
    begin
      raise disk_full using message = 'could not extend file: No space left on device';
    end $$`);
  for (const { tablename } of await sql`select tablename from pg_tables where schemaname = ${schema}`) {
    await sql.unsafe(`
      create trigger disk_full before insert or update on ${schema}.${tablename} for each statement
      when (random() < current_setting('chaos.disk_full', true)::float8) execute function public.disk_full()`);
  }
}

/** The last line for a setting wins. A reload reaches the open connections too. */
function configure(server: Postgres, name: string, value: string): void {
  appendFileSync(join(server.data, "postgresql.conf"), `${name} = '${value}'\n`);
  server.control("reload");
}
