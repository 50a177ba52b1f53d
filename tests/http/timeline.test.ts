// The parts of the dashboard that show and steer a workflow.
import assert from "node:assert/strict";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest } from "../support/harness.ts";
import { secret, visitor } from "../support/visitor.ts";

const textOf = (page: string) => page.replace(/<[^>]+>/g, " ").replaceAll("&quot;", '"').replace(/\s+/g, " ");
const signIn = (dueq) => visitor(dueq.handler({ secret })).signIn();

dbTest("a job's page has each step with its duration and failures, and what it waits for", async ({ dueq }) => {
  const child = dueq.task({ name: "child" }, () => {});
  const job = await dueq.task({ name: "order" }, async (_: void, job) => {
    await job.step("<b>charge", ({ attempt }) => attempt === 1 ? Promise.reject(new Error("<i>declined")) : "paid", {
      max_retries: 1,
      retry_in: "0s",
    });
    await Promise.all([
      job.call("done", child, undefined),
      job.call("later", child, undefined, { schedule_at: "1h" }),
      job.receive("approval", { topic: '"><u>', timeout: "2d" }),
    ]);
  })(undefined, { unique_key: "order 7" });
  await dueq.drain();
  const browser = await signIn(dueq);
  const page = await browser.page(`view=job&id=${job.id}`);
  assert.doesNotMatch(page, /<[biu]>/);
  const [waits, timeline] = textOf(page).split("Waiting for")[1].split("Timeline");
  assert.match(waits, /approval .* a value on the topic .* times out in 2 d .*later .* the child #\d+/);
  assert.doesNotMatch(waits, /done|charge/);
  assert.match(waits, /Unique key order 7 .*Enqueued by \w+/);
  assert.match(timeline, /charge step completed .*"paid" Error: &lt;i&gt;declined .* [\d.]+ m?s .*done call completed/);
  assert.match(await browser.page("view=jobs&unique_key=order+7"), new RegExp(`id="job-${job.id}"`));
  assert.match(await browser.page("view=jobs&unique_key=order+8"), /No job matches/);
});

dbTest("the form sends a value, refuses what is not JSON, and says when the job has ended", async ({ dueq }) => {
  const topic = "line\nbreak +%";
  const job = await dueq.task({ name: "wait" }, (_: void, job) => job.receive("approval", { topic }))();
  await dueq.drain();
  const browser = await signIn(dueq);
  const [, encoded_topic] = /name="encoded_topic" value="([^"]+)"/.exec(await browser.page(`view=job&id=${job.id}`));
  const form = { action: "send", id: job.id, encoded_topic };
  assert.equal((await browser.post({ ...form, value: "1" })).status, 403);
  const refused = await browser.post({ ...form, value: "yes", token: await browser.token() });
  assert.deepEqual([refused.status, /double quotes/.test(await refused.text())], [400, true]);
  assert.match(await browser.press({ ...form, value: '{"ok": true}' }), /The value is sent/);
  await dueq.drain();
  assert.deepEqual(await job.result({ timeout: "0s" }), { value: { ok: true } });
  assert.match(await browser.press(form), /Nothing was sent/);
  assert.doesNotMatch(await browser.page(`view=job&id=${job.id}`), /Waiting for|<textarea/);
});

dbTest("an encrypted job's page hides its timeline, and sends on a topic that is typed", async ({ open }) => {
  const dueq = open({ keys: [generateKey()] });
  const job = await dueq.task({ name: "wait", seal: "encrypt" }, (_: void, job) => job.receive("PRIVATE"))();
  await dueq.drain();
  const browser = await signIn(dueq);
  const page = await browser.page(`view=job&id=${job.id}`);
  assert.deepEqual([/PRIVATE/.test(page), /<input name="topic"/.test(page)], [false, true]);
  await browser.press({ action: "send", id: job.id, topic: "PRIVATE", value: "1" });
  await dueq.drain();
  assert.deepEqual(await job.result({ timeout: "0s" }), { value: 1 });
});

dbTest("running a suspended job now says that it is only replayed, alone and in bulk", async ({ dueq }) => {
  const sleeper = dueq.task({ name: "sleeper" }, (_: void, job) => job.sleep("nap", "1h"));
  const [first] = await sleeper.many([undefined, undefined]);
  await sleeper(undefined, { schedule_at: "1h" });
  await dueq.drain();
  const browser = await signIn(dueq);
  const single = await browser.press({ action: "retry", id: first.id });
  assert.match(single, /role="status">1 job is suspended, and its handler is replayed. That does not shorten the wait/);
  await dueq.drain();
  assert.match(await browser.page("view=confirm&action=retry&state=scheduled"), /A suspended job only replays/);
  const bulk = await browser.press({ action: "retry-all", filter: "?state=scheduled" });
  assert.match(bulk, /role="status">Retried 1 job. 2 jobs are suspended, and their handlers are replayed/);
});
