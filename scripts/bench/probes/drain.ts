// Jobs a second, from starting the worker until the last outcome is committed.
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Sample, Subject } from "../protocol.ts";
import { keyOf } from "../queues/payload.ts";
import { openQueue } from "../queues/contender.ts";
import type { Handler } from "../queues/queue.ts";
import { perSecond } from "../statistics.ts";
import { watchMemory } from "./support/memory.ts";
import { observe } from "./support/observer.ts";
import { Tally } from "./support/tally.ts";

export interface Params {
  name: "drain";
  jobs: number;
  handler_ms?: number;
  /** Fails if two jobs that share one of this many keys ever run together. */
  exclusive_keys?: number;
  /** Every handler throws. */
  failing?: boolean;
  old_snapshot?: boolean;
  memory?: boolean;
}

export async function run(subject: Subject, params: Params): Promise<Sample> {
  const { jobs } = params;
  const tally = new Tally(jobs);
  const observer = await observe(subject);
  const queue = await openQueue(subject);
  if (params.old_snapshot) await observer.holdSnapshot();
  const memory = params.memory ? watchMemory() : undefined;

  const started = performance.now();
  const stop = await queue.work(handlerFor(params, tally));
  await tally.reached(jobs);
  const elapsed = (await observer.settled()) - started;
  const figures = { jobs_per_s: perSecond(jobs, elapsed), ...memory?.() };

  if (params.failing) await observer.expectCount("failed", jobs);
  await stop();
  await queue.close();
  tally.verify(jobs);
  return { figures };
}

function handlerFor({ handler_ms, exclusive_keys, failing }: Params, tally: Tally): Handler {
  if (exclusive_keys) return exclusiveHandler(exclusive_keys, tally);
  if (failing) {
    return ({ n }) => {
      // In a slow run, the first retries fall due before the end.
      if (!tally.has(n)) tally.record(n);
      throw new Error(`Job ${n} failed`);
    };
  }
  if (handler_ms) {
    return ({ n }) => sleep(handler_ms).then(() => tally.record(n));
  }
  return ({ n }) => tally.record(n);
}

function exclusiveHandler(keys: number, tally: Tally): Handler {
  const running = new Set<string>();
  return async (payload) => {
    const key = keyOf(payload, keys);
    if (running.has(key)) {
      tally.fail(new Error(`Two jobs of ${key} ran together.`));
    }
    running.add(key);
    // A handler that never yields could not be caught overlapping.
    await nextTurn();
    running.delete(key);
    tally.record(payload.n);
  };
}
