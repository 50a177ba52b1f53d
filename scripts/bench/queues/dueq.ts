import process from "node:process";
import * as v from "valibot";
import type { Dueq as Client, DueqOptions, Task, TaskOptions } from "../../../mod.ts";
import { isLimited, type Keyed, keyOf, LIMITED_TASK, type Payload, TASK } from "./payload.ts";
import { type Handler, type Queue, runSteps } from "./queue.ts";

export interface Settings extends Keyed {
  system: "dueq";
  concurrency: number;
  task?: Pick<TaskOptions<Payload>, "keep" | "seal" | "concurrency" | "fair" | "max_retries">;
  /** The options of its Dueq. `logger: false` spares the terminal a line for each failure, as for the peers. */
  client?: Pick<DueqOptions, "notify" | "logger">;
  /** Gives each job a unique_key of its own. */
  unique?: boolean;
  steps?: number;
  /** Makes it a batch task of this size. */
  batch?: number;
  /** The limits of its queue. */
  queue?: { concurrency: number };
  /** Defines this many tasks over this many queues; `enqueueMany` deals jobs out to the first `busy` tasks. */
  crowd?: { queues: number; tasks: number; busy: number };
  /** Also defines a task of each flow-controlled kind. */
  flow_control?: boolean;
}

export interface DueqQueue extends Queue {
  readonly dueq: Client;
  readonly task: Task<Payload, void>;
  /** With `flow_control`: it has one key at concurrency 1, and its handler lasts until the worker stops. */
  readonly blocked?: Task<Payload, void>;
}

/** No secret: the process that seeds and the one that drains only have to agree. */
const SEALING_KEY = btoa("k".repeat(32));

export const input = v.object({ n: v.number(), to: v.string() });

// Node users get the compiled package, so that is what Node measures.
const entry = process.versions.bun || process.versions.deno ? "../../../mod.ts" : "../../../dist/mod.js";
const { Dueq }: { Dueq: typeof Client } = await import(entry);

export function open(url: string, settings: Settings, options: DueqOptions = { url }): DueqQueue {
  const { concurrency, crowd } = settings;
  const dueq = new Dueq({ ...options, ...settings.client, keys: settings.task?.seal ? [SEALING_KEY] : undefined });
  const stopping = Promise.withResolvers<void>();
  let handle: Handler = () => {};
  const busy = defineTasks(dueq, settings, (payload) => handle(payload)).slice(0, crowd?.busy);
  const task = busy[0]!;
  const shareOf = (job: Payload): number => (settings.mixed ? Number(isLimited(job)) : job.n % busy.length);

  return {
    dueq,
    task,
    blocked: settings.flow_control ? defineFlowControlled(dueq, () => stopping.promise) : undefined,
    install: () => dueq.migrate(),
    enqueue: (payload) => task(payload),
    enqueueMany: (payloads) =>
      busy.length === 1
        ? task.many(payloads)
        : Promise.all(busy.map((each, index) => each.many(payloads.filter((job) => shareOf(job) === index)))),
    async work(handler) {
      handle = handler;
      const worker = await dueq.work({ concurrency });
      return async () => {
        const stopped = worker.stop();
        stopping.resolve();
        await stopped;
      };
    },
    call: async (payload) => (await task(payload)).result(),
    async runOne(handler) {
      handle = handler;
      await dueq.drain({ concurrency });
    },
    close: () => dueq.close(),
  };
}

/** For the probes that need more of dueq than every queue offers. */
export function openDueq(
  { url, contender }: { url: string; contender: { system: string } },
  options?: DueqOptions,
): DueqQueue {
  if (contender.system !== "dueq") {
    throw new Error(`This probe measures only dueq, not ${contender.system}.`);
  }
  return open(url, contender as Settings, options);
}

function defineTasks(
  dueq: Client,
  { task, keys, mixed, unique, steps, crowd, batch, queue }: Settings,
  handler: Handler,
): Task<Payload, void>[] {
  const key = keys ? (payload: Payload) => keyOf(payload, keys) : undefined;
  const options = { ...task, input, key, unique_key: unique ? ({ n }: Payload) => `unique-${n}` : undefined };
  if (mixed) {
    const plain = dueq.task({ ...options, name: TASK, key: undefined }, handler);
    return [plain, dueq.task({ ...options, name: LIMITED_TASK, concurrency: 1 }, handler)];
  }
  if (steps) {
    return [
      dueq.task({ ...options, name: TASK }, async (payload: Payload, job) => {
        await runSteps(steps, job.step);
        await handler(payload);
      }),
    ];
  }
  if (batch) {
    // The same work for each job as in pg-boss's handler.
    const handleAll = async (payloads: Payload[]): Promise<void> => void (await Promise.all(payloads.map(handler)));
    return [dueq.batch({ ...options, name: TASK, size: batch }, handleAll)];
  }
  if (!crowd) {
    return [dueq.queue("default", queue).task({ ...options, name: TASK }, handler)];
  }
  const queues = Array.from({ length: crowd.queues }, (_, index) => dueq.queue(`queue-${index}`));
  return Array.from(
    { length: crowd.tasks },
    (_, index) => queues[index % queues.length]!.task({ ...options, name: `${TASK}-${index}` }, handler),
  );
}

function defineFlowControlled(dueq: Client, handler: Handler): Task<Payload, void> {
  const keyed = { input, key: () => "tenant" };
  dueq.task({ ...keyed, name: "limited", rate_limit: { max: 10, per: "1s" } }, handler);
  dueq.task({ ...keyed, name: "ordered", ordered: true }, handler);
  dueq.task({ ...keyed, name: "fair", fair: true }, handler);
  return dueq.task({ ...keyed, name: "blocked", concurrency: 1 }, handler);
}
