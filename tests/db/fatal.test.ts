// A pooler that loses the server's answer tells its client so in an error of its own.
import assert from "node:assert/strict";
import { test } from "node:test";
import { translate } from "../../src/db/errors.ts";
import { Buffer } from "node:buffer";
import { type AddressInfo, connect, createServer } from "node:net";
import { type Fixture, refusal, serverTest, url } from "../support/harness.ts";

/** Once the first statement that holds "doomed" has committed, its client gets this error in the place of the answer. */
async function failingPooler({ defer }: Fixture, severity: string, state: string) {
  const address = new URL(url);
  const upstream = { host: address.hostname, port: Number(address.port) };
  const fields = Buffer.from(`S${severity}\0C${state}\0Mthe server went away\0\0`);
  const error = Buffer.concat([Buffer.from([69, 0, 0, 0, 4 + fields.length]), fields]);
  let armed = true;
  const listener = createServer((client) => {
    const server = connect(upstream);
    let struck = false;
    client.on("data", (data) => {
      if (armed && data.includes("doomed")) [armed, struck] = [false, true];
      server.write(data);
    });
    server.on("data", (data) => {
      if (!struck) client.write(data);
      else if (data.includes("Z\0\0\0\x05")) client.end(error);
    });
    client.on("error", () => {}).on("close", () => server.destroy());
    server.on("error", () => {}).on("close", () => client.end());
  });
  await new Promise<void>((resolve) => listener.listen(0, "127.0.0.1", resolve));
  defer(() => void listener.close());
  address.port = `${(listener.address() as AddressInfo).port}`;
  return address.href;
}

for (const [severity, state] of [["FATAL", "XX000"], ["FATAL", "58000"], ["ERROR", "58000"], ["FATAL", "40001"]]) {
  serverTest(`enqueues that committed before a pooler's ${severity} ${state} are not sent again`, async (fixture) => {
    const dueq = fixture.open({ url: await failingPooler(fixture, severity, state) });
    const task = dueq.task({ name: "job" }, () => {});
    await dueq.migrate();
    const calls = [1, 2, 3, 4].map((n) => task(`doomed ${n}`));
    await Promise.all(calls.map((call) => assert.rejects(call, refusal("database_unreachable"))));
    assert.equal((await dueq.jobs()).length, 4);
  });
}

serverTest("over HTTP, a pooler's FATAL after the commit is a 503", async (fixture) => {
  const dueq = fixture.open({ url: await failingPooler(fixture, "FATAL", "XX000") });
  dueq.task({ name: "job" }, () => {});
  await dueq.migrate();
  const secret = "s".repeat(32);
  const response = await dueq.handler({ secret }).fetch(
    new Request("http://localhost/tasks/job", {
      method: "POST",
      headers: { authorization: `Bearer ${secret}`, "content-type": "application/json" },
      body: JSON.stringify({ input: "doomed" }),
    }),
  );
  assert.deepEqual([response.status, (await response.json()).code], [503, "database_unreachable"]);
  assert.equal((await dueq.jobs()).length, 1);
});

serverTest("a full disk refuses a batch of enqueues once, and not half by half", async ({ dueq, sql, schema }) => {
  const task = dueq.task({ name: "job" }, () => {});
  await sql(`create sequence dueq.tries;
    create or replace function dueq.clock() returns timestamptz language plpgsql as $$
    begin perform nextval('${schema}.tries'); raise disk_full; end $$`);
  await Promise.all([1, 2, 3, 4].map((n) => assert.rejects(task(n), refusal("database_error", /disk_full/))));
  assert.deepEqual(await sql("select last_value::integer as tries from dueq.tries"), [{ tries: 1 }]);
});

test("a FATAL that closed an idle connection is no refusal of the next statement", () => {
  const closed = Object.assign(new Error("closed"), {
    code: "CONNECTION_CLOSED",
    cause: { code: "XX000", severity: "FATAL" },
  });
  assert.equal(translate(closed, "the server").code, "database_unreachable");
});
