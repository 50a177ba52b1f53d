import { requestScoped } from "../../platform/runtime.ts";
import { within } from "../../platform/timers.ts";
import type { Engine, Health } from "../../runtime/engine.ts";
import { ping } from "../../store/queries/ping.ts";
import { messageOf } from "../../base/errors.ts";

export interface HealthReport {
  ok: boolean;
  error: string | null;
  /** The workers and drains that this process is running. */
  loops: Health[];
}

const PING_TIMEOUT_MS = 3000;
/** Anyone may ask, so the database's answer is reused for this long. */
const CACHE_MS = 1000;

/** While a worker or a drain runs, its latest statements tell whether the database answers. Otherwise it is pinged. */
export function healthCheck({ loops: running, store }: Engine): () => Promise<HealthReport> {
  let last = { at: -Infinity, error: null as string | null };
  const databaseError = async (): Promise<string | null> => {
    if (Math.abs(Date.now() - last.at) < CACHE_MS) return last.error;
    const timeoutError = (): Error => new Error(`The database did not answer within ${PING_TIMEOUT_MS / 1000} s.`);
    const error = await within(PING_TIMEOUT_MS, ping(store), timeoutError).then(() => null, messageOf);
    last = { at: Date.now(), error };
    return error;
  };
  return async () => {
    // In workerd a loop belongs to another request, and vanishes without a word when that one is ended.
    const loops = requestScoped ? [] : [...running].map((loop) => loop.health());
    const error = loops.length > 0 ? loops.find((loop) => !loop.ok)?.error ?? null : await databaseError();
    return { ok: error === null, error, loops };
  };
}
