import type { JobRow } from "../rows.ts";
import type { Store } from "../store.ts";

export type MessageRow = JobRow & { id: string; token: number };

export interface Received {
  messages: MessageRow[];
  /** Messages whose lease this call found expired. */
  stalled: JobRow[];
  /** Milliseconds until time alone may bring a message. */
  next: number | null;
  missing_key: string | null;
  /** The id of the caller's transaction, when that got messages. */
  transaction: string | null;
}

export interface ReceiveRequest {
  queue: string;
  count: number;
  topic: string | undefined;
  lease: number;
  keys: string;
}

export function receive(
  store: Store,
  { queue, count, topic, lease, keys }: ReceiveRequest,
  tx?: object,
): Promise<Received> {
  return store.json(
    `${store.at}.claim_messages($1::text, $2::text::integer, $3::text, $4::text::interval, $5::text::text[], ${!!tx})`,
    [queue, `${count}`, topic ?? null, `${lease} milliseconds`, keys],
    tx,
  );
}

/** False also when the handle refuses to be used, as most do once their transaction has ended. */
export function isInTransaction(store: Store, tx: object, id: string): Promise<boolean> {
  return store.text("pg_current_xact_id_if_assigned()", [], tx).then((current) => current === id, () => false);
}

const READY = "state = 'ready' and num_nulls(task) = 1";
const TIMED = "task is null and wake_at is not null and state";

/** Due and unclaimed, whether or not anyone has promoted them yet. */
export function countDue(store: Store, queue: string): Promise<number> {
  return store.json(
    `select count(*) from ${store.at}.jobs
    where queue = $1::text and (${READY} or ${TIMED} = 'scheduled' and wake_at <= (select ${store.at}.clock()))`,
    [queue],
  );
}

export function hasUnfinished(store: Store, queue: string, topic: string | undefined): Promise<boolean> {
  return store.json(
    `exists (
      select from ${store.at}.jobs where queue = $1::text and (${READY} or ${TIMED} in ('scheduled', 'running'))
        and ($2::text is null or topic like $2::text))`,
    [queue, topic ?? null],
  );
}

/** Deletes the queue's unfinished messages, and counts them. */
export async function clearMessages(store: Store, queue: string): Promise<number> {
  const text = `with cleared as (
    delete from ${store.at}.jobs where queue = $1::text and (${READY} or ${TIMED} in ('scheduled', 'running')) returning 1)
  select count(*)::text as value from cleared`;
  return Number(await store.statement(text, [queue]));
}
