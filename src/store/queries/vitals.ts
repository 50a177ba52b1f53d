// What "dueq doctor" reads. Nothing here writes, and nothing installs the schema.
import { regclassOf } from "../../db/identifier.ts";
import { LAST_GIVEN } from "../sql/ids.ts";
import { intervalOf } from "../rows.ts";
import type { Store } from "../store.ts";

export interface ServerVitals {
  version: string;
  major: number;
  read_only: boolean;
  autovacuum: boolean;
}

/** Something that keeps vacuum from removing dead rows. */
export interface VacuumBlocker {
  kind: "session" | "prepared" | "slot";
  /** A process id, or the name of the prepared transaction or of the replication slot. */
  id: string;
  since: string | null;
}

export interface TableVitals {
  live: number;
  dead: number;
  size: string;
}

/** A slot has no clock, so its age is counted in transactions. */
const OLD_SLOT_TRANSACTIONS = 1_000_000;
const AGO = "now() - $1::text::interval";

export function serverVitals(store: Store): Promise<ServerVitals> {
  return read(
    store,
    `select json_build_object(
      'version', split_part(current_setting('server_version'), ' ', 1),
      'major', current_setting('server_version_num')::integer / 10000,
      'read_only', current_setting('transaction_read_only')::boolean,
      'autovacuum', current_setting('autovacuum')::boolean)`,
  );
}

export function findVacuumBlockers(store: Store, age: number): Promise<VacuumBlocker[]> {
  return read(
    store,
    `select coalesce(json_agg(blockers order by since), '[]') from (
      select 'session' as kind, pid::text as id, xact_start as since from pg_stat_activity
      where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'
        and xact_start < ${AGO} and coalesce(backend_xid, backend_xmin) is not null
      union all
      select 'prepared', gid, prepared from pg_prepared_xacts where database = current_database() and prepared < ${AGO}
      union all
      select 'slot', slot_name::text, null from pg_replication_slots where age(xmin) > ${OLD_SLOT_TRANSACTIONS}
    ) blockers`,
    intervalOf(age),
  );
}

export function tableVitals(store: Store): Promise<TableVitals> {
  return read(
    store,
    `select json_build_object('live', n_live_tup, 'dead', n_dead_tup, 'size', pg_size_pretty(pg_total_relation_size(relid)))
    from pg_stat_all_tables where relid = $1::text::regclass`,
    regclassOf(store.schema, "jobs"),
  );
}

/** The highest id of a job, and whether the sequence has yet to reach it. Null if this role may not read the sequence. */
export async function idVitals(store: Store): Promise<{ highest: string; behind: boolean } | null> {
  const sequence = regclassOf(store.schema, "job_ids");
  if (!await read(store, "has_sequence_privilege($1::text, 'select')", sequence)) return null;
  // The sequence is read last, so that a job which is enqueued meanwhile cannot seem to be ahead of it.
  const highest = await read<string>(store, `select to_json(coalesce(max(id), 0)::text) from ${store.at}.jobs`);
  const compare = `select greatest(${LAST_GIVEN}, 0) < $1::text::bigint from ${store.at}.job_ids`;
  return { highest, behind: await read(store, compare, highest) };
}

async function read<T>(store: Store, select: string, ...params: string[]): Promise<T> {
  return JSON.parse((await (await store.connection()).value(`select (${select})::text as value, now()`, params))!);
}
