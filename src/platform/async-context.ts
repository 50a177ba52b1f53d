// Keeps what one piece of code puts in an AsyncLocalStorage from reaching another.
import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";

/** The context in which this module was loaded, before any request or job could add to it. */
const initial = new AsyncResource("dueq");
const inherited: AsyncLocalStorage<unknown>[] = [];

/** A store of dueq's own, which `inCleanContext` passes on. */
export function inheritedStorage<T>(): AsyncLocalStorage<T> {
  const storage = new AsyncLocalStorage<T>();
  inherited.push(storage);
  return storage;
}

/** Runs `body` without the stores of its caller, such as a request's tenant. */
export function inCleanContext<T>(body: () => Promise<T>): Promise<T> {
  let run = (): Promise<T> => inOwnContext(body);
  for (const storage of inherited) {
    const store = storage.getStore();
    const inner = run;
    if (store !== undefined) run = () => storage.run(store, inner);
  }
  try {
    return initial.runInAsyncScope(run);
  } catch {
    // In workerd, a module that was loaded during one request cannot lend its context to another.
    return run();
  }
}

/** Runs `body` in a copy of the current context, so that an `enterWith` in it does not reach the caller. */
export function inOwnContext<T>(body: () => T): T {
  return new AsyncResource("dueq").runInAsyncScope(body);
}
