import assert from "node:assert/strict";
import { Hono } from "hono";
import { Dueq } from "../../mod.ts";
import { freePort } from "../../scripts/postgres.ts";
import { citus, dbTest, gate, serverTest, until } from "../support/harness.ts";
import { client, eventsOf, SECRET } from "../support/http.ts";

dbTest("jobs are listed by filter, a page at a time", async ({ dueq }) => {
  await dueq.task({ name: "a" }, (_: number) => {}).many([1, 2, 3, 4, 5]);
  await dueq.queue("other").task({ name: "b" }, (_: number) => {})(6, { schedule_at: "1h" });
  const http = client(dueq.handler({ secret: SECRET }));
  const pages = [];
  for (let query: string | undefined = "?task=a&limit=2"; query;) {
    const response = await http.send(`/jobs${query}`);
    pages.push((await response.json()).map((job) => job.payload));
    query = /^<(.*)>; rel="next"$/.exec(response.headers.get("link") ?? "")?.[1];
  }
  assert.deepEqual(pages, [[1, 2], [3, 4], [5]]);
  assert.deepEqual((await http.ok("/jobs/?state=scheduled")).map((job) => job.queue), ["other"]);
  assert.deepEqual((await http.ok("/stats")).map((row) => [row.queue, row.ready, row.scheduled]), [
    ["default", 5, 0],
    ["other", 0, 1],
  ]);
  for (const query of ["state=done", "limit=0", "limit=1001", "limit=x", "after=x", "task=a&task=b", "qeueu=a"]) {
    assert.equal((await http.refused(400, `/jobs?${query}`)).field, query.split("=")[0]);
  }
});

dbTest("a job is cancelled and retried, and a missing one is 404", async ({ dueq }) => {
  const { id } = await dueq.task({ name: "a" }, () => {})();
  const http = client(dueq.handler({ secret: SECRET }));
  const post = { method: "POST" };
  assert.deepEqual(await http.ok(`/jobs/${id}/retry`, post), { retried: false });
  assert.deepEqual(await http.ok(`/jobs/${id}/cancel`, post), { cancelled: true });
  assert.deepEqual(await http.ok(`/jobs/${id}/cancel`, post), { cancelled: false });
  assert.deepEqual(await http.ok(`/jobs/${id}/retry`, post), { retried: true });
  assert.equal((await http.ok("/run")).completed, 1);
  for (const missing of ["999999", "x", "9".repeat(30), "-1", "%00"]) {
    for (const action of ["", "/events"]) await http.refused(404, `/jobs/${missing}${action}`);
    for (const action of ["cancel", "retry"]) await http.refused(404, `/jobs/${missing}/${action}`, post);
  }
  const wrong = await http.send(`/jobs/${id}/cancel`);
  assert.deepEqual([wrong.status, wrong.headers.get("allow")], [405, "POST"]);
  assert.equal(wrong.headers.get("cache-control"), "no-store");
});

dbTest("the event stream follows state and progress, and ends with the job", async ({ dueq }) => {
  const seen = gate();
  const { id } = await dueq.task({ name: "slow" }, async (_: void, job) => {
    await job.progress({ line: "a\n\ndata: b" });
    await seen.opened;
    return 5n;
  })();
  const http = client(dueq.handler({ secret: SECRET }));
  const events = [];
  for await (const event of eventsOf(await http.send(`/jobs/${id}/events`))) {
    if (events.push(event) === 1) await dueq.work();
    if (event.data.progress) seen.open();
  }
  assert.deepEqual(events[0].data, { id, state: "ready", attempt: 0 });
  assert.deepEqual(events.at(-2).data, { id, state: "running", attempt: 1, progress: { line: "a\n\ndata: b" } });
  assert.deepEqual([events.at(-1).data.state, events.at(-1).data.result], ["completed", {
    $dueq: "bigint",
    value: "5",
  }]);
  const again = await http.send(`/jobs/${id}/events`, { headers: { "last-event-id": events.at(-1).id } });
  assert.equal(again.status, 204);
});

dbTest("the event stream says when its job is deleted", async ({ dueq }) => {
  const { id } = await dueq.task({ name: "a" }, () => {})(undefined, { subject: "ada" });
  const events = [];
  for await (const event of eventsOf(await client(dueq.handler({ secret: SECRET })).send(`/jobs/${id}/events`))) {
    if (events.push(event) === 1) await dueq.erase({ subject: "ada" });
  }
  assert.deepEqual(events.slice(1), [{ event: "gone", data: { id } }]);
});

dbTest("the routes mount under any path, by base_path or by Hono", async ({ dueq }) => {
  dueq.task({ name: "a" }, () => {});
  const based = dueq.handler({ secret: SECRET, base_path: "/api/queue/" });
  const app = new Hono().get("/mine", (c) => c.json("mine"))
    .mount("/tenant/:name/jobs", dueq.handler({ secret: SECRET }).fetch)
    .all("/api/queue/*", (c) => based.fetch(c.req.raw));
  const http = client(app);
  for (const base of ["/tenant/x/jobs", "/api/queue"]) {
    const { id } = await http.ok(`${base}/tasks/a`, { body: {} });
    await http.refused(401, `${base}/run`, { secret: null });
    await http.ok(`${base}/run`);
    assert.equal((await http.ok(`${base}/jobs/${id}`)).state, "completed");
    assert.deepEqual(await http.ok(`${base}/health`, { secret: null }), { ok: true });
  }
  assert.equal(await http.ok("/mine", { secret: null }), "mine");
  assert.match((await client(based).refused(404, "/run")).detail, /base_path/);
});

serverTest("with the database away, health fails and only the secret learns why", async ({ defer }) => {
  const dueq = new Dueq({ url: `postgres://user:private@127.0.0.1:${await freePort()}/db`, logger: false });
  defer(() => dueq.close());
  dueq.task({ name: "a" }, () => {});
  const http = client(dueq.handler({ secret: SECRET }));
  const stranger = await http.send("/health", { secret: null });
  assert.deepEqual([stranger.status, await stranger.json()], [503, { ok: false }]);
  assert.match((await (await http.send("/health")).json()).error, /Cannot reach(?!.*private)/);
  assert.equal((await http.refused(503, "/tasks/a", { body: {} })).code, "database_unreachable");
  assert.equal((await http.refused(503, "/run")).code, "database_unreachable");
});

serverTest("health follows a worker whose statements fail although the database answers", async (t) => {
  t.dueq.task({ name: "a" }, () => {});
  await t.dueq.work({ poll: "20ms" });
  const http = client(t.dueq.handler({ secret: SECRET }));
  const status = async () => (await http.send("/health", { secret: null })).status;
  assert.equal((await http.ok("/health")).loops.length, 1);
  await t.sql("alter table dueq.schedules rename to elsewhere");
  await until(async () => await status() === 503);
  await t.sql("alter table dueq.elsewhere rename to schedules");
  await until(async () => await status() === 200);
});

dbTest("a mistake in the handler's own settings is not blamed on the request", async ({ dueq, open, logs }) => {
  const problem = await client(dueq.handler({ secret: SECRET, queues: ["typo"] })).refused(500, "/run");
  assert.match(problem.detail, /no task is defined on the queue "typo"/);
  assert.ok(logs.some((line) => /^error: .*typo/.test(line)));
  await client(open({ url: "mysql://db" }).handler({ secret: SECRET })).refused(500, "/stats");
});

dbTest("a database that is read-only or full is a 503, and its other refusals a 500", async ({ dueq, sql }) => {
  dueq.task({ name: "a" }, () => {});
  await dueq.migrate();
  const http = client(dueq.handler({ secret: SECRET }));
  await sql(`create function dueq.refuse() returns trigger language plpgsql
    as $$ begin raise 'Refused' using errcode = new.payload #>> '{}'; end $$`);
  await sql("create trigger refuse before insert on dueq.jobs for each row execute function dueq.refuse()");
  for (const [input, status] of [["25006", 503], ["53100", 503], ["P0001", 500]] as const) {
    await http.refused(status, "/tasks/a", { body: { input } });
  }
}, citus && "Citus allows no triggers");
