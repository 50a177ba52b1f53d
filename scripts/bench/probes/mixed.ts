// Jobs a second for several workers over a slow link, where handlers take time and one in twenty throws.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { openQueue } from "../queues/contender.ts";
import { type Keyed, keyIfAny, type Payload } from "../queues/payload.ts";
import { perSecond } from "../statistics.ts";
import { startCompanion } from "./support/companion.ts";
import { observe } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "mixed";
  jobs: number;
  workers: number;
  handler_ms: number;
  round_trip_ms: number;
}

/** Five in each hundred, and one of those is limited. */
const throws = (n: number): boolean => (n % 100) % 21 === 0;

export async function run(subject: Subject, { jobs, workers, handler_ms, round_trip_ms }: Params): Promise<Sample> {
  const tally = new Tally(jobs);
  const observer = await observe(subject);
  const url = new URL(subject.url);
  const link = startCompanion("slow-link", { host: url.hostname, port: Number(url.port), delay_ms: round_trip_ms });
  url.host = `127.0.0.1:${await link.nextLine()}`;
  const queues = await Promise.all(Array.from({ length: workers }, () => openQueue({ ...subject, url: url.href })));
  const runningKeys = new Set<string | undefined>();
  let thrown = 0;

  async function handler(job: Payload): Promise<void> {
    const key = keyIfAny(job, subject.contender as Keyed);
    if (key && runningKeys.has(key)) {
      tally.fail(new Error(`Two jobs of ${key} ran together.`));
    }
    runningKeys.add(key);
    await sleep(handler_ms);
    runningKeys.delete(key);
    tally.record(job.n);
    if (!throws(job.n)) return;
    thrown++;
    throw new Error(`Job ${job.n} failed`);
  }

  const started = performance.now();
  const stops = await Promise.all(queues.map((queue) => queue.work(handler)));
  await tally.reached(jobs);
  const jobs_per_s = perSecond(jobs, (await observer.settled()) - started);
  await observer.expectCount("failed", thrown);
  await Promise.all(stops.map((stop) => stop()));
  await Promise.all(queues.map((queue) => queue.close()));
  tally.verify(jobs);
  return { figures: { jobs_per_s } };
}
