// The SQL of an installation and of each step of an upgrade. "dueq migrate" runs the same text that it prints.
import { quoteIdentifier } from "../../db/identifier.ts";
import { source } from "../sql/mod.ts";
import { distribute, reapplyCitus } from "./citus.ts";
import { MIGRATIONS } from "./migrations/mod.ts";
import { listOf, STAMP } from "./objects.ts";
import { closeNewObjects, closeRevisionOne, notePrivileges, reapplyGrants, restoreGrants } from "./privileges.ts";
import {
  awaitOldCalls,
  becomeOwner,
  createSchema,
  LOCK_TIMEOUT,
  lockTables,
  nameInsertedColumns,
  oneConnectionPerNode,
  refuseDowngrade,
  refuseFunctionClash,
  refuseRelationClash,
  retireFunctions,
} from "./statements.ts";
import { OLDEST_REVISION, REVISION, SCHEMA_VERSION } from "./version.ts";

/** Every index that an upgrade builds concurrently: its name, and what follows ON. */
export const INDEXES: [name: string, definition: string][] = MIGRATIONS.flatMap(({ indexes = {} }) =>
  Object.entries(indexes)
);

export const DROPPED_INDEXES: string[] = MIGRATIONS.flatMap(({ dropped = [] }) => dropped);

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
    ...DROPPED_INDEXES.map((name) => `drop index ${name};\n`),
    functions,
    closeNewObjects,
    recordRevision,
    recordIndexes,
  ]);
}

/** The transaction that comes first in an upgrade from version 1. It may be run again. */
export function preparationSql(schema: string): string {
  return inSchema(schema, [becomeOwner, nameInsertedColumns]);
}

/** The transaction of an upgrade that brings the tables to `version`. The earlier functions go on working after it. */
export function tablesSql(schema: string, version: number): string {
  const { tables } = MIGRATIONS[version - 1]!;
  return inSchema(schema, [
    becomeOwner,
    oneConnectionPerNode,
    refuseFunctionClash,
    version === 2 ? awaitOldCalls : "",
    notePrivileges,
    lockTables([...tables.matchAll(/^alter table @schema@\.(\w+)/gm)].map((match) => match[1]!)),
    // Citus passes on the whole text that an ALTER TABLE came in. In a block, that is the statement alone.
    `do $migration$\nbegin${tables}end $migration$;\n`,
    recordVersion(version),
    closeNewObjects,
  ]);
}

/** The transaction of an upgrade that replaces the functions and views, and reapplies all that goes with them. */
export function functionsSql(schema: string): string {
  return inSchema(schema, [
    becomeOwner,
    oneConnectionPerNode,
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

export function dropIndexSql(schema: string, name: string): string {
  return forSchema(schema, `drop index concurrently if exists @schema@.${name}`);
}

/** Marks the upgrade as finished, if every index is there and valid. */
export function recordIndexesSql(schema: string): string {
  return forSchema(schema, recordIndexes);
}

/** Spreads the jobs over a Citus cluster. It belongs in one transaction. */
export function distributionSql(schema: string): string {
  return inSchema(schema, [oneConnectionPerNode, distribute]);
}

/** From version 0, an installation. From a later one, an upgrade that begins and commits its own transactions. */
export function migrationSql(schema: string, from = 0): string {
  if (from === 0) return installSql(schema);
  const versions = Array.from({ length: SCHEMA_VERSION - from }, (_, index) => from + index + 1);
  return [
    from === 1 ? inOwnTransaction(preparationSql(schema)) : "",
    ...[...versions.map((version) => tablesSql(schema, version)), functionsSql(schema)].map(inOwnTransaction),
    "-- These block no writes, and cannot run in a transaction.\n",
    ...INDEXES.map((index) => `${createIndexSql(schema, index)};\n`),
    ...DROPPED_INDEXES.map((name) => `${dropIndexSql(schema, name)};\n`),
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
