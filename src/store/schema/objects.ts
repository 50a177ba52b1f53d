// Which objects of a schema are dueq's. The schema may also hold the application's own.
import { source } from "../sql/mod.ts";
import { MIGRATIONS } from "./migrations/mod.ts";

const tables = MIGRATIONS.map((migration) => migration.tables).join("");

export const TABLES: string[] = namesIn(tables, "table");
export const SEQUENCES: string[] = namesIn(tables, "sequence");
export const VIEWS: string[] = namesIn(source, "view");
export const FUNCTIONS: string[] = [...namesIn(source, "function"), "reapply_grants"];

/** The body of each function starts with this and its revision, which tells it from the application's functions. */
export const STAMP = "-- dueq revision ";

/** The functions of revision 1 have no stamp, and are known by their names and their search_path. */
const UNSTAMPED =
  `ack activity add add_plain as_json backoff before_suspect caller cancel cancel_children claim claim_by_lane
  claim_in_lane claim_in_order clock complete consume count_jobs drop_children enqueue enqueue_many erase_job
  exchange extend fail failure_groups find_ids finish fire flaw front_is_varied group_of insert_group
  insert_unique is_exact is_policy late_ids lock_due lock_job lock_limits milliseconds moment most_late nack
  next_change note_starts on_change open_lanes parse_option parse_receipt parse_span pause pick_front
  pick_lanes postpone promote prune prune_starts put queues receive record_step recover release remove renew
  require require_owner require_printable reserve_ids resume retry row_json run_schedule sample_size save
  save_schedule schedule settle signal sorted_marks span stall sweep sweep_schedules take timed_queues
  unclaimed unschedule unwatch wake_parents watch watch_trigger with_error yield_to_finished`.split(/\s+/);

/** SQL for the oid of the schema, which must be first in the search_path. */
export const NAMESPACE = "(select oid from pg_namespace where nspname = current_schema())";

/**
 * A subquery of dueq's relations and functions. "kind" and "identity" name an object as GRANT does, with the
 * schema of each argument's type, which Citus needs.
 */
export const OBJECTS: string = `(
    select case relkind when 'S' then 'sequence' else 'table' end as kind, relname::text as name, oid,
      format('%I.%I', current_schema(), relname) collate "default" as identity, relacl as acl, relowner as owner, null::integer as revision
    from pg_class where relnamespace = ${NAMESPACE} and relname = any (${listOf([...TABLES, ...SEQUENCES, ...VIEWS])})
    union all
    select 'function', proname::text, oid, (pg_identify_object('pg_proc'::regclass, oid, 0)).identity collate "default", proacl, proowner,
      coalesce(substring(prosrc from '^ ${STAMP}(\\d+)')::integer, 1)
    from pg_proc where pronamespace = ${NAMESPACE} and (prosrc like ' ${STAMP}%'
      or proname = any (${listOf(UNSTAMPED)}) and proconfig[1] like 'search_path=%, pg_temp')
  )`;

/** SQL for a list of names that need no quotes. */
export function listOf(names: readonly string[]): string {
  return `'{${names}}'::text[]`;
}

function namesIn(sql: string, kind: string): string[] {
  return [...sql.matchAll(new RegExp(`^create (?:or replace )?${kind} @schema@\\.(\\w+)`, "gm"))].map((match) =>
    match[1]!
  );
}
