// Where a storm takes place: on a server of the suite's own, behind PgBouncer, or on someone's Citus cluster.
import { spawn } from "node:child_process";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import postgres from "postgres";
import { freePort, type Postgres, startPostgres, unprivileged, unprivilegedDirectory } from "../postgres.ts";

export interface Site {
  /** The server, or the coordinator. */
  url: string;
  /** The URL that the fleet uses instead, if there is a pooler. */
  pooler?: string;
  schema: string;
  distributed: boolean;
  /** Set only if the suite started the server, and so may stop and reconfigure it. */
  server?: Postgres;
}

/** Registers what must be done before the process exits. The last to be registered runs first. */
export type Defer = (cleanup: () => Promise<unknown>) => void;

export async function ownSite(pooled: boolean): Promise<Site> {
  // Commits are durable. Frequent checkpoints keep each crash recovery short.
  // A stopping server can wait for a connection that has sent nothing yet, and the proxies stand still during a crash.
  const settings = { max_wal_size: "128MB", checkpoint_timeout: "30s", authentication_timeout: "5s" };
  const server = await startPostgres({ settings });
  const site = { url: server.url, schema: "dueq", distributed: false, server };
  return pooled ? { ...site, pooler: await startPgbouncer(server) } : site;
}

/** The suite touches only a new schema, and its own connections. */
export function citusSite(address: string, defer: Defer): Site {
  const url = new URL(address);
  // The proxies must read the server's answers to fail like a pooler.
  if (!url.searchParams.has("sslmode")) url.searchParams.set("sslmode", "disable");
  const schema = `dueq_chaos_${crypto.randomUUID().slice(0, 8)}`;
  defer(async () => {
    const sql = postgres(url.href, { max: 1, onnotice: () => {} });
    await sql`drop schema if exists ${sql(schema)} cascade`.finally(() => sql.end());
  });
  return { url: url.href, schema, distributed: true };
}

/** Gives the URL of a PgBouncer in transaction mode, which ends with this process. */
async function startPgbouncer(server: Postgres): Promise<string> {
  const directories = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"];
  const binary = directories.map((directory) => join(directory, "pgbouncer")).find(existsSync);
  if (!binary) throw new Error("--pgbouncer needs pgbouncer to be installed.");
  const home = unprivilegedDirectory("dueq-pgbouncer-");
  const port = await freePort();
  const settings = [
    "[databases]",
    `* = host=127.0.0.1 port=${server.port} user=postgres`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = any",
    "pool_mode = transaction",
    // More than the fleet's transactional jobs can hold at once, as the manual advises.
    "default_pool_size = 150",
    "server_round_robin = 1",
    // By default it would turn clients away for 15 s after a crash, which is many leases.
    "server_login_retry = 0.2",
    "max_client_conn = 1000",
    "log_connections = 0",
    "log_disconnections = 0",
  ];
  writeFileSync(join(home, "pgbouncer.ini"), `${settings.join("\n")}\n`);
  const child = spawn(binary, ["pgbouncer.ini"], { ...unprivileged, cwd: home, stdio: ["ignore", "ignore", "pipe"] });
  process.on("exit", () => {
    child.kill("SIGKILL");
    rmSync(home, { recursive: true, force: true });
  });
  await new Promise<void>((resolve, reject) => {
    child.on("error", reject).on("exit", (code) => reject(new Error(`pgbouncer ended with code ${code}.`)));
    createInterface({ input: child.stderr }).on("line", (line) => line.includes("process up") && resolve());
  });
  return `postgres://postgres@127.0.0.1:${port}/postgres`;
}
