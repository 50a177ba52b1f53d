// How many queries a worker with nothing to do makes for each poll.
import { setTimeout as sleep } from "node:timers/promises";
import postgres from "postgres";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";

export interface Params {
  name: "idle";
  polls: number;
}

const POLL_MS = 2000;

export async function run(subject: Subject, { polls }: Params): Promise<Sample> {
  let queries = 0;
  const sql = postgres(subject.url, { debug: () => queries++, onnotice: () => {} });
  const { dueq } = openDueq(subject, { sql });
  const worker = await dueq.work({ poll: `${POLL_MS}ms` });
  // Half a poll leaves start-up behind, and keeps both ends of the window away from a tick.
  await sleep(POLL_MS / 2);
  const before = queries;
  await sleep(polls * POLL_MS);
  const queries_per_poll = (queries - before) / polls;
  await worker.stop();
  await dueq.close();
  return { figures: { queries_per_poll } };
}
