import { type Environment, readEnv, serverlessPlatform } from "../platform/environment.ts";
import { requestScoped } from "../platform/runtime.ts";
import { DueqError, messageOf } from "../base/errors.ts";
import type { Logger } from "../base/logger.ts";
import { BorrowedDatabase } from "./borrowed.ts";
import type { Database } from "./database.ts";
import type { Sql } from "./driver.ts";
import { PoolDatabase } from "./pool.ts";
import { ScopedDatabase } from "./scoped.ts";
import { invalid, parseUrl } from "./url.ts";

export interface Source {
  url?: string | ((env: Record<string, unknown>) => unknown);
  sql?: object;
}

const EMBEDDED = "pglite:";
const DEFAULT_DIRECTORY = "./.dueq";

/** Picks the database that the options and the environment name. A server is not contacted until first use. */
export async function connect(source: Source, environment: Environment, logger: Logger): Promise<Database> {
  if (source.sql) return new BorrowedDatabase(source.sql as Sql);
  if (requestScoped) return new ScopedDatabase(async () => parseUrl(await urlOf(source, environment) ?? noUrl()));
  const url = await urlOf(source, environment);
  if (url !== undefined && !url.startsWith(EMBEDDED)) return new PoolDatabase(parseUrl(url));
  if (url === undefined) {
    if (serverlessPlatform() || readEnv("NODE_ENV") === "production") noUrl();
    logger.info(`No DATABASE_URL is set, so jobs are kept in the embedded database in ${DEFAULT_DIRECTORY}.`);
  }
  const location = url?.slice(EMBEDDED.length).replace(/^\/\//, "") ?? DEFAULT_DIRECTORY;
  const { openEmbedded } = await import("./embedded.ts");
  return await openEmbedded(location || invalid('must name a directory or "memory" after "pglite:"'));
}

async function urlOf({ url }: Source, environment: Environment): Promise<string | undefined> {
  if (typeof url === "string") return url;
  const env = await environment.read();
  if (!url) {
    return await environment.text("DATABASE_URL") ??
      (env.HYPERDRIVE as { connectionString?: string })?.connectionString;
  }
  let found: unknown;
  try {
    found = url(env);
  } catch (error) {
    invalid(`function threw: ${messageOf(error)}`);
  }
  return typeof found === "string" && found ? found : invalid("function returned no text. Is its binding set?");
}

function noUrl(): never {
  const platform = serverlessPlatform();
  const message = "No database is set: set DATABASE_URL, or pass the url option. The embedded database is not used " +
    (platform ? `on ${platform}, where its jobs would be lost.` : "when NODE_ENV is production.");
  throw new DueqError("no_database", message, { field: "url" });
}
