import {
  type ConstructorOptions,
  type GroupOptions,
  type Job,
  type JobResult,
  PgBoss,
  type Queue as BossQueue,
  type WorkOptions,
} from "pg-boss";
import { type Keyed, keyIfAny, type Payload, TASK } from "./payload.ts";
import type { Handler, Queue } from "./queue.ts";

export interface Settings extends Keyed {
  system: "pg-boss";
  boss?: ConstructorOptions;
  queue?: Omit<BossQueue, "name">;
  work?: WorkOptions;
}

export function open(url: string, settings: Settings): Queue {
  const boss = new PgBoss({ ...settings.boss, connectionString: url });
  let starting: Promise<PgBoss> | undefined;
  const started = (): Promise<PgBoss> => (starting ??= boss.start());
  const group = (data: Payload): { group?: GroupOptions } => {
    const id = keyIfAny(data, settings);
    return id ? { group: { id } } : {};
  };

  return {
    async install() {
      // The settings may turn migration off.
      const installer = await new PgBoss(url).start();
      await installer.createQueue(TASK, settings.queue);
      await installer.stop();
      await started();
    },
    enqueue: (data) => boss.send(TASK, data, group(data)),
    enqueueMany: (payloads) =>
      boss.insert(
        TASK,
        payloads.map((data) => ({ data, ...group(data) })),
      ),
    async work(handler) {
      await started();
      await boss.work<Payload>(TASK, settings.work ?? {}, async (jobs) => {
        if (settings.work?.perJobResults) {
          return await Promise.all(jobs.map((job) => resultOf(job, handler)));
        }
        await Promise.all(jobs.map((job) => handler(job.data)));
      });
      return () => boss.offWork(TASK, { wait: true });
    },
    async runOne(handler) {
      await started();
      for (const job of await boss.fetch<Payload>(TASK)) {
        await handler(job.data);
        await boss.complete(TASK, job.id);
      }
    },
    close: () => boss.stop({ graceful: false }),
  };
}

/** Lets one job of a batch fail alone. */
async function resultOf({ id, data }: Job<Payload>, handler: Handler): Promise<JobResult> {
  try {
    await handler(data);
    return { id, status: "completed" };
  } catch (error) {
    return { id, status: "failed", output: error };
  }
}
