// Reading and writing a job's entries.
import { arrayOf, type JobRow } from "../rows.ts";
import type { Store } from "../store.ts";
import { jsonArray } from "../wire.ts";
import type { ClaimedRow } from "./attempts.ts";

/** A row of the entries table. `content` is JSON, sealed if the job is. */
export interface EntryRow {
  kind: "step" | "sent";
  position: number;
  /** Milliseconds since 1970. */
  stored_at: number;
  child_id: number | null;
  content: string;
}

export type ChildRow =
  & Pick<JobRow, "id" | "queue" | "task" | "state" | "key_id" | "result" | "errors" | "finished_at">
  & {
    /** The result is left out, so that the answer for a wide fan-out is never huge. */
    heavy: boolean;
  };

/** What has happened to a job since its run last looked. */
export interface News {
  now: number;
  entries: EntryRow[];
  /** Those of the children asked for that still exist. */
  children: ChildRow[];
}

/** An entry to append. `children` and `start` are the JSON of groups of one job. */
export interface EntryToAppend {
  position: number;
  content: string;
  child_id?: number;
  children?: string[];
  start?: string;
}

/** "locked" asks for another try. A list holds the `child_id` of each entry that was stored. */
export type Appended = "lost" | "locked" | (number | null)[];

/** What a value must be sealed for. It is the answer to a call without content, or with that of another key. */
export interface SealOfJob extends Pick<JobRow, "queue" | "task" | "key_id"> {
  signed: boolean;
}

/** The entries from these positions on, and the state of these children. */
export function readNews(
  store: Store,
  { queue, id }: Pick<JobRow, "queue" | "id">,
  from: Record<EntryRow["kind"], number>,
  children: number[],
): Promise<News> {
  return store.json(
    `${store.at}.read_entries($1::text, $2::text::bigint, $3::text::integer, $4::text::integer, $5::text::bigint[])`,
    [queue, `${id}`, `${from.step}`, `${from.sent}`, arrayOf(children)],
  );
}

export async function readEntries(store: Store, job: Pick<JobRow, "queue" | "id">): Promise<EntryRow[]> {
  return (await readNews(store, job, { step: 0, sent: 0 }, [])).entries;
}

/** The children of these jobs that have ended, by id. */
export function readEndedChildren(store: Store, parents: JobRow["id"][]): Promise<Record<string, JobRow["state"]>> {
  return store.json(
    `select coalesce(json_object_agg(id, state), '{}') from ${store.at}.jobs
    where parent_id = any ($1::text::bigint[]) and finished_at is not null`,
    [arrayOf(parents)],
  );
}

/** One job's part of `appendEntries`. */
export interface EntryWrite extends ClaimedRow {
  entries: EntryToAppend[];
}

type TokensById = Record<string, number | undefined> | null;

/** The writes are of one queue. With `mayWait`, one starts a job whose unique key may be held by an open transaction. */
export async function appendEntries(store: Store, writes: EntryWrite[], mayWait: boolean): Promise<Appended[]> {
  const rendered = writes.flatMap((write) => write.entries.map((entry) => entryJson(write, entry)));
  const makesJobs = writes.some(({ entries }) => entries.some(({ children, start }) => children ?? start));
  const { held, locked, started } = await store[mayWait ? "contended" : "json"]<
    { held: TokensById; locked: TokensById; started: Record<string, number | null | undefined> }
  >(
    `${store.at}.append_entries($1::text, $2::text::bigint[], $3::text::bigint[], $4::text::jsonb, ${makesJobs})`,
    [
      writes[0]!.queue,
      arrayOf(writes.map(({ id }) => id)),
      arrayOf(writes.map(({ token }) => token)),
      jsonArray(rendered),
    ],
  );
  return writes.map(({ id, token, entries }) => {
    if (held?.[id] !== token) return locked?.[id] === token ? "locked" : "lost";
    return entries.map(({ position, child_id, start }) => (start ? started[`${id} ${position}`] : child_id) ?? null);
  });
}

function entryJson({ id, token }: ClaimedRow, { position, content, child_id, children, start }: EntryToAppend): string {
  const spliced = children ? `,"children":[${children}]` : start ? `,"start":${start}` : "";
  return `${JSON.stringify({ id, token, position, content, child_id }).slice(0, -1)}${spliced}}`;
}

export function storeSentValue(
  store: Store,
  id: string,
  value: { content?: string; unique_key?: string; key_id?: string },
  tx: object | undefined,
): Promise<"stored" | "ended" | SealOfJob> {
  return store.contended(
    `${store.at}.store_sent_value($1::text::bigint, $2::text, $3::text, $4::text)`,
    [id, value.content ?? null, value.unique_key ?? null, value.key_id ?? null],
    tx,
  );
}

/** False while the suspension has yet to be recorded. */
export function undoSuspension(store: Store, { queue, id, token }: ClaimedRow, patienceMs: number): Promise<boolean> {
  return store.json(
    `${store.at}.undo_suspension($1::text, $2::text::bigint, $3::text::bigint, $4::text::integer)`,
    [queue, `${id}`, `${token}`, `${patienceMs}`],
  );
}
