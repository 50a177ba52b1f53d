// A producer keeps a worker at full speed, while the rate and the size of the table are sampled.
import { setTimeout as sleep } from "node:timers/promises";
import type { Figures, Sample, Subject } from "../protocol.ts";
import { payloads } from "../queues/payload.ts";
import { openQueue } from "../queues/contender.ts";
import { median, perSecond, thirds } from "../statistics.ts";
import { observe, type Observer } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "steady";
  duration_ms: number;
}

type Point = { second: number; jobs_per_s: number; table_mb: number; indexes_mb: number };

const POINTS = 30;
const BATCH = 1000;
const BACKLOG = 10_000;
/** Sizes the tally, well above any rate that one worker can reach. */
const MOST_JOBS_PER_MS = 250;

export async function run(subject: Subject, { duration_ms }: Params): Promise<Sample> {
  const tally = new Tally(duration_ms * MOST_JOBS_PER_MS);
  const observer = await observe(subject);
  const producer = await openQueue(subject);
  await producer.install();
  const worker = await openQueue(subject);
  const stop = await worker.work(({ n }) => tally.record(n));

  const watching = watch(tally, observer, duration_ms);
  let enqueued = 0;
  for (const end = performance.now() + duration_ms; performance.now() < end; enqueued += BATCH) {
    await tally.reached(enqueued - BACKLOG);
    await producer.enqueueMany(payloads(enqueued, BATCH));
  }
  const series = await watching;

  await tally.reached(enqueued);
  await observer.settled();
  await stop();
  await Promise.all([producer.close(), worker.close()]);
  tally.verify(enqueued);
  return { figures: summarise(series), series };
}

async function watch(tally: Tally, observer: Observer, duration_ms: number): Promise<Point[]> {
  const series: Point[] = [];
  const started = performance.now();
  for (let point = 1; point <= POINTS; point++) {
    const [count, since] = [tally.count, performance.now()];
    await sleep(Math.max(1, started + duration_ms * point / POINTS - since));
    const now = performance.now();
    const jobs_per_s = perSecond(tally.count - count, now - since);
    series.push({ second: Math.round((now - started) / 1000), jobs_per_s, ...await observer.sizes() });
  }
  return series;
}

/** Sizes rise and fall with each vacuum, so growth compares peaks, and skips the third in which they first fill. */
function summarise(series: Point[]): Figures {
  const [first, middle, last] = thirds(series);
  const rate = (points: Point[]): number => median(points.map((point) => point.jobs_per_s));
  const peak = (points: Point[], size: keyof Point): number => Math.max(...points.map((point) => point[size]));
  return {
    jobs_per_s: rate(series),
    table_mb: peak(series, "table_mb"),
    indexes_mb: peak(series, "indexes_mb"),
    rate_held: rate(last) / rate(first),
    table_growth: peak(last, "table_mb") / peak(middle, "table_mb"),
    index_growth: peak(last, "indexes_mb") / peak(middle, "indexes_mb"),
  };
}
