// How long a parent takes to call its children and join them.
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";
import { payloads, TASK } from "../queues/payload.ts";
import { observe } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "fan-out";
  children: number;
}

export async function run(subject: Subject, { children }: Params): Promise<Sample> {
  const tally = new Tally(children + 1);
  const observer = await observe(subject);
  const queue = openDueq(subject);
  const parent = queue.dueq.task({ name: `${TASK}-parent` }, async (_: void, context) => {
    await Promise.all(payloads(0, children).map((child) => context.call(`child-${child.n}`, queue.task, child)));
    tally.record(children);
  });
  const stop = await queue.work(({ n }) => tally.record(n));

  const started = performance.now();
  await parent();
  await tally.reached(children + 1);
  const elapsed_ms = await observer.settled() - started;

  await stop();
  await queue.close();
  tally.verify(children + 1);
  return { figures: { elapsed_ms } };
}
