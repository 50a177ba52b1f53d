import assert from "node:assert/strict";
import { test } from "node:test";
import { Dueq } from "../../mod.ts";
import { engineOf } from "../../src/client.ts";
import { monitor } from "../../src/http/app.ts";
import { dbTest, refusal } from "../support/harness.ts";
import { client, SECRET } from "../support/http.ts";

const ADMIN_ROUTES = [
  "GET /run",
  "POST /run",
  "GET /jobs",
  "GET /jobs/1",
  "GET /jobs/1/events",
  "POST /jobs/1/cancel",
  "POST /jobs/1/retry",
  "POST /jobs/1/send/approval",
  "OPTIONS /jobs/1/send/approval",
  "GET /stats",
  "GET /metrics",
  "GET /openapi.json",
  "GET /tasks/note",
  "POST /health",
  "GET /",
  "DELETE /no/such/route",
].map((route) => route.split(" "));
const ROUTES = [...ADMIN_ROUTES, ["POST", "/tasks/note"], ["POST", "/tasks/unknown"]];

dbTest("no route but /health answers without the secret", async ({ dueq }) => {
  const job = await dueq.task({ name: "note" }, () => {})();
  const http = client(dueq.handler({ secret: SECRET }));
  for (const [method, path] of ROUTES) {
    for (const secret of [null, "", "wrong", SECRET.slice(0, -1), `${SECRET}x`, SECRET.toUpperCase()]) {
      assert.equal((await http.refused(401, path, { method, secret })).code, "unauthorized");
    }
    await http.refused(401, `${path}?secret=${SECRET}`, { method, secret: null, headers: { authorization: SECRET } });
  }
  assert.match((await http.send("/run", { secret: null })).headers.get("www-authenticate")!, /^Bearer/);
  assert.deepEqual(await http.ok("/health", { secret: null }), { ok: true });
  assert.deepEqual((await dueq.jobs()).map(({ id, state }) => [id, state]), [[job.id, "ready"]]);
});

dbTest("with no secret set, the routes refuse and say so", async ({ dueq }) => {
  const http = client(dueq.handler());
  for (const [method, path] of ROUTES) {
    for (const secret of [null, "", "undefined"]) {
      assert.match((await http.refused(401, path, { method, secret })).detail, /No secret is set.*DUEQ_SECRET/);
    }
  }
  assert.deepEqual(await http.ok("/health"), { ok: true });
});

dbTest("the producer secret can only enqueue, even when it is listed as both", async ({ dueq }) => {
  dueq.task({ name: "note" }, () => {});
  const http = client(dueq.handler({ secret: [SECRET, "both"], producer_secret: ["producer", "both"] }));
  for (const secret of ["producer", "both"]) {
    await http.ok("/tasks/note", { body: {}, secret });
    for (const [method, path] of ADMIN_ROUTES) await http.refused(403, path, { method, secret });
    assert.deepEqual(await http.ok("/health", { secret }), { ok: true });
  }
  assert.equal((await http.ok("/run")).completed, 2);
});

dbTest("secrets come from bindings, and rotate without a restart", async ({ dueq }) => {
  dueq.task({ name: "note" }, () => {});
  const handler = dueq.handler();
  let env: object = { DUEQ_SECRET: "new, old,", CRON_SECRET: "cron,tick", DUEQ_PRODUCER_SECRET: "producer" };
  const http = client({ fetch: (request) => handler.fetch(request, env) });
  for (const secret of ["new", "old", "cron,tick"]) await http.ok("/stats", { secret });
  for (const secret of ["cron", "new, old,", ""]) await http.refused(401, "/stats", { secret });
  await http.ok("/tasks/note", { body: {}, secret: "producer" });
  env = { DUEQ_SECRET: "new" };
  await http.ok("/stats", { secret: "new" });
  await http.refused(401, "/stats", { secret: "old" });
});

dbTest("a worker's monitor has no route that changes or lists jobs", async ({ dueq }) => {
  engineOf(dueq).environment.bind({ DUEQ_SECRET: SECRET });
  const http = client(monitor(engineOf(dueq)));
  assert.deepEqual(await http.ok("/health", { secret: null }), { ok: true });
  await http.refused(401, "/metrics", { secret: null });
  for (const path of ["/run", "/jobs", "/dashboard"]) await http.refused(404, path);
  await http.refused(404, "/tasks/note", { body: {} });
});

test("bad options are refused at once, and a secret is never repeated", () => {
  const dueq = new Dueq();
  for (const secret of ["", [], ["fine", 5], "private\n", " private", "privé"]) {
    assert.throws(
      () => dueq.handler({ secret } as never),
      refusal("invalid_option", /^handler: secret must(?!.*priv)/),
    );
  }
  assert.throws(() => dueq.handler({ base_path: "api" }), refusal("invalid_option", /base_path/));
  assert.throws(() => dueq.handler({ budget: 5 } as never), refusal("invalid_option", /budget/));
  assert.throws(() => dueq.handler({ basePath: "/" } as never), refusal("invalid_option", /"base_path"/));
});
