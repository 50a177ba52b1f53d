// When a schema is installed or upgraded. The SQL for that is large, so it is loaded only when it is needed.
import { DueqError, messageOf } from "../../base/errors.ts";
import type { Logger } from "../../base/logger.ts";
import { checkOptions, flag } from "../../base/rules.ts";
import { describeValue } from "../../base/text.ts";
import type { Database } from "../../db/database.ts";
import { isUsable, readSchemaState, REVISION, type SchemaState } from "./version.ts";

/** One round trip and no DDL when this code can use the schema. Otherwise it migrates, if it may. */
export async function ensureSchema(
  database: Database,
  schema: string,
  mayMigrate: boolean,
  logger?: Logger,
): Promise<SchemaState> {
  const state = await readSchemaState(database, schema);
  if (isUsable(state, schema)) return state;
  if (!mayMigrate) {
    const problem = state.version === 0 ? "is not installed" : "is from an earlier release";
    const message = `The schema ${describeValue(schema)} ${problem}. The migrate option is off, so run "dueq migrate".`;
    throw new DueqError("schema_missing", message);
  }
  const { applyMigrations } = await import("./migrate.ts");
  const migrated = await applyMigrations(database, schema);
  if (state.version > 0) {
    logger?.info(`The schema ${describeValue(schema)} has been upgraded to version ${migrated.version}.`);
  }
  return migrated;
}

/** `dueq.migrate()`: unlike a first use, it also waits for the indexes. */
export async function migrate(
  store: { schema: string; connection(): Promise<Database> },
  options: unknown,
): Promise<void> {
  const { distribute } = checkOptions("migrate", options, { distribute: flag });
  const database = await store.connection();
  if (lacksIndexes(await ensureSchema(database, store.schema, true))) {
    const { buildIndexes } = await import("./indexes.ts");
    await buildIndexes(database, store.schema);
  }
  if (distribute) await (await import("./migrate.ts")).distribute(database, store.schema);
}

/** The indexes of a newer revision are left to the code that knows them. */
export function lacksIndexes({ indexed, revision }: SchemaState): boolean {
  return !indexed && revision === REVISION;
}

/** Finishes an upgrade while the schema is in use. It never rejects: the next process to start tries again. */
export async function buildIndexesInBackground(
  database: Database,
  schema: string,
  logger: Logger,
  signal: AbortSignal,
): Promise<void> {
  try {
    const { buildIndexes, mayBuildIndexes } = await import("./indexes.ts");
    if (!signal.aborted && await mayBuildIndexes(database, schema)) await buildIndexes(database, schema, signal);
  } catch (error) {
    if (!signal.aborted) logger.warn(`${messageOf(error)} Jobs run all the same. "dueq migrate" tries again.`);
  }
}
