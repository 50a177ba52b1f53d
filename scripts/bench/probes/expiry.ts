// The wait of live jobs while a worker clears a backlog of expired ones, and how long that takes.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";
import { payload } from "../queues/payload.ts";
import { median } from "../statistics.ts";
import { StartTimer } from "./support/starts.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "expiry";
  /** How many expired jobs were seeded. They are numbered from 0. */
  expired: number;
}

const LAST_EXPIRED = `select from dueq.jobs
  where queue = 'default' and expire_at is not null and finished_at is null and token is null order by expire_at desc limit 1`;
const GAP_MS = 200;
const MAX_SAMPLES = 10_000;

export async function run(subject: Subject, { expired }: Params): Promise<Sample> {
  const tally = new Tally(expired + MAX_SAMPLES);
  const timer = new StartTimer();
  const producer = openDueq(subject);
  await producer.install();
  const worker = openDueq(subject);
  const started = performance.now();
  const stop = await worker.work(({ n }) => {
    if (n < expired) tally.fail(new Error(`The expired job ${n} ran.`));
    timer.started(n);
    tally.record(n);
  });

  const waits: number[] = [];
  do {
    waits.push(await timer.time(payload(expired + waits.length), (job) => producer.task(job)));
    await sleep(GAP_MS);
  } while ((await producer.dueq.transaction((tx) => tx.query(LAST_EXPIRED))).length > 0);
  const cleared_ms = performance.now() - started;

  await stop();
  await Promise.all([producer.close(), worker.close()]);
  tally.verify(waits.length);
  const figures = { median_ms: median(waits), worst_ms: Math.max(...waits), cleared_ms, samples: waits.length };
  // A cancelled job counts as not done.
  return { figures, left: expired };
}
