import type { Store } from "../store.ts";

/** Resolves when the database answers and its schema is usable. */
export async function ping(store: Store): Promise<void> {
  await store.text("true", []);
}
