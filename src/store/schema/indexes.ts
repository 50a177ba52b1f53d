// The last step of an upgrade: building indexes without blocking writes. The schema is in use meanwhile.
import { DueqError, messageOf } from "../../base/errors.ts";
import { describeValue } from "../../base/text.ts";
import type { Database } from "../../db/database.ts";
import { sqlState } from "../../db/errors.ts";
import { regclassOf } from "../../db/identifier.ts";
import { delay } from "../../platform/timers.ts";
import { createIndexSql, dropIndexSql, DROPPED_INDEXES, INDEXES, recordIndexesSql } from "./scripts.ts";

/** Two processes that build one index at once deadlock, or find the name taken. One of them then tries again. */
const COLLISIONS = ["40P01", "55P03", "23505", "42P07"];
const POLL_MS = 100;

/** Whether the role of the connection may build the indexes. */
export async function mayBuildIndexes(database: Database, schema: string): Promise<boolean> {
  const text =
    "select pg_has_role(relowner, 'usage')::text as value, now() from pg_class where oid = $1::text::regclass";
  return await database.value(text, [regclassOf(schema, "jobs")]) === "true";
}

/** Builds what is missing, replaces what a killed build left invalid, and waits for what another process is building. */
export async function buildIndexes(database: Database, schema: string, signal?: AbortSignal): Promise<void> {
  try {
    for (const index of INDEXES) await buildIndex(database, schema, index, signal);
    for (const name of DROPPED_INDEXES) {
      const drop = dropIndexSql(schema, name);
      const isGone = async (): Promise<boolean> => {
        const status = await statusOf(database, regclassOf(schema, name), drop, drop);
        if (status === "valid" || status === "invalid") await database.command(drop);
        return status === "missing";
      };
      await repeatUntil(isGone, signal);
    }
    if (!signal?.aborted) await database.command(recordIndexesSql(schema));
  } catch (error) {
    const message = `Cannot build the indexes of the schema ${describeValue(schema)}: ${messageOf(error)}.`;
    throw new DueqError("database_error", message, { cause: { code: sqlState(error) } });
  }
}

async function buildIndex(
  database: Database,
  schema: string,
  index: (typeof INDEXES)[number],
  signal: AbortSignal | undefined,
): Promise<void> {
  const [name] = index;
  const create = createIndexSql(schema, index);
  const drop = dropIndexSql(schema, name);
  const isBuilt = async (): Promise<boolean> => {
    const status = await statusOf(database, regclassOf(schema, name), create, drop);
    if (status === "invalid" || status === "missing") await database.command(status === "invalid" ? drop : create);
    return status === "valid";
  };
  await repeatUntil(isBuilt, signal);
}

async function repeatUntil(isDone: () => Promise<boolean>, signal: AbortSignal | undefined): Promise<void> {
  while (!signal?.aborted) {
    try {
      if (await isDone()) return;
    } catch (error) {
      if (!COLLISIONS.includes(sqlState(error)!)) throw error;
    }
    await delay(POLL_MS * (1 + Math.random()), signal);
  }
}

/** The server goes on with a build after the process that began it has died, so "building" is read from the server. */
function statusOf(database: Database, name: string, create: string, drop: string): Promise<string | null> {
  return database.value(
    `select case
      when exists (
        select from pg_stat_activity
        where datname = current_database() and state = 'active' and rtrim(query, ';') in ($2::text, $3::text)) then 'building'
      else coalesce((
        select case when indisvalid then 'valid' else 'invalid' end from pg_index
        where indexrelid = to_regclass($1::text)), 'missing')
    end as value, now()`,
    [name, create, drop],
  );
}
