// A small shop on a bad day, as whoever is on call finds it.
import * as v from "valibot";
import { PermanentError } from "../../mod.ts";
import { aborted, type Fixture, until } from "./harness.ts";
import { storeRuns } from "./run-history.ts";

const MINUTE_MS = 60_000;

function times<T>(count: number, make: (index: number) => T) {
  return Array.from({ length: count }, (_, index) => make(index));
}

function defineTasks({ dueq }: Fixture) {
  const [mail, billing, partners, reports] = ["mail", "billing", "partners", "reports"].map((name) => dueq.queue(name));
  const Receipt = v.object({ order: v.number(), to: v.string() });
  return {
    receipt: mail.task({ name: "send-receipt", input: Receipt }, ({ to }) => {
      if (!to.includes("@")) throw new PermanentError("The address has no @");
    }),
    charge: billing.task({ name: "charge-card", concurrency: 2 }, ({ cents }, job) => {
      job.log("Asked the bank", { cents });
      job.log("The bank approved");
      return { approved: true };
    }),
    refund: billing.task({ name: "refund" }, async (_, job) => {
      await job.step("look up the charge", () => ({ cents: 1999 }));
      await job.receive("approval");
    }),
    webhook: partners.task({ name: "deliver-webhook", max_retries: 0 }, ({ status }) => {
      throw new Error(`The partner answered HTTP ${status}`);
    }),
    sync: reports.task({ name: "sync-crm", rate_limit: { max: 1, per: "1h" } }, () => {}),
    export: reports.task({ name: "export-ledger" }, (_, job) => aborted(job.signal)),
    backup: billing.task({ name: "back-up", max_retries: 0 }, () => {
      throw new Error("The disk is full");
    }),
  };
}

/**
 * Drains have served three queues, and one worker is alive on the fourth. Gives the jobs that the questions are about.
 * Of the failures, HTTP 401 is the commonest of all, and HTTP 503 the commonest of the last hour.
 */
export async function openShop(fixture: Fixture) {
  const { dueq, sql } = fixture;
  const tasks = defineTasks(fixture);
  const drain = () => dueq.drain({ queues: ["mail", "billing", "partners"] });

  await tasks.receipt.many(times(20, (n) => ({ order: 4700 + n + (n >= 11 ? 1 : 0), to: `customer${n}@example.com` })));
  const order = await tasks.receipt({ order: 4711, to: "ada@example.com" });
  const misspelt = await tasks.receipt({ order: 4801, to: "grace.example.com" });
  const charged = await tasks.charge({ customer: "acme", cents: 1999 });
  const waiting = await tasks.refund({ customer: "acme" });
  const statuses = [...times(12, () => 503), ...times(3, () => 401), ...times(2, () => 410)];
  await tasks.webhook.many([...statuses.map((status) => ({ status })), ...times(25, () => ({ status: 401, old: 1 }))]);
  await tasks.webhook.many(times(4, () => ({ status: 503, old: 1 })));
  await dueq.schedule("nightly-backup", { task: "back-up", cron: "0 3 1 1 *" });
  await dueq.schedule("yearly-sync", { task: "sync-crm", cron: "0 6 1 1 *" });
  for (let run = 0; run < 2; run++) {
    await dueq.runSchedule("nightly-backup");
    await drain();
  }
  const earlier = new Date(Date.now() - 3 * 86_400_000).toJSON();
  await sql(`update dueq.jobs set finished_at = '${earlier}', errors = jsonb_set(errors, '{0,at}', '"${earlier}"')
    where payload ->> 'old' = '1'`);
  for (const [hoursAgo, ms] of [[54, 110], [30, 100], [0, 900]]) {
    await storeRuns(sql, { task: "charge-card", queue: "billing", hoursAgo, count: 200, ms });
  }

  const ago = (minutes: number) => new Date(Date.now() - minutes * MINUTE_MS);
  const first = await tasks.sync(undefined);
  const running = await tasks.export({ month: "2030-01" });
  await dueq.work({ queues: ["reports"], concurrency: 4 });
  await first.result();
  const limited = await tasks.sync(undefined, { schedule_at: ago(10), expected_at: ago(5) });
  await until(async () => (await running.info()).state === "running");
  return { order, misspelt, charged, waiting, limited, running };
}
