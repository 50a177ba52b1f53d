// Jobs a second from producers that enqueue each in a transaction of their own, on postgres.js.
import postgres from "postgres";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";
import { payload } from "../queues/payload.ts";
import { perSecond } from "../statistics.ts";

export interface Params {
  name: "producers";
  producers: number;
  /** How many instances of Dueq they share. With one each, they stand for separate processes. */
  clients: number;
  duration_ms: number;
}

const WARM_UP_MS = 700;

export async function run(subject: Subject, { producers, clients, duration_ms }: Params): Promise<Sample> {
  const sql = postgres(subject.url, { max: producers });
  const queues = Array.from({ length: clients }, () => openDueq(subject));
  for (const queue of queues) await queue.install();
  let enqueued = 0;

  async function rateOver(milliseconds: number): Promise<number> {
    const before = enqueued;
    const started = performance.now();
    await Promise.all(
      Array.from({ length: producers }, async (_, index) => {
        const { task } = queues[index % clients]!;
        while (performance.now() - started < milliseconds) {
          await sql.begin((tx) => task(payload(enqueued++), { tx }));
        }
      }),
    );
    return perSecond(enqueued - before, performance.now() - started);
  }

  await rateOver(WARM_UP_MS);
  const jobs_per_s = await rateOver(duration_ms);
  await Promise.all(queues.map((queue) => queue.close()));
  return { figures: { jobs_per_s }, left: enqueued };
}
