// Reading and writing what a job's handler logged.
import { intervalOf, type JobRow } from "../rows.ts";
import type { Store } from "../store.ts";

export interface StoredLine {
  /** The token of the run's claim. */
  run: number;
  /** From 1 within its run. */
  number: number;
  /** Milliseconds since 1970. */
  at: number;
  attempt: number;
  worker: string;
  /** `{ message, fields }`, sealed if the job is. */
  content: unknown;
}

/** The column `logs`. `total` also counts the lines that were dropped. */
export interface StoredLog {
  total: number;
  lines: StoredLine[];
}

/** The lines of one run that may not be stored yet. */
export interface LogWrite extends Pick<JobRow, "queue" | "id" | "key_id"> {
  run: number;
  lines: StoredLine[];
}

const WRITE_TIMEOUT_MS = 5000;

/** Gives the ids of the jobs that were locked, and so were not written. */
export function appendLogs(store: Store, writes: LogWrite[], leaseMs: number): Promise<number[]> {
  const params = [JSON.stringify(writes), intervalOf(leaseMs)];
  return store.json(
    `${store.at}.append_logs($1::text::jsonb, $2::text::interval)`,
    params,
    undefined,
    WRITE_TIMEOUT_MS,
  );
}

/** Null if there is no such job. */
export function findLog(
  store: Store,
  id: string,
): Promise<(Pick<JobRow, "id" | "queue" | "task" | "key_id"> & { logs: StoredLog | null }) | null> {
  return store.json(
    `select json_build_object('id', id, 'queue', queue, 'task', task, 'key_id', key_id, 'logs', logs)
    from ${store.at}.jobs where id = $1::text::bigint`,
    [id],
  );
}
