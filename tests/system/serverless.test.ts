import assert from "node:assert/strict";
import { freePort } from "../../scripts/postgres.ts";
import { MAX_HTTP_BODY_BYTES } from "../../src/base/limits.ts";
import { assertRaceOfReceiveAndSleep } from "../support/approval.ts";
import { type Fixture, serverTest, sleep, until, url } from "../support/harness.ts";
import { client, eventsOf, SECRET } from "../support/http.ts";
import { start } from "../support/process.ts";
import { startWiretap } from "../support/wiretap.ts";

const APP = "tests/system/deploy/server.ts";
/** Longer than a pool trusts its idle connections. */
const FREEZE = 1200;

async function serve({ defer, schema }: Fixture, runtime: "bun" | "deno", env: Record<string, string> = {}) {
  const PORT = `${await freePort()}`;
  const command = runtime === "bun"
    ? ["bun", APP]
    : ["deno", "serve", "-A", "--host", "127.0.0.1", "--port", PORT, APP];
  const server = start(command, { env: { PORT, DATABASE_URL: url, SCHEMA: schema, DUEQ_SECRET: SECRET, ...env } });
  defer(server.kill);
  await server.printed(/Listening|Started/);
  return { ...server, http: client(`http://127.0.0.1:${PORT}`) };
}

for (const runtime of ["bun", "deno"] as const) {
  serverTest(`${runtime} serves the handler, streams events and refuses a large body`, async (t) => {
    const { http } = await serve(t, runtime);
    const { id } = await http.ok("/tasks/double", { body: { input: 4 } });
    const events = [];
    for await (const { data } of eventsOf(await http.send(`/jobs/${id}/events`))) {
      if (events.push(data) === 1) await http.ok("/run");
    }
    assert.deepEqual([events[0].state, events.at(-1).result], ["ready", 8]);
    await http.refused(413, "/tasks/double", { body: "{}".padEnd(MAX_HTTP_BODY_BYTES + 1) });
  });

  serverTest(`on ${runtime}, a receive races a sleep across invocations`, async (t) => {
    await assertRaceOfReceiveAndSleep((await serve(t, runtime)).http);
  });

  serverTest(`on ${runtime}, connections that died during a freeze are replaced unnoticed`, async (t) => {
    const wire = await startWiretap(t.defer);
    const { http, signal, output } = await serve(t, runtime, { DATABASE_URL: wire.url });
    const enqueue = () => http.ok("/tasks/double", { body: { input: 1 } });
    const rounds = [[wire.cut, enqueue], [wire.mute, enqueue], [wire.mute, () => http.ok("/run")]];
    for (const [die, request] of rounds) {
      await enqueue();
      assert.ok(wire.open() > 0);
      signal("SIGSTOP");
      die();
      await sleep(FREEZE);
      signal("SIGCONT");
      await request();
    }
    assert.deepEqual((await t.dueq.jobs()).map((job) => job.state), Array(5).fill("completed"));
    assert.doesNotMatch(output.stderr, /dueq/);
  });
}

for (const blow of ["SIGKILL", "SIGSTOP"] as const) {
  serverTest(`after a ${blow} in the middle of a drain, the next invocation recovers the job`, async (t) => {
    const first = await serve(t, "bun", { LEASE: "1s" });
    const job = t.dueq.job((await first.http.ok("/tasks/wait", { body: { input: 600_000 } })).id);
    const running = first.http.send("/run").then((response) => response.json(), () => undefined);
    // A job that was claimed and had not begun would be refunded its stall.
    await until(async () => (await job.info())?.progress === "waiting");
    first.signal(blow);
    t.dueq.task({ name: "wait" }, () => "recovered");
    const next = client(t.dueq.handler({ secret: SECRET }));
    await until(async () => (await next.ok("/run")).completed === 1);
    first.signal("SIGCONT");
    assert.equal((await running)?.completed, blow === "SIGSTOP" ? 0 : undefined);
    const { result, stalls } = (await job.info())!;
    assert.deepEqual([result, stalls], ["recovered", 1]);
  });
}

serverTest("an idle drain takes at most 3 round trips after connecting, and leaves nothing open", async (t) => {
  const wire = await startWiretap(t.defer);
  const deploy = () => {
    const dueq = t.open({ url: wire.url });
    for (const name of ["a", "b", "c"]) dueq.queue(name).task({ name, concurrency: 2 }, () => {});
    dueq.task({ name: "yearly", cron: "0 0 29 2 *" }, () => {});
    return client(dueq.handler({ secret: SECRET }));
  };
  await deploy().ok("/run");
  const cold = deploy();
  for (const _ of ["a new instance", "a warm one"]) {
    Object.assign(wire.counts, { connections: 0, round_trips: 0 });
    await cold.ok("/run");
    assert.equal(wire.counts.connections, 1);
    assert.ok(wire.counts.round_trips >= 1 && wire.counts.round_trips <= 3, `${wire.counts.round_trips} round trips`);
    await until(() => wire.open() === 0);
  }
});

serverTest("neither the migrations nor the routes' libraries are loaded before they are needed", async () => {
  const script = `const { Dueq } = await import("./mod.ts");
    const loaded = () => Object.keys(require.cache).some((path) => /node_modules.(hono|@?valibot)|001.tables/.test(path));
    const { fetch } = new Dueq().handler();
    console.log(loaded(), (await fetch(new Request("http://localhost/run"))).status, loaded());`;
  assert.equal((await start(["bun", "--eval", script]).exited).stdout, "false 401 true\n");
});
