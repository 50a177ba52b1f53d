import { createPostgresBackend, type JobsOptions, PostgresConnection, Queue as BullQueue, Worker } from "bullmq";
import { type Payload, TASK } from "./payload.ts";
import type { Queue } from "./queue.ts";

export interface Settings {
  system: "bullmq";
  concurrency: number;
  /** Connections in the pool. */
  pool?: number;
  job?: JobsOptions;
}

type Producer = Pick<BullQueue, "add" | "addBulk" | "waitUntilReady" | "close">;

export function open(url: string, { concurrency, pool, job: opts }: Settings): Queue {
  const connection = { connectionString: url, max: pool };
  let started: Producer | undefined;
  const queue = (): Producer => started ??= new BullQueue(TASK, { connection }, createPostgresBackend);

  return {
    async install() {
      const migrating = new PostgresConnection({ ...connection, migrate: true });
      await migrating.waitUntilReady();
      await migrating.close();
      await queue().waitUntilReady();
    },
    enqueue: (data) => queue().add(TASK, data, opts),
    enqueueMany: (payloads) => queue().addBulk(payloads.map((data) => ({ name: TASK, data, opts }))),
    async work(handler) {
      const process = async ({ data }: { data: Payload }): Promise<void> => await handler(data);
      const worker = new Worker(TASK, process, { connection, concurrency }, createPostgresBackend);
      await worker.waitUntilReady();
      return () => worker.close();
    },
    async runOne(handler) {
      const token = crypto.randomUUID();
      const worker = new Worker(TASK, null, { connection }, createPostgresBackend);
      const job = await worker.getNextJob(token, { block: false });
      if (job) {
        await handler(job.data);
        await job.moveToCompleted(null, token, false);
      }
      await worker.close();
    },
    close: async () => await started?.close(),
  };
}
