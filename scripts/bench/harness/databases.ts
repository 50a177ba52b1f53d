import postgres, { type Row } from "postgres";
import { startPostgres } from "../../postgres.ts";

/** Scratch databases on one server. The database that the URL names is never written to. */
export interface Databases {
  readonly version: string;
  /** Resolves to the name of an empty database, or of a copy of `template`. */
  create(template?: string): Promise<string>;
  drop(name: string): Promise<void>;
  url(name: string): string;
  query(name: string, text: string): Promise<Row[]>;
  /** Drops every database made here, and stops the server if it was started here. */
  close(): Promise<void>;
}

export async function openDatabases(given?: string): Promise<Databases> {
  const server = given ? { url: given, stop: () => Promise.resolve() } : await startPostgres();
  const admin = postgres(server.url, { max: 1 });
  const [{ version }] = await admin<[{ version: string }]>`select current_setting('server_version') as version`;
  // A file copy ends in a checkpoint, so no run pays for the writes of the one before. Before 15 it is the only way.
  const strategy = parseInt(version) >= 15 ? "strategy file_copy" : "";
  const created = new Set<string>();

  const databases: Databases = {
    version,
    async create(template = "template0") {
      const name = `dueq_bench_${crypto.randomUUID().slice(0, 8)}`;
      await admin.unsafe(`create database ${name} template ${template} ${strategy}`);
      created.add(name);
      return name;
    },
    async drop(name) {
      await admin.unsafe(`drop database ${name} with (force)`);
      created.delete(name);
    },
    url: (name) => Object.assign(new URL(server.url), { pathname: `/${name}` }).href,
    async query(name, text) {
      const sql = postgres(databases.url(name), { max: 1, onnotice: () => {} });
      return await sql.unsafe(text).finally(() => sql.end());
    },
    async close() {
      for (const name of created) await databases.drop(name);
      await admin.end();
      await server.stop();
    },
  };
  return databases;
}
