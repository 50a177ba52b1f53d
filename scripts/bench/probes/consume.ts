// Plain messages a second, for one consumer that gets many and acknowledges each.
import type { Sample, Subject } from "../protocol.ts";
import { input, openDueq } from "../queues/dueq.ts";
import { batches } from "../queues/payload.ts";
import { perSecond } from "../statistics.ts";
import { observe } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "consume";
  messages: number;
  count: number;
}

export async function run(subject: Subject, { messages, count }: Params): Promise<Sample> {
  const tally = new Tally(messages);
  const { dueq } = openDueq(subject);
  const queue = dueq.queue("messages", { input });
  for (const payloads of batches(messages, 10_000)) {
    await queue.putMany(payloads);
  }
  await (await observe(subject)).vacuum();

  const started = performance.now();
  while (tally.count < messages) {
    await Promise.all(
      (await queue.getMany(count)).map(async (message) => {
        tally.record(message.data.n);
        if (!(await message.ack())) {
          tally.fail(new Error(`Message ${message.id} was lost.`));
        }
      }),
    );
  }
  const jobs_per_s = perSecond(messages, performance.now() - started);
  await dueq.close();
  tally.verify(messages);
  return { figures: { jobs_per_s } };
}
