// The run that the calling code is part of. It is below `tasks` so that a job's handle can reach it.
import { AsyncLocalStorage } from "node:async_hooks";

export interface CurrentRun {
  /** What `context()` gives. */
  readonly context: unknown;
  /** Missing under `task.run` outside a job. */
  readonly job?: RunningJob;
}

export interface RunningJob {
  readonly id: number;
  /** Names the task in messages. */
  readonly label: string;
  /** Its errors must stay out of the log. */
  readonly encrypted: boolean;
  /** Lets another job have this one's slot, until the function that it gives is called. */
  lendSlot(): () => void;
}

export const currentRun: AsyncLocalStorage<CurrentRun> = new AsyncLocalStorage();

/** Runs `wait`, which waits for another job. A handler that calls it gives up its slot meanwhile, which that job may need. */
export async function withoutSlot<T>(wait: () => Promise<T>): Promise<T> {
  const takeBack = currentRun.getStore()?.job?.lendSlot();
  try {
    return await wait();
  } finally {
    takeBack?.();
  }
}
