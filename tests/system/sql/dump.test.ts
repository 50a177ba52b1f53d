// pg_dump reads no server newer than itself, so this test starts the server that was installed with it.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { freePort, unprivileged, unprivilegedDirectory } from "../../../scripts/postgres.ts";
import { generateKey } from "../../../src/sealing/crypto.ts";
import { serverTest } from "../../support/harness.ts";
import { MARKER, spreadMarker } from "../../support/sealed.ts";

const ROOT = "/usr/lib/postgresql";
const bin = (existsSync(ROOT) ? readdirSync(ROOT) : []).filter((version) => Number(version) >= 14)
  .map((version) => join(ROOT, version, "bin")).find((directory) => existsSync(join(directory, "initdb")));

serverTest("a sealed marker is in neither pg_dump nor the server's statement log", async ({ open, defer }) => {
  const home = unprivilegedDirectory("dueq-dump-");
  defer(() => rmSync(home, { recursive: true, force: true }));
  const tool = (name: string, ...args: string[]) =>
    execFileSync(join(bin!, name), args, { ...unprivileged, cwd: home, encoding: "utf8" });
  const port = await freePort();
  tool("initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "-N");
  const settings = `-p ${port} -h 127.0.0.1 -k '' -F -c log_statement=all`;
  tool("pg_ctl", "-w", "-D", "data", "-l", "log", "-o", settings, "start");
  defer(() => tool("pg_ctl", "-w", "-D", "data", "-m", "immediate", "stop"));
  const url = `postgres://postgres@127.0.0.1:${port}/postgres`;
  const found = () =>
    [tool("pg_dump", url), readFileSync(join(home, "log"), "utf8")].map((text) => text.includes(MARKER));

  const job = await spreadMarker(open({ url, keys: [generateKey()], schema: "sealed" }), "encrypt");
  assert.equal(await job.result(), MARKER);
  assert.deepEqual(found(), [false, false]);
  await spreadMarker(open({ url, schema: "plain" }), undefined);
  assert.deepEqual(found(), [true, true]);
}, !bin && `no PostgreSQL server is installed under ${ROOT}`);
