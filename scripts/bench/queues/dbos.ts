import { DBOS } from "@dbos-inc/dbos-sdk";
import { type Keyed, keyIfAny, LIMITED_TASK, type Payload, TASK } from "./payload.ts";
import { type Handler, type Queue, runSteps } from "./queue.ts";

export interface Settings extends Keyed {
  system: "dbos";
  /** Connections in the pool. */
  pool?: number;
  steps?: number;
  /** For queued workflows: how many run at once, and how often its queues are polled. */
  concurrency?: number;
  poll_ms?: number;
}

/** A process has one DBOS, so it can open this only once. */
export function open(url: string, settings: Settings): Queue {
  const { pool, steps = 0, concurrency = 1, poll_ms } = settings;
  let handle: Handler = () => {};
  const workflow = DBOS.registerWorkflow(
    async (payload: Payload) => {
      await runSteps(steps, (name, body) => DBOS.runStep(body, { name }));
      await handle(payload);
    },
    { name: TASK },
  );

  async function launch(listenQueues: string[]): Promise<void> {
    if (DBOS.isInitialized()) return;
    const logger = { debug() {}, info() {}, warn() {}, error() {} };
    const config = { systemDatabaseUrl: url, systemDatabasePoolSize: pool, logger, listenQueues };
    DBOS.setConfig({ name: "bench", applicationVersion: "1", tracingEnabled: false, ...config });
    await DBOS.launch();
  }

  function enqueue(payload: Payload): Promise<unknown> {
    const key = keyIfAny(payload, settings);
    const where = key ? { queueName: LIMITED_TASK, enqueueOptions: { queuePartitionKey: key } } : { queueName: TASK };
    return DBOS.startWorkflow(workflow, where)(payload);
  }

  return {
    async install() {
      await launch([]);
      // A limit for each key needs a queue of its own, which gets its share of the concurrency.
      const limited = settings.mixed ? concurrency / 5 : 0;
      const polling = { minPollingIntervalMs: poll_ms };
      await DBOS.registerQueue(TASK, { ...polling, workerConcurrency: concurrency - limited });
      if (!limited) return;
      await DBOS.registerQueue(LIMITED_TASK, { ...polling, workerConcurrency: limited, partitionConcurrency: 1 });
    },
    enqueue,
    enqueueMany: (payloads) => Promise.all(payloads.map(enqueue)),
    async work(handler) {
      handle = handler;
      await launch([TASK, LIMITED_TASK]);
      return () => DBOS.shutdown();
    },
    // A direct call is its fastest way to run a workflow, as no queue is polled.
    call: (payload) => workflow(payload),
    runOne: () => Promise.reject(new Error("DBOS has no way to run one queued workflow and stop.")),
    close: async () => void (DBOS.isInitialized() && (await DBOS.shutdown())),
  };
}
