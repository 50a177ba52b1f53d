import type { Store } from "../store.ts";

/** A job that is ready to be stored, as three pieces of JSON text. */
export interface NewJob {
  /** The members that jobs share in a group: `"queue":…,"task":…` and the options. */
  header: string;
  payload: string;
  /** The job's own `{ key, unique_key, subject }`. */
  mark: string | undefined;
  unique: boolean;
  /** Set when these two and the payload are all there is to the job. */
  plain?: { queue: string; task: string };
}

/** Gives the ids in order. A negative id is that of the job which already held the unique key. */
export function insertJobs(store: Store, drafts: readonly NewJob[], notify: boolean, tx?: object): Promise<number[]> {
  const plain = drafts.length === 1 && drafts[0]!.plain;
  if (plain) {
    const call = `${store.at}.add_plain($1::text, $2::text, $3::text::jsonb, ${notify})`;
    return store.text(call, [plain.queue, plain.task, drafts[0]!.payload], tx).then((id) => [Number(id)]);
  }
  const groups: string[] = [];
  for (let start = 0, end = 1; start < drafts.length; start = end++) {
    while (end < drafts.length && drafts[end]!.header === drafts[start]!.header) end++;
    groups.push(groupOf(drafts.slice(start, end)));
  }
  return store.json(`to_json(${store.at}.add($1::text::jsonb, ${notify}))`, [`[${groups}]`], tx);
}

/** The JSON of drafts that share a header, as the SQL function `insert_group` takes it. */
export function groupOf(drafts: readonly NewJob[]): string {
  const marks = drafts.some((draft) => draft.mark) ? `,"marks":[${drafts.map((draft) => draft.mark ?? "{}")}]` : "";
  return `{${drafts[0]!.header},"payloads":[${drafts.map((draft) => draft.payload)}]${marks}}`;
}
