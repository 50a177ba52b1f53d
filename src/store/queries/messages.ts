import { JOB_OPTIONS } from "../../base/job-options.ts";
import { intervalOf, JOB_ROW, type JobRow } from "../rows.ts";
import type { Store } from "../store.ts";

/** Unless it was claimed `whole`, it has only the columns that the SQL function `claim_messages` names. */
export type MessageRow = JobRow & { id: string; token: number; validated: boolean | null };

export interface Claimed {
  messages: MessageRow[];
  /** Messages whose lease this call found expired. */
  stalled: JobRow[];
  /** Milliseconds until time alone may bring a message. */
  next: number | null;
  missing_key: string | null;
  /** The id of the caller's transaction, when that got messages. */
  transaction: string | null;
}

export interface ClaimRequest {
  queue: string;
  count: number;
  topic: string | undefined;
  /** In milliseconds. Without it, each message's own timeout. */
  lease: number | undefined;
  keys: string;
  /** Asks for whole rows, which event listeners need. */
  whole: boolean;
}

export function claimMessages(
  store: Store,
  { queue, count, topic, lease, keys, whole }: ClaimRequest,
  tx?: object,
): Promise<Claimed> {
  return store.json(
    `${store.at}.claim_messages($1::text, $2::text::integer, $3::text, $4::text::interval, $5::text::text[], ${!!tx}, ${whole})`,
    [queue, `${count}`, topic ?? null, lease === undefined ? null : intervalOf(lease), keys],
    tx,
  );
}

/** The message that a delivery still holds, or null. */
export function findDelivered(store: Store, queue: string, id: string, token: string): Promise<MessageRow | null> {
  return store.json(
    `select ${JOB_ROW} || jsonb_build_object('id', id::text) from ${store.at}.jobs
    where queue = $1::text and id = $2::text::bigint and token = $3::text::bigint and task is null`,
    [queue, id, token],
  );
}

/** False also when the handle refuses to be used, as most do once their transaction has ended. */
export function isInTransaction(store: Store, tx: object, id: string): Promise<boolean> {
  return store.text("pg_current_xact_id_if_assigned()", [], tx).then((current) => current === id, () => false);
}

const READY = "state = 'ready' and num_nulls(task) = 1";
const TIMED = "task is null and wake_at is not null and state";
/** An expired lease brings such a message back, rather than ending it. */
const SURVIVES_STALL = `stalls + 1 < coalesce(max_stalls, ${JOB_OPTIONS.max_stalls.default}) and replaced_by is null`;

function isUnexpired({ at }: Store): string {
  return `(expire_at is null or expire_at > (select ${at}.clock()))`;
}

/** What a consumer could get now, whether or not anyone has yet promoted it or noticed its expired lease. */
export function countDue(store: Store, queue: string): Promise<number> {
  return store.json(
    `select count(*) from ${store.at}.jobs
    where queue = $1::text and (${READY}
      or ${TIMED} in ('scheduled', 'running') and wake_at <= (select ${store.at}.clock())
        and (state = 'scheduled' or ${SURVIVES_STALL})) and ${isUnexpired(store)}`,
    [queue],
  );
}

/** A message whose last lease has expired counts as failed, although only the next claim records that. */
export function hasUnfinished(store: Store, queue: string, topic: string | undefined): Promise<boolean> {
  return store.json(
    `exists (
      select from ${store.at}.jobs where queue = $1::text and (${READY} or ${TIMED} in ('scheduled', 'running'))
        and (state = 'running' and wake_at > (select ${store.at}.clock())
          or (state <> 'running' or ${SURVIVES_STALL}) and ${isUnexpired(store)})
        and ($2::text is null or topic like $2::text))`,
    [queue, topic ?? null],
  );
}

/** Deletes the queue's unfinished messages, and counts them. */
export function clearMessages(store: Store, queue: string): Promise<number> {
  return store.contended(`${store.at}.clear_messages($1::text)`, [queue]);
}
