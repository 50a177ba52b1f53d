import assert from "node:assert/strict";
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { generateKey } from "../../src/sealing/crypto.ts";
import { assertRaceOfReceiveAndSleep } from "../support/approval.ts";
import { serverTest, url } from "../support/harness.ts";
import { client, SECRET } from "../support/http.ts";
import { noPgbouncer, startPgbouncer } from "../support/pgbouncer.ts";
import { commandFor, run, scratchDirectory, start } from "../support/process.ts";
import { startWorkerd } from "../support/workerd.ts";

const AGENTS = { bun: /^Bun/, deno: /^Deno/, node: /^Node/, workerd: /^Cloudflare-Workers/ };

for (const pooled of [false, true]) {
  const how = pooled ? "through pgbouncer" : "directly";
  serverTest(`one bundle is a worker, a batch and a handler on every runtime, ${how}`, async (t) => {
    const cwd = scratchDirectory(t.defer);
    const app = join(cwd, "app.js");
    const built = await run([
      "bun",
      "src/cli/bin.ts",
      "bundle",
      "--tasks",
      "tests/system/deploy/tasks.ts",
      "--out",
      app,
    ]);
    assert.equal(built.code, 0, built.stderr);
    const DATABASE_URL = pooled ? await startPgbouncer(t.defer) : url;
    const env = { DATABASE_URL, SCHEMA: t.schema, DUEQ_SECRET: SECRET, DUEQ_KEYS: generateKey() };
    const where = t.dueq.task({ name: "where" }, (_: number) => [0, ""]);
    const ranOn = async (runtime: keyof typeof AGENTS, { id }: { id: string }) =>
      assert.match((await t.dueq.job<string[]>(id).result({ timeout: "60s" }))[1], AGENTS[runtime]);
    const handles = async (runtime: keyof typeof AGENTS, origin: string) => {
      const http = client(origin);
      const job = await http.ok("/tasks/where", { body: { input: 1 } });
      await http.ok("/tasks/decorated", { body: {} });
      await http.refused(400, "/tasks/where", { body: { input: "one" } });
      assert.equal((await http.ok("/run")).completed, 2);
      await ranOn(runtime, job);
      await assertRaceOfReceiveAndSleep(http);
    };

    for (const runtime of ["bun", "deno", "node"] as const) {
      const launch = (...args: string[]) => {
        const process = start(commandFor(runtime, app, ...args), { cwd, env });
        t.defer(process.kill);
        return process;
      };
      const batch = await where(1);
      assert.equal((await launch("drain").exited).code, 0);
      await ranOn(runtime, batch);

      const worker = launch("work", "--poll", "100ms");
      for (const n of [1, 2]) await ranOn(runtime, await where(n));
      worker.signal("SIGTERM");
      assert.equal((await worker.exited).code, 0);

      const server = launch("serve", "--port", "0");
      await handles(runtime, (await server.printed(/Serving on (http:\/\/127\.0\.0\.1:\d+)/))[1]);
      await server.kill();
    }

    const { origin, tick } = await startWorkerd(t.defer, app, { bindings: env });
    await handles("workerd", origin);
    const scheduled = await where(1);
    assert.equal(await tick(), "ok");
    await ranOn("workerd", scheduled);

    const body = new URLSearchParams({ action: "sign-in", secret: SECRET });
    const signedIn = await fetch(`${origin}/dashboard`, { method: "POST", body, redirect: "manual" });
    const cookie = signedIn.headers.get("set-cookie")!.split(";")[0];
    const page = await fetch(`${origin}/dashboard?view=jobs`, { headers: { cookie } });
    assert.deepEqual([page.status, /decorated/.test(await page.text())], [200, true]);
    assert.equal((await fetch(`${origin}/dashboard`)).status, 401);

    const lambda = `const { lambda } = (await import("./app.mjs")).default;
      console.log((await lambda({}, { getRemainingTimeInMillis: () => 60000 })).completed);`;
    copyFileSync(app, join(cwd, "app.mjs"));
    await where(1);
    assert.equal((await run(["node", "--input-type=module", "--eval", lambda], { cwd, env })).stdout, "1\n");
  }, pooled && noPgbouncer);
}
