// A steady stream of jobs while a snapshot keeps vacuum from removing any dead row.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";
import { payloads } from "../queues/payload.ts";
import { median, percentile, thirds } from "../statistics.ts";
import { observe } from "./support/observer.ts";
import { countStatements } from "./support/statements.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "old-snapshot";
  jobs_per_s: number;
  duration_ms: number;
}

/** The buffers are those of every statement: enqueues, claims, outcomes, maintenance and vacuum. */
type Point = { second: number; backlog: number; p99_ms: number; buffers_per_claim: number; buffers_per_job: number };

const POINTS = 15;
const ENQUEUE_INTERVAL_MS = 10;

export async function run(subject: Subject, { jobs_per_s, duration_ms }: Params): Promise<Sample> {
  const total = Math.round((jobs_per_s * duration_ms) / 1000);
  const tally = new Tally(total);
  const observer = await observe(subject);
  const claims = countStatements("record_and_claim");
  const [producer, worker] = [openDueq(subject), openDueq(subject)];
  await producer.install();
  await observer.holdSnapshot();
  let waits: number[] = [];
  let started = 0;
  const stop = await worker.work(({ n }) => {
    waits.push(performance.now() - started - (n / jobs_per_s) * 1000);
    tally.record(n);
  });

  const series: Point[] = [];
  let enqueued = 0;
  let last = { buffers: await observer.buffers(), claims: claims(), jobs: 0 };
  started = performance.now();
  for (let point = 1; point <= POINTS; point++) {
    let backlog = 0;
    while (enqueued < (total * point) / POINTS) {
      await sleep(ENQUEUE_INTERVAL_MS);
      const due = Math.min(total, Math.floor(((performance.now() - started) * jobs_per_s) / 1000));
      backlog = Math.max(backlog, due - tally.count);
      await producer.enqueueMany(payloads(enqueued, due - enqueued));
      enqueued = due;
    }
    const now = { buffers: await observer.buffers(), claims: claims(), jobs: tally.count };
    series.push({
      second: Math.round((performance.now() - started) / 1000),
      backlog,
      p99_ms: percentile(waits, 0.99),
      buffers_per_claim: (now.buffers - last.buffers) / (now.claims - last.claims),
      buffers_per_job: (now.buffers - last.buffers) / (now.jobs - last.jobs),
    });
    [last, waits] = [now, []];
  }

  await tally.reached(total);
  await observer.settled();
  await stop();
  await Promise.all([producer.close(), worker.close()]);
  tally.verify(total);
  const [first, middle, final] = thirds(series.map((point) => point.buffers_per_claim)).map(median);
  const peak_backlog = Math.max(...series.map((point) => point.backlog));
  return {
    figures: { peak_backlog, buffers_per_claim: final!, buffer_growth: final! / Math.min(first!, middle!) },
    series,
  };
}
