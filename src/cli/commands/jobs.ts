import { jobJson } from "../../http/job-json.ts";
import { filterFromText, searchesPayloads } from "../../jobs/filter.ts";
import { findMatches, type Matches, readMatches } from "../../jobs/listing.ts";
import type { Engine } from "../../runtime/engine.ts";
import { type JobSummary, summarize } from "../../store/queries/jobs.ts";
import { type Command, command } from "../command.ts";
import { number, toggle, word } from "../flags.ts";
import { FILTER_FLAGS, warnOfHiddenKeys } from "../selection.ts";
import { note, print } from "../terminal.ts";
import { brief, printable, table } from "../text.ts";

/** A search of payloads stops after about ten seconds. */
const MAX_SCANS = 100;
const TEXT_SEARCH_HINT = ' --payload matches JSON from the top of the payload, as in {"order":4711}.' +
  " To find a value anywhere in it, use --payload-text.";

export const jobs: Command = command({
  about: "List jobs, newest first",
  flags: {
    ...FILTER_FLAGS,
    limit: number("Default 20, at most 10000"),
    after: word("ID", "The last job of the page before"),
    order: word("ORDER", "newest or oldest"),
    thorough: toggle("Search the payloads of every job, however long that takes"),
    decrypt: toggle("Show encrypted content, where the key is at hand"),
  },
  async run({ options: { decrypt = false, thorough, limit = 20, ...given }, common, open }): Promise<void> {
    const { engine } = await open();
    const filter = filterFromText(engine, given);
    const matches = await findMatches(engine, { order: "newest", limit, ...filter }, thorough ? Infinity : MAX_SCANS);
    if (common.json) await printJson(engine, matches, decrypt);
    else {
      const rows = (await summariesOf(engine, matches, decrypt)).map(rowOf);
      const sealed = searchesPayloads(filter) ? " Encrypted payloads are never searched." : "";
      const hint = filter.payload === undefined ? "" : TEXT_SEARCH_HINT;
      const none = `${matches.stopped_at ? "No job so far" : "No job"} matches.${hint}${sealed}`;
      const more = matches.ids.length === limit ? `\nFor the next page, add --after ${matches.ids.at(-1)}` : "";
      await print(table(rows, none) + more);
    }
    if (matches.ids.length === 0) await warnOfHiddenKeys(engine, filter);
    const { stopped_at } = matches;
    if (!stopped_at) return;
    const message = `Not every job was searched. To go on, add --after ${stopped_at}, or --thorough.`;
    note(common.json ? JSON.stringify({ warning: { message, stopped_at } }) : message);
  },
});

/** One list, written a few jobs at a time. */
async function printJson(engine: Engine, matches: Matches, decrypt: boolean): Promise<void> {
  let opening = "[";
  for await (const part of readMatches(engine, matches, decrypt)) {
    if (part.length === 0) continue;
    await print(opening + part.map((job) => printable(JSON.stringify(jobJson(engine, job)))), "");
    opening = ",";
  }
  await print(opening === "[" ? "[]" : "]");
}

async function summariesOf(engine: Engine, matches: Matches, decrypt: boolean): Promise<JobSummary[]> {
  const summaries = await summarize(engine.store, matches.ids);
  if (!decrypt) return summaries;
  const errors = new Map<string, string>();
  const ids = summaries.filter(({ error }) => error).map(({ id }) => Number(id));
  for await (const part of readMatches(engine, { ids }, true)) {
    for (const { id, errors: all } of part) {
      const latest = all.at(-1);
      if (latest) errors.set(id, brief(`${latest.name}: ${latest.message}`, 200));
    }
  }
  return summaries.map((job) => ({ ...job, error: errors.get(job.id) ?? null }));
}

function rowOf(
  { id, queue, task, state, attempt, enqueued_at, error }: JobSummary,
): Parameters<typeof table>[0][number] {
  return {
    id,
    queue: brief(queue, 30),
    task: task && brief(task, 30),
    state,
    attempt,
    enqueued: new Date(enqueued_at),
    "latest error": error && brief(error, 60),
  };
}
