// A worker that prints "n time" for each job that it starts. It answers any line with the time, to compare the clocks.
import { writeSync } from "node:fs";
import { joinProbe } from "../probes/support/companion.ts";
import type { Subject } from "../protocol.ts";
import { openQueue } from "../queues/contender.ts";

const print = (line: string): void => void writeSync(1, `${line}\n`);
const queue = await openQueue(joinProbe<Subject>(() => print(`${performance.now()}`)));
await queue.work(({ n }) => {
  const now = performance.now();
  // Later, so that waking the probe is no part of the job.
  setTimeout(() => print(`${n} ${now}`), 1);
});
print("ready");
