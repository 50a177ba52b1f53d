// Finding jobs by error, time, worker and payload, in the library, over HTTP and on the dashboard.
import assert from "node:assert/strict";
import { engineOf } from "../../src/client.ts";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest, refusal } from "../support/harness.ts";
import { earlier } from "../support/time.ts";
import { client } from "../support/http.ts";
import { secret, visitor } from "../support/visitor.ts";

const ids = (jobs) => jobs.map((job) => job.id);
const failing = (dueq, errorOf, name = "hook") =>
  dueq.task({ name, max_retries: 0 }, (input) => Promise.reject(errorOf(input)));
/** The queries of the links with this text. */
const links = (page, text) =>
  [...page.matchAll(/href="\?([^"]*)"\s*>([^<]*)/g)].filter((match) => match[2].startsWith(text))
    .map((match) => match[1].replaceAll("&amp;", "&"));

async function confirm(user, query) {
  const page = await user.page(query);
  const filter = /name="filter" value="([^"]*)"/.exec(page)[1].replaceAll("&amp;", "&");
  return [
    /<h1>([^<]*)/.exec(page)[1],
    /role="status">([^<]*)/.exec(await user.press({ action: "retry-all", filter }))[1],
  ];
}

dbTest("errors that differ in their HTTP status are groups of their own, in each period", async ({ dueq, sql }) => {
  const hook = failing(dueq, ({ status }) => new Error(`HTTP ${status}`));
  const counts = [[503, 250], [401, 60], [410, 20]];
  await hook.many(
    counts.flatMap(([status, count]) => Array.from({ length: count }, (_, n) => ({ status, old: n % 2 }))),
  );
  await dueq.drain();
  await sql(`update dueq.jobs set ${earlier("finished_at", "3 days")},
    errors = jsonb_set(errors, '{0,at}', '${
    JSON.stringify(new Date(Date.now() - 3 * 86_400_000))
  }') where payload ->> 'old' = '1'`);
  const groups = async (filter) => (await dueq.failures(filter)).map(({ error, count }) => `${count} ${error}`);
  assert.deepEqual(await groups(), ["250 Error: HTTP 503", "60 Error: HTTP 401", "20 Error: HTTP 410"]);
  assert.deepEqual(await groups({ since: "1h" }), ["125 Error: HTTP 503", "30 Error: HTTP 401", "10 Error: HTTP 410"]);
  assert.deepEqual(await groups({ until: "4d" }), []);

  const user = await visitor(dueq.handler({ secret })).signIn();
  assert.match(
    await user.page("view=failures"),
    /250 jobs.*?first <time[^>]*>3 ?d.*?HTTP 503.*?60 jobs.*?HTTP 401.*?20 jobs.*?HTTP 410/,
  );
  const lastHour = await user.page(links(await user.page(), "Last hour")[0]);
  assert.deepEqual(await confirm(user, links(lastHour, "Retry")[0]), ["Retry 125 jobs?", "Retried 125 jobs."]);
  const ready = await dueq.jobs({ state: "ready", limit: 1000 });
  assert.deepEqual(ready.map(({ payload }) => payload), Array(125).fill({ status: 503, old: 0 }));

  const http = client(dueq.handler({ secret: "open-sesame" }));
  const [commonest] = await http.ok("/jobs/failures?since=1h");
  assert.deepEqual(await http.ok("/jobs/retry", { body: commonest.filter }), { retried: 30, replayed: 0 });
  assert.deepEqual(await http.ok("/jobs/cancel", { body: { payload: { status: 401 } } }), { cancelled: 30 });
  await http.refused(400, "/jobs/retry", { body: {} });
  await http.refused(400, "/jobs/cancel?task=other", { body: { state: "ready" } });
  assert.equal(await dueq.retry((await dueq.failures({ since: "1h" }))[0].filter), 10);
  assert.deepEqual(await groups(), ["125 Error: HTTP 503", "30 Error: HTTP 401", "10 Error: HTTP 410"]);
  assert.equal(await dueq.retry({ failure: "Error: HTTP #" }), 165);
});

dbTest("a group whose errors differ does not pass one of them off as all", async ({ dueq }) => {
  await failing(dueq, (message) => new Error(message)).many([
    ...[1, 503, 404, 4711].map((order) => `Order ${order} is gone`),
    ...[1, 2, 3].map((order) => `Request ${order} failed with status code 429`),
    ...[1, 2].map((order) => `Order ${order}: 502 Bad Gateway`),
    "Request 4 failed with status code 500",
  ]);
  await dueq.drain();
  assert.deepEqual((await dueq.failures()).map(({ error }) => error), [
    "Error: Order # is gone",
    "Error: Request # failed with status code 429",
    "Error: Order #: 502 Bad Gateway",
    "Error: Request 4 failed with status code 500",
  ]);
});

dbTest("the group of a queue's messages retries no job of a task", async ({ dueq, sql }) => {
  await failing(dueq, () => new Error("no")).many([1, 2, 3]);
  await dueq.drain();
  const message = await dueq.queue("default").put("hello");
  await sql(`update dueq.jobs set (state, finished_at, wake_at, errors) =
    (select state, finished_at, wake_at, errors from dueq.jobs where task is not null limit 1) where task is null`);
  assert.deepEqual(ids(await dueq.jobs({ messages: true })), [message.id]);
  const user = await visitor(dueq.handler({ secret })).signIn();
  const page = await user.page("view=failures");
  assert.match(page, /3 jobs in.*messages.*1 job in/);
  assert.deepEqual(await confirm(user, links(page, "Retry")[1]), ["Retry 1 job?", "Retried 1 job."]);
  assert.deepEqual(ids(await dueq.jobs({ state: "ready" })), [message.id]);
});

dbTest("searches and groups use an error's cause and its code", async ({ dueq }) => {
  const coded = (message, fields) => Object.assign(new Error(message), fields);
  const errors = {
    reset: () => new TypeError("fetch failed", { cause: coded("other side closed", { code: "ECONNRESET" }) }),
    timeout: () => new TypeError("fetch failed", { cause: new Error("Connect timed out") }),
    bare: () => new TypeError("fetch failed"),
    duplicate: () => coded("Query failed", { code: "23505" }),
    deadlock: () => coded("Query failed", { code: "40001" }),
    limited: () => coded("Query failed", { response: { status: 429 } }),
  };
  const jobs = await failing(dueq, (kind) => errors[kind]()).many(Object.keys(errors));
  await dueq.drain();
  const groups = (await dueq.failures()).sort((a, b) => a.job_id - b.job_id);
  assert.deepEqual(groups.map(({ error }) => error), [
    "TypeError: fetch failed, caused by Error: other side closed (ECONNRESET)",
    "TypeError: fetch failed, caused by Error: Connect timed out",
    "TypeError: fetch failed",
    "Error: Query failed (23505)",
    "Error: Query failed (40001)",
    "Error: Query failed (429)",
  ]);
  for (const [index, { filter }] of groups.entries()) assert.deepEqual(ids(await dueq.jobs(filter)), [jobs[index].id]);
  for (const [error, index] of [["econnreset", 0], ["timed out", 1], ["23505", 3]]) {
    assert.deepEqual(ids(await dueq.jobs({ error })), [jobs[index].id]);
  }
});

dbTest("since, until and worker narrow lists, retries and cancels alike", async ({ dueq, sql }) => {
  const flaky = dueq.task({ name: "flaky", retry_in: "2h" }, () => Promise.reject(new Error("Not yet")));
  const first = await flaky();
  await dueq.drain();
  const second = await flaky();
  await dueq.drain();
  const later = await flaky(undefined, { schedule_at: "1h" });
  // The retrying jobs changed state when they failed, however long ago they were enqueued.
  await sql(`update dueq.jobs set enqueued_at = now() - interval '1 day', ${earlier("started_at", "1 day")}`);
  assert.deepEqual(ids(await dueq.jobs({ since: "1h" })), [first.id, second.id]);
  assert.deepEqual(ids(await dueq.jobs({ since: "2d", until: new Date(Date.now() - 3600_000) })), [later.id]);
  assert.equal(await dueq.retry({ state: "scheduled", worker: (await first.info()).worker }), 1);
  assert.equal(await dueq.cancel({ until: "1h" }), 1);
  assert.deepEqual((await dueq.jobs()).map(({ state }) => state), ["ready", "scheduled", "cancelled"]);
  await assert.rejects(dueq.cancel({ payload: undefined }), refusal("invalid_option", /payload is undefined/));
  await assert.rejects(dueq.jobs({ since: 60 }), refusal("invalid_option", /since/));
});

dbTest("payloads are searched by content or text, signed ones too, and encrypted ones never", async ({ open }) => {
  const dueq = open({ keys: [generateKey()] });
  const [plain, signed, encrypted] = [undefined, "sign", "encrypt"].map((seal) =>
    dueq.task({ name: `${seal}`, seal }, () => {})
  );
  const payload = { order: 4711, to: "Ada <b>", at: new Date(5), lines: [{ sku: "a" }, { sku: "b" }] };
  const wanted = [await plain(payload), await signed(payload)];
  const [other, nothing] = await plain.many([{ order: 47 }, null]);
  await encrypted(payload);
  for (const part of [{ order: 4711 }, { at: new Date(5) }, { lines: [{ sku: "b" }] }]) {
    assert.deepEqual(ids(await dueq.jobs({ payload: part })), ids(wanted));
  }
  assert.deepEqual(ids(await dueq.jobs({ payload: null })), [nothing.id]);
  assert.deepEqual(ids(await dueq.jobs({ payload: {} })), ids([...wanted, other]));
  assert.deepEqual(await dueq.jobs({ payload_text: "encrypted" }), []);
  const http = client(dueq.handler({ secret: "open-sesame" }));
  assert.deepEqual(ids(await http.ok('/jobs?payload={"order":4711}')), ids(wanted));
  assert.deepEqual(ids(await http.ok("/jobs?payload_text=ADA")), ids(wanted));
  assert.equal((await http.refused(400, "/jobs?payload={order:1}")).field, "payload");
  const user = await visitor(dueq.handler({ secret })).signIn();
  for (const text of ["4711", '{"order": 4711}', "ada <b>"]) {
    const found = await user.get(`${new URLSearchParams({ view: "find", text })}`);
    const page = await user.page(found.headers.get("location").slice(1));
    assert.deepEqual(page.match(/(?<=id="job-)\d+/g), ids(wanted).reverse());
    assert.match(page, /Encrypted payloads are never searched/);
    assert.doesNotMatch(page, /da <b>/);
  }
  const [asText] = links(await user.page('view=jobs&payload={"order":"4711"}'), "Search payloads for 4711");
  assert.deepEqual((await user.page(asText)).match(/(?<=id="job-)\d+/g), ids(wanted).reverse());
  const byId = await user.page((await user.get(`view=find&text=${other.id}`)).headers.get("location").slice(1));
  assert.ok(byId.includes(`href="?view=jobs&amp;payload=${other.id}">Search payloads for ${other.id}<`));
});

dbTest("a search of payloads that stops early says so, and going on finds each job once", async ({ dueq, sql }) => {
  const jobs = await dueq.task({ name: "large" }, () => {}).many(
    Array.from({ length: 9 }, (_, n) => ({ kind: n % 4 })),
  );
  // A scan stops after so many bytes, on a machine of any speed.
  await sql("update dueq.jobs set size = 40000000");
  const wanted = ids([jobs[0], jobs[4], jobs[8]]);
  assert.deepEqual(ids(await dueq.jobs({ payload: { kind: 0 } })), wanted);
  const http = client(dueq.handler({ secret: "open-sesame" }));
  for (const order of ["oldest", "newest"]) {
    const found = [];
    let pages = 0;
    for (let query = `?payload={"kind":0}&order=${order}`; query; pages++) {
      const response = await http.send(`/jobs${query}`);
      found.push(...ids(await response.json()));
      query = /<(.*)>/.exec(response.headers.get("link"))?.[1];
      assert.equal(response.headers.get("dueq-search-stopped-at"), new URLSearchParams(query).get("after"));
    }
    assert.deepEqual(found, order === "oldest" ? wanted : wanted.toReversed());
    assert.ok(pages >= 5);
  }
  const user = await visitor(dueq.handler({ secret })).signIn();
  const first = await user.page(`view=jobs&payload={"kind":1}`);
  assert.match(first, /No job matches so far.*Not every job was searched/);
  const shown = [];
  for (let page = first, next; (next = links(page, "Search older")[0]);) {
    page = await user.page(next);
    shown.push(...page.match(/(?<=id="job-)\d+/g) ?? []);
  }
  assert.deepEqual(shown, [jobs[5].id, jobs[1].id]);
  assert.deepEqual((await user.page(links(first, "Search every job")[0])).match(/(?<=id="job-)\d+/g), shown);
  assert.match(await user.page(`view=confirm&action=cancel&state=ready&payload={"kind":1}`), /Cancel all that match\?/);
});

dbTest("a list reads large jobs as they are taken, and all entries in one statement", async ({ dueq }) => {
  const stepped = dueq.task({ name: "stepped" }, (n, { step }) => step("double", () => 2 * n));
  await stepped.many(Array.from({ length: 30 }, (_, n) => n));
  await dueq.drain();
  const large = await dueq.task({ name: "large" }, () => "r".repeat(600_000)).many(Array(8).fill(0));
  await dueq.drain();
  const { store } = engineOf(dueq);
  const statement = store.statement.bind(store);
  const sizes = [];
  store.statement = async (...args) => {
    const answer = await statement(...args);
    sizes.push(answer.length);
    return answer;
  };
  const listed = await dueq.jobs({ task: "stepped" });
  assert.ok(sizes.length <= 5, `${sizes.length} statements`);
  assert.deepEqual(listed.map(({ steps }) => steps[0].value), listed.map(({ payload }) => 2 * payload));
  assert.deepEqual(listed[7], await dueq.job(listed[7].id).info());

  const response = await client(dueq.handler({ secret: "open-sesame" })).send("/jobs?task=large");
  assert.ok(sizes.filter((size) => size > 600_000).length <= 3);
  assert.deepEqual(ids(await response.json()), ids(large));
  assert.ok(Math.max(...sizes) < 1_000_000);
});

dbTest("a job that got past its error and now waits is in no group, nor in a group's filter", async ({ dueq }) => {
  const pay = dueq.task({ name: "pay", retry_in: "1h" }, async (then, job) => {
    if (job.attempt === 1) throw new Error("HTTP 503");
    await (then === "sleep" ? job.sleep("nap", "7d") : job.snooze("7d"));
  });
  const [sleeping, snoozing, retrying] = await pay.many(["sleep", "snooze", "sleep"]);
  await dueq.drain();
  await sleeping.retry();
  await snoozing.retry();
  await dueq.drain();
  const groups = await dueq.failures();
  assert.deepEqual(groups.map(({ count }) => count), [1]);
  assert.deepEqual((await dueq.jobs(groups[0].filter)).map(({ id }) => id), [retrying.id]);
  assert.equal(await dueq.cancel(groups[0].filter), 1);
});

dbTest("a unique key finds its jobs in every queue, task and state", async ({ dueq }) => {
  const tasks = ["a", "b"].flatMap((queue) =>
    ["x", "y"].map((name) => dueq.queue(queue).task({ name: queue + name }, (_: string) => {}))
  );
  const finished = await tasks[0]("", { unique_key: "wanted" });
  await dueq.drain();
  const holders = [];
  for (const task of tasks) {
    await task("", { unique_key: "other" });
    holders.push(await task("", { unique_key: "wanted" }));
  }
  const message = await dueq.queue("b").put("", { unique_key: "wanted" });
  const found = async (filter = {}) =>
    (await dueq.jobs({ unique_key: "wanted", ...filter })).map(({ id }) => id).sort((a, b) => +a - +b);
  const ids = (jobs) => jobs.map(({ id }) => id);
  assert.deepEqual(await found(), ids([finished, ...holders, message]));
  assert.deepEqual(await found({ queue: "a" }), ids([finished, ...holders.slice(0, 2)]));
  assert.deepEqual(await found({ queue: "b" }), ids([...holders.slice(2), message]));
  assert.deepEqual(await found({ task: "ax", state: "ready" }), ids([holders[0]]));
  assert.deepEqual(await found({ queue: "none" }), []);
});
