import { requestScoped } from "../platform/runtime.ts";

/** Remembers the first success of `make`. Concurrent callers share one try, except across workerd's requests. */
export function once<T>(make: () => Promise<T>): () => Promise<T> {
  let shared: Promise<T> | undefined;
  return () => {
    if (shared) return shared;
    const attempt = make();
    if (!requestScoped) shared = attempt;
    attempt.then((value) => shared = Promise.resolve(value), () => shared = undefined);
    return attempt;
  };
}
