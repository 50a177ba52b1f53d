// Whether this code may use a schema. Every process asks before its first statement.
import { DueqError } from "../../base/errors.ts";
import { describeValue } from "../../base/text.ts";
import type { Executor } from "../../db/database.ts";
import { sqlState } from "../../db/errors.ts";
import { quoteIdentifier, regclassOf } from "../../db/identifier.ts";

/** The number of migrations. It is written out so that a process whose schema is current need not load them. */
export const SCHEMA_VERSION = 2;
/** Rises with each release that changes a function or a view, or adds a migration. 0.1.0 counts as revision 1. */
export const REVISION = 2;
/** The oldest code that can use the schema of this revision. Raising it stops the workers of earlier releases. */
export const OLDEST_REVISION = 2;

/** What a schema says of itself. The numbers are all 0 when it is not installed. */
export interface SchemaState {
  version: number;
  revision: number;
  oldest_revision: number;
  /** False while an upgrade has indexes left to build. */
  indexed: boolean;
}

export const NOT_INSTALLED: SchemaState = { version: 0, revision: 0, oldest_revision: 0, indexed: true };
const NO_SUCH_TABLE = ["42P01", "3F000"];

/** One query, which fits the table of every version. */
export async function readSchemaState(database: Executor, schema: string): Promise<SchemaState> {
  const at = quoteIdentifier(schema);
  const text = `select json_build_array(to_regclass($1::text) is not null, json_agg(migrations))::text as value, now()
    from ${at}.migrations`;
  let answer: [ours: boolean, rows: Partial<SchemaState>[] | null];
  try {
    answer = JSON.parse((await database.value(text, [regclassOf(schema, "job_ids")]))!);
  } catch (error) {
    if (NO_SUCH_TABLE.includes(sqlState(error)!)) return NOT_INSTALLED;
    throw error;
  }
  const [ours, rows] = answer;
  // Another tool's table of this name is reported by the installation, with any other clash.
  if (!ours || !rows) return NOT_INSTALLED;
  const highest = (column: Exclude<keyof SchemaState, "indexed">): number =>
    Math.max(...rows.map((row) => row[column] ?? 1));
  const version = highest("version");
  return {
    version,
    revision: highest("revision"),
    // A version that does not say whom it admits admits no code that is older than itself.
    oldest_revision: rows.find((row) => row.version === version)!.oldest_revision ?? version,
    indexed: rows.some((row) => row.version === version && row.indexed),
  };
}

/** True when this code can use the schema as it is, and false when it needs an upgrade. Throws if it is too new. */
export function isUsable({ revision, oldest_revision }: SchemaState, schema: string): boolean {
  if (oldest_revision > REVISION) throw tooNew(schema);
  return revision >= REVISION;
}

/** The error of code that a newer schema no longer admits. */
export function tooNew(schema: string): DueqError {
  const message = `The schema ${describeValue(schema)} has been upgraded past what this release can use. Upgrade dueq.`;
  return new DueqError("schema_too_new", message);
}
