// The checks and locks that the scripts are made of. The schema is first in their search_path.
import { FUNCTIONS, listOf, NAMESPACE, OBJECTS, SEQUENCES, TABLES, VIEWS } from "./objects.ts";
import { REVISION } from "./version.ts";

/** Writers queue behind a statement that waits for a table's lock, so this is about the longest that one is held up. */
export const LOCK_TIMEOUT: string = "200ms";
/** With the pause after each, these take about a minute. */
const LOCK_TRIES = 100;

/** A role may own a schema made for it without having the right to create one, which IF NOT EXISTS alone would need. */
export const createSchema: string = `
do $$
begin
  set local search_path = @schema@;
  if current_schema() is null then
    create schema @schema@;
  end if;
  set local search_path = @schema@, pg_temp;
end $$;
`;

/** An upgrade that a superuser runs must not leave objects that the schema's owner cannot use. */
export const becomeOwner: string = `
do $$
declare
  _owner text := (select pg_get_userbyid(relowner) from pg_class where oid = 'jobs'::regclass);
begin
  if not pg_has_role(_owner, 'member') then
    raise insufficient_privilege using message = format('only its owner, the role %I, can. Run "dueq migrate" as that role', _owner);
  elsif _owner <> current_user then
    perform set_config('role', _owner, true);
  end if;
end $$;
`;

/** Citus changes types and functions only in a transaction that has used one connection to each node. Elsewhere this is unused. */
export const oneConnectionPerNode: string = "set local citus.multi_shard_modify_mode = 'sequential';\n";

export const refuseRelationClash: string = refuseClash(
  `select relname from pg_class where relnamespace = ${NAMESPACE}
    and relname = any (${listOf([...TABLES, ...SEQUENCES, ...VIEWS])})`,
);

/** CREATE OR REPLACE would otherwise overwrite a function of the application's. */
export const refuseFunctionClash: string = refuseClash(
  `select proname || '()' from pg_proc where pronamespace = ${NAMESPACE} and proname = any (${listOf(FUNCTIONS)})
    and oid not in (select oid from ${OBJECTS} object)`,
);

export const refuseDowngrade: string = `
do $$
begin
  if exists (select from migrations where revision > ${REVISION}) then
    raise object_not_in_prerequisite_state using message = 'the schema already has newer functions than these';
  end if;
end $$;
`;

/**
 * A function whose arguments have changed now has two forms, so the earlier hands over its grants and goes. A function
 * that this revision no longer has stays until the next, because statements that are under way may still call it.
 */
export const retireFunctions: string = `
do $$
declare
  _old record;
  _role oid;
begin
  for _old in
    with ours as (select * from ${OBJECTS} object where kind = 'function')
    select old.*, new.identity as successor from ours old left join ours new on new.name = old.name and new.revision = ${REVISION}
    where old.revision < ${REVISION} and (new.oid is not null or old.revision < (select max(revision) from migrations))
  loop
    for _role in select grantee from aclexplode(_old.acl) where grantee not in (0, _old.owner) and _old.successor is not null loop
      execute format('grant execute on function %s to %I', _old.successor, pg_get_userbyid(_role));
    end loop;
    if not exists (select from pg_depend where refclassid = 'pg_proc'::regclass and refobjid = _old.oid and deptype = 'n') then
      execute format('drop function %s', _old.identity);
    elsif _old.successor is not null then
      -- A view or a trigger of the application's depends on it, and follows it to its new name.
      execute format('alter function %s rename to %I', _old.identity, _old.name || '_revision_' || _old.revision);
    end if;
  end loop;
end $$;
`;

/**
 * The enqueue of revision 1 inserts a whole row variable, which fails if a column is added while it waits for its lock.
 * This makes it name its columns, as every later revision does.
 */
export const nameInsertedColumns: string = `
do $$
declare
  _insert text;
  _function oid;
begin
  select format('jobs (%s) values (%s)',
    string_agg(attname, ', ' order by attnum), string_agg('_job.' || attname, ', ' order by attnum))
  into _insert from pg_attribute where attrelid = 'jobs'::regclass and attnum > 0;
  for _function in
    select oid from pg_proc where pronamespace = ${NAMESPACE} and proname in ('insert_group', 'insert_unique')
      and strpos(prosrc, 'jobs values (_job.*)') > 0
  loop
    execute replace(pg_get_functiondef(_function), 'jobs values (_job.*)', _insert);
  end loop;
end $$;
`;

/** A transaction goes on with the functions that it began with, so those that began before the preparation get time to end. */
export const awaitOldCalls: string = "\ndo $$ begin perform pg_sleep(0.5); end $$;\n";

/** `names` is a query for the objects that are in the way. */
function refuseClash(names: string): string {
  return `
do $$
declare
  _names text := (select string_agg(distinct name::text, ', ') from (${names}) clashes (name));
begin
  if _names is not null then
    raise duplicate_object using message = format(
      'it already holds %s, which dueq did not make and needs the name of. Give dueq a schema of its own, with the schema option', _names);
  end if;
end $$;
`;
}

/** Takes the locks that ALTER TABLE needs in short tries, and lets the writers that queued behind each go on. */
export function lockTables(tables: string[]): string {
  const names = [...new Set(tables)].join(", ");
  return `
do $$
begin
  ${
    names && `-- This lock blocks no writes. Waiting for it makes autovacuum give way, which a short try would not.
  set local lock_timeout = '60s';
  lock table ${names} in share update exclusive mode;`
  }
  set local lock_timeout = '${LOCK_TIMEOUT}';
  for _try in 1 .. ${LOCK_TRIES} loop
    begin
      ${names && `lock table ${names} in access exclusive mode;`}
      return;
    exception when lock_not_available or deadlock_detected then
      perform pg_sleep(0.4);
    end;
  end loop;
  raise object_in_use using message = 'an open transaction has used its tables for a minute. "dueq doctor" finds it. End it, and try again';
end $$;
`;
}
