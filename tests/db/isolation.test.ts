import assert from "node:assert/strict";
import postgres from "postgres";
import { holdOpen } from "../support/faults.ts";
import { citus, serverTest, until, url } from "../support/harness.ts";

for (const level of ["repeatable read", "serializable"]) {
  for (const pool of ["its own pool", "the caller's pool"]) {
    serverTest(`with ${level} as the default of ${pool}, racing calls all succeed`, async (fixture) => {
      const strict = `${url}?default_transaction_isolation=${encodeURIComponent(level)}`;
      const sql = postgres(strict, { onnotice: () => {} });
      fixture.defer(() => sql.end());
      const queues = [1, 2, 3].map(() => fixture.open(pool === "its own pool" ? { url: strict } : { sql }).queue("q"));
      await fixture.dueq.migrate();

      const commit = await holdOpen(fixture, "select dueq.put('q', '0', unique_key => 'a')");
      const late = queues[0].put(1, { unique_key: "a" });
      await until(async () =>
        (await fixture.sql(`select from ${citus ? "citus_lock_waits" : "pg_locks where not granted"}`))[0]
      );
      await commit();
      assert.equal((await late).duplicate, true);

      await queues[0].putMany(Array.from({ length: 59 }, (_, n) => n + 1));
      const got = [];
      await Promise.all([...queues, ...queues].map(async (queue) => {
        for await (const message of queue.messages({ until_empty: true, wait: "10ms" })) got.push(message.data);
      }));
      assert.deepEqual(got.sort((a, b) => a - b), Array.from({ length: 60 }, (_, n) => n));
    });
  }
}
