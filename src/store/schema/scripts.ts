// The SQL of an installation and of each step of an upgrade. "dueq migrate" runs the same text that it prints.
import { quoteIdentifier } from "../../db/identifier.ts";
import { source } from "../sql/mod.ts";
import { distribute, reapplyCitus } from "./citus.ts";
import { MIGRATIONS } from "./migrations/mod.ts";
import { FUNCTIONS, listOf, NAMESPACE, OBJECTS, SEQUENCES, STAMP, TABLES, VIEWS } from "./objects.ts";
import { closeNewObjects, closeRevisionOne, notePrivileges, reapplyGrants, restoreGrants } from "./privileges.ts";
import { OLDEST_REVISION, REVISION, SCHEMA_VERSION } from "./version.ts";

/** Writers queue behind a statement that waits for a table's lock, so this is about the longest that one is held up. */
const LOCK_TIMEOUT = "200ms";
/** With the pause after each, these take about a minute. */
const LOCK_TRIES = 100;

/** Every index that an upgrade builds concurrently: its name, and what follows ON. */
export const INDEXES: [name: string, definition: string][] = MIGRATIONS.flatMap(({ indexes = {} }) =>
  Object.entries(indexes)
);

/** A role may own a schema made for it without having the right to create one, which IF NOT EXISTS alone would need. */
const createSchema = `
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
const becomeOwner = `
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

const refuseRelationClash = refuseClash(
  `select relname from pg_class where relnamespace = ${NAMESPACE}
    and relname = any (${listOf([...TABLES, ...SEQUENCES, ...VIEWS])})`,
);

/** CREATE OR REPLACE would otherwise overwrite a function of the application's. */
const refuseFunctionClash = refuseClash(
  `select proname || '()' from pg_proc where pronamespace = ${NAMESPACE} and proname = any (${listOf(FUNCTIONS)})
    and oid not in (select oid from ${OBJECTS} object)`,
);

const refuseDowngrade = `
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
const retireFunctions = `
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

const functions = (source + reapplyGrants).replaceAll(" as $$\n", () => ` as $$ ${STAMP}${REVISION}\n`);

const recordRevision = `
update migrations set revision = ${REVISION}, oldest_revision = ${OLDEST_REVISION} where version = ${SCHEMA_VERSION};
`;

const recordIndexes =
  `update @schema@.migrations set indexed = true where version = ${SCHEMA_VERSION} and ${INDEXES.length} = (
  select count(*) from pg_index join pg_class on pg_class.oid = indexrelid
  where indisvalid and relname = any (${listOf(INDEXES.map(([name]) => name))})
    and relnamespace = (select relnamespace from pg_class where oid = migrations.tableoid));
`;

/** A new installation. It belongs in one transaction. */
export function installSql(schema: string): string {
  return inSchema(schema, [
    createSchema,
    refuseRelationClash,
    refuseFunctionClash,
    notePrivileges,
    ...MIGRATIONS.map(({ tables }, index) => tables + recordVersion(index + 1)),
    ...INDEXES.map(([name, definition]) => `create index ${name} on ${definition};\n`),
    functions,
    closeNewObjects,
    recordRevision,
    recordIndexes,
  ]);
}

/** The transaction of an upgrade that brings the tables to `version`. The earlier functions go on working after it. */
export function tablesSql(schema: string, version: number): string {
  const { tables } = MIGRATIONS[version - 1]!;
  return inSchema(schema, [
    becomeOwner,
    refuseFunctionClash,
    notePrivileges,
    lockTables([...tables.matchAll(/^alter table @schema@\.(\w+)/gm)].map((match) => match[1]!)),
    tables,
    recordVersion(version),
    closeNewObjects,
  ]);
}

/** The transaction of an upgrade that replaces the functions and views, and reapplies all that goes with them. */
export function functionsSql(schema: string): string {
  return inSchema(schema, [
    becomeOwner,
    `set local lock_timeout = '${LOCK_TIMEOUT}';\n`,
    refuseDowngrade,
    refuseFunctionClash,
    notePrivileges,
    functions,
    closeNewObjects,
    retireFunctions,
    closeRevisionOne,
    reapplyCitus,
    restoreGrants,
    recordRevision,
  ]);
}

/** Builds one index without blocking writes. It cannot be in a transaction. */
export function createIndexSql(schema: string, [name, definition]: (typeof INDEXES)[number]): string {
  return forSchema(schema, `create index concurrently if not exists ${name} on ${definition}`);
}

/** Marks the upgrade as finished, if every index is there and valid. */
export function recordIndexesSql(schema: string): string {
  return forSchema(schema, recordIndexes);
}

/** Spreads the jobs over a Citus cluster. It belongs in one transaction. */
export function distributionSql(schema: string): string {
  return inSchema(schema, [distribute]);
}

/** From version 0, an installation. From a later one, an upgrade that begins and commits its own transactions. */
export function migrationSql(schema: string, from = 0): string {
  if (from === 0) return installSql(schema);
  const versions = Array.from({ length: SCHEMA_VERSION - from }, (_, index) => from + index + 1);
  return [
    ...[...versions.map((version) => tablesSql(schema, version)), functionsSql(schema)].map(inOwnTransaction),
    "-- These block no writes, and cannot run in a transaction.\n",
    ...INDEXES.map((index) => `${createIndexSql(schema, index)};\n`),
    recordIndexesSql(schema),
  ].join("");
}

export function inOwnTransaction(sql: string): string {
  return `begin;\n${sql}commit;\n\n`;
}

/** Statements that name dueq's objects without a prefix. The caller's search_path is put back after them. */
function inSchema(schema: string, statements: string[]): string {
  return forSchema(
    schema,
    `do $$ begin perform set_config('dueq.search_path', current_setting('search_path'), true); end $$;
set local search_path = @schema@, pg_temp;
${statements.join("")}
do $$ begin perform set_config('search_path', current_setting('dueq.search_path'), true); end $$;
`,
  );
}

function forSchema(schema: string, sql: string): string {
  return sql.replaceAll("@schema@", quoteIdentifier(schema));
}

function recordVersion(version: number): string {
  // The first migration has no column for the oldest revision.
  if (version === 1) return "\ninsert into migrations (version) values (1);\n";
  return `\ninsert into migrations (version, oldest_revision) values (${version}, ${OLDEST_REVISION});\n`;
}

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
function lockTables(tables: string[]): string {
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
