// Each peer at its defaults, and at the fastest settings found for each kind of work, on the faster of Bun and Node.
// The comments list what else was tried. "Defaults" sets only the concurrency, to the same number as dueq's.
import type { Runtime } from "../harness/runtimes.ts";
import type { Settings as BareSql } from "../queues/bare-sql.ts";
import type { Settings as Bullmq } from "../queues/bullmq.ts";
import type { Settings as Dbos } from "../queues/dbos.ts";
import type { Settings as Graphile } from "../queues/graphile-worker.ts";
import type { Settings as PgBoss } from "../queues/pg-boss.ts";
import { CONCURRENCY } from "./cases.ts";
import type { Entrant } from "./row.ts";

type Tuning<Settings> = Partial<Omit<Settings, "system">>;

function graphile(variant: string, runtime: Runtime, options: Graphile["worker"], more?: Tuning<Graphile>): Entrant {
  const worker = { concurrentJobs: CONCURRENCY, ...options };
  return { label: `graphile-worker, ${variant}`, runtime, contender: { system: "graphile-worker", worker, ...more } };
}

function pgBoss(variant: string, runtime: Runtime, tuning: Tuning<PgBoss>): Entrant {
  return { label: `pg-boss, ${variant}`, runtime, contender: { system: "pg-boss", ...tuning } };
}

function bullmq(variant: string, runtime: Runtime, tuning: Tuning<Bullmq>): Entrant {
  return { label: `BullMQ, ${variant}`, runtime, contender: { system: "bullmq", concurrency: CONCURRENCY, ...tuning } };
}

function dbos(variant: string, runtime: Runtime, tuning: Tuning<Dbos>): Entrant {
  return { label: `DBOS, ${variant}`, runtime, contender: { system: "dbos", ...tuning } };
}

function batched(size: number): GraphileConfig.WorkerOptions {
  return { localQueue: { size }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
}

/** With its own table, and without supervision, schedules or telemetry. */
const LEAN_BOSS = {
  boss: { supervise: false, schedule: false, registerInstance: false, openTelemetry: { enabled: false } },
  queue: { partition: true },
} satisfies Tuning<PgBoss>;

const BURST = { localConcurrency: 2, burstWhenBatchFull: true, pollingIntervalSeconds: 0.5 };

export const DEFAULTS = {
  graphile: graphile("defaults", "bun", {}),
  pg_boss: pgBoss("defaults", "node", { work: { localConcurrency: CONCURRENCY } }),
  bullmq: bullmq("defaults", "node", {}),
};

export const DRAIN = {
  // Local queues of 500 to 25,000, batch delays of 0 to 250 ms, concurrency 4 to 200.
  graphile: graphile("tuned", "bun", batched(5000)),
  // Batches of 500 to 10,000, 2 to 4 workers, a shared table, supervision and notifications on.
  pg_boss: pgBoss("tuned", "node", { ...LEAN_BOSS, work: { ...BURST, batchSize: 10_000 } }),
  // It has no batching. Concurrency 4 to 200, pools of 4 to 25.
  bullmq: bullmq("tuned", "node", { concurrency: 20, pool: 6 }),
  bullmq_deleting: bullmq("tuned", "node", { concurrency: 20, pool: 6, job: { removeOnComplete: true } }),
};

// Pools of 1 to 30. For one caller, and in bulk, no setting beat the defaults.
export const MANY_CALLERS: Entrant[] = [
  graphile("tuned", "bun", { maxPoolSize: 4 }),
  pgBoss("tuned", "node", LEAN_BOSS),
  bullmq("tuned", "node", { pool: 4 }),
];

// Concurrency 1 and 50, with and without batching; the other two peers were no faster than at their defaults.
export const NOTIFIED_BOSS: Entrant = pgBoss("tuned", "node", {
  boss: { ...LEAN_BOSS.boss, useListenNotify: true },
  queue: { notify: true },
});

/** One job at a time for each key. */
export function keyedPeers(keys: number): Entrant[] {
  return [
    // No local queue, and local queues of 100 to 1,000.
    graphile("named queues", "bun", batched(500), { keys }),
    // Batches of 250 to 1,000, 1 or 2 workers, localGroupConcurrency.
    pgBoss("groups", "node", { ...LEAN_BOSS, keys, work: { ...BURST, batchSize: 500, groupConcurrency: 1 } }),
  ];
}

// Local queues of 200 to 5,000.
export function failingGraphile(variant: string, more: Tuning<Graphile> = {}): Entrant {
  return graphile(variant, "bun", batched(5000), more);
}

// Local queues of 200 to 5,000.
export function largeGraphile(variant: string): Entrant {
  return graphile(variant, "bun", batched(1000));
}

export const UNIQUE_GRAPHILE: Entrant = graphile("job keys", "bun", {}, { unique: true });

// Pools of 5 to 25.
export function dbosWithSteps(steps: number): Entrant {
  return dbos("called directly", "bun", { steps, pool: 5 });
}

/** Each worker runs CONCURRENCY jobs at once, and no job is retried. */
export function mixedPeers(keys: number, workers: number): Entrant[] {
  const keyed = { keys, mixed: true };
  const work = { ...BURST, localConcurrency: 2, batchSize: CONCURRENCY / 2, groupConcurrency: 1, perJobResults: true };
  return [
    // Local queues of 50 to 500.
    graphile("named queues", "bun", batched(100), { ...keyed, max_attempts: 1 }),
    // Batches of 10 to 50.
    pgBoss("groups", "node", { ...LEAN_BOSS, queue: { ...LEAN_BOSS.queue, retryLimit: 0 }, ...keyed, work }),
    // It has no limits by key, so it is spared them.
    bullmq("no limits", "node", { pool: 10 }),
    dbos("partitioned queue", "node", { ...keyed, concurrency: workers * CONCURRENCY, pool: 40, poll_ms: 10 }),
  ];
}

/** With as little to set up as each allows. */
export function coldPeers(runtime: Runtime): Entrant[] {
  return [
    graphile("tuned", runtime, { concurrentJobs: 1 }),
    pgBoss("tuned", runtime, { boss: { ...LEAN_BOSS.boss, migrate: false } }),
    bullmq("tuned", runtime, { concurrency: 1 }),
  ];
}

// Batches of 500 to 2,000, 2 or 3 statements in flight.
export function bareSql(finished: BareSql["finished"]): Entrant {
  return { label: "bare SQL", runtime: "bun", contender: { system: "bare-sql", finished, batch: 2000, loops: 2 } };
}
