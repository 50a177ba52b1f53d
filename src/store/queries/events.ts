import { arrayOf } from "../rows.ts";
import type { Store } from "../store.ts";

export async function notify(store: Store, channel: string, payload: string, tx?: object): Promise<void> {
  const expression = "pg_notify($1::text, $2::text)";
  if (tx) await store.text(expression, [channel, payload], tx);
  // Channels need no schema, so a process that only publishes installs none.
  else await (await store.connection()).value(`select ${expression}::text as value, now()`, [channel, payload]);
}

export interface WatchRow {
  name: string;
  table: string;
  task?: string;
  queue?: string;
  channel?: string;
  on?: string[];
  columns?: string[];
  /** For each job, spelled as `enqueue_many` takes options. */
  options?: object;
}

/** A trigger needs its table to itself. While it waits for that, every write to the table waits behind it. */
export async function installWatch(store: Store, watch: WatchRow): Promise<void> {
  const { name, table, task = null, queue = "default", channel = null, on, columns, options = {} } = watch;
  await store.contended(
    `to_json(${store.at}.watch($1::text, $2::text::regclass, $3::text, $4::text, $5::text, $6::text::text[],
      $7::text::text[], $8::text::jsonb)::text)`,
    [
      name,
      table,
      task,
      queue,
      channel,
      on ? arrayOf(on) : null,
      columns ? arrayOf(columns) : null,
      JSON.stringify(options),
    ],
  );
}

export function removeWatch(store: Store, name: string): Promise<boolean> {
  return store.contended(`${store.at}.unwatch($1::text)`, [name]);
}
