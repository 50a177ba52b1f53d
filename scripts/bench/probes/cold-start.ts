// Runs one job and exits. The parent holds the clock, since the process's own start and end count.
import type { Sample, Subject } from "../protocol.ts";
import { openQueue } from "../queues/contender.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "cold-start";
}

export async function run(subject: Subject): Promise<Sample> {
  const tally = new Tally(1);
  const queue = await openQueue(subject);
  await queue.runOne(({ n }) => tally.record(n));
  await queue.close();
  tally.verify(1);
  return { figures: {} };
}
