// Which jobs a command is about: those named by id, or those that match a filter.
import { describeReplay, retryMatches, retryOne } from "../http/retry.ts";
import { cancelJobs } from "../jobs/admin.ts";
import type { Core } from "../jobs/core.ts";
import { filterFromText, type JobFilter } from "../jobs/filter.ts";
import { JobHandle } from "../jobs/handle.ts";
import { searchJobs } from "../jobs/listing.ts";
import { CHANGEABLE, type State, STATES } from "../store/rows.ts";
import { oneOf } from "../base/rules.ts";
import { describeValue, suggest } from "../base/text.ts";
import { type Command, command, EXIT } from "./command.ts";
import { confirm, YES_FLAG } from "./confirm.ts";
import { dashed, toggle, usageError, word } from "./flags.ts";
import { counted, printable } from "./text.ts";

/** A question says "more than" past this many. */
const MAX_COUNTED_JOBS = 1000;

export const FILTER_FLAGS = {
  queue: word("NAME", "Only jobs of this queue"),
  task: word("NAME", "Only jobs of this task"),
  state: word<State>("STATE", `One of ${STATES.join(", ")}`),
  key: word("KEY", "Only jobs with this key"),
  unique_key: word("KEY", "Only jobs that were enqueued with this unique key"),
  error: word("TEXT", "Only jobs whose latest error, its cause or its code holds this text"),
  group: word("ID", 'Only jobs of this group of "dueq failures"'),
  since: word("WHEN", "Only jobs that last changed state since then: a duration back from now, or an ISO 8601 instant"),
  until: word("WHEN", "Only jobs that last changed state before then"),
  worker: word("ID", "Only jobs whose latest attempt this worker made"),
  payload: word("JSON", 'Only jobs whose payload contains this, such as {"order":4711}. No encrypted job matches'),
  payload_text: word("TEXT", "Only jobs with this text anywhere in their payload. No encrypted job matches"),
  messages: toggle("Only plain messages"),
  parent_id: word("ID", "Only the children of this job"),
};

export interface Change {
  about: string;
  verb: "retry" | "cancel";
  past: string;
  /** The states that it takes when none is named. Default: all that it applies to. */
  usual?: State[];
}

interface Outcome {
  /** The jobs that were changed. */
  count: number;
  /** Those of them that were suspended, which a retry only replays. */
  replayed: number;
  /** The jobs that were named by id and left as they were. The state is null for one that does not exist. */
  unchanged: { id: string; state: State | null }[];
}

export function changeCommand(change: Change): Command {
  const { about, verb, past } = change;
  const states = CHANGEABLE[verb];
  const usual = change.usual ?? states;
  const state = word<State>("STATE", `One of ${states.join(", ")}. Default: ${usual.join(", ")}`);
  return command({
    about,
    operands: "[ID...]",
    flags: { ...FILTER_FLAGS, state, all: toggle("In every queue and task"), yes: YES_FLAG },
    async run({ options: { all, yes, ...given }, operands, open, answer }): Promise<number> {
      const ids = operands.map(bareId);
      // An empty list of ids from a shell must not mean every job.
      if ((ids.length > 0) === (all || Object.keys(given).length > 0)) {
        throw usageError(`Say which jobs to ${verb}: either their ids, or a filter such as --task, or --all.`);
      }
      if (given.state) oneOf(...states)(given.state, "state");
      const { engine } = await open();
      const filter = filterFromText(engine, given);
      if (ids.length === 0 && !yes) await confirmBulk(engine, change, filter, given);
      const { count, replayed, unchanged } = ids.length > 0
        ? await changeEach(engine, verb, [...new Set(ids)])
        : await changeMatches(engine, verb, filter);
      const reasons = unchanged.map(({ id, state }) =>
        printable(state ? `Job ${id} is ${state}, so it was not ${past}.` : `There is no job ${describeValue(id)}.`)
      );
      const tasks = engine.registry.all().map(({ task }) => task);
      if (count === 0 && filter.task && !tasks.includes(filter.task)) {
        engine.logger.warn(
          `No such job of a task ${describeValue(filter.task)} was found.${suggest(filter.task, tasks)}`,
        );
      }
      if (count === 0) await warnOfHiddenKeys(engine, filter);
      const summary = [
        (count > replayed || count === 0) && `${counted(count - replayed, "job")} ${past}.`,
        replayed > 0 && describeReplay(replayed),
      ];
      const json = { [past]: count, replayed: replayed || undefined, unchanged };
      await answer(json, [...reasons, ...summary].filter(Boolean).join("\n"));
      return unchanged.length > 0 ? EXIT.failed : EXIT.ok;
    },
  });
}

/** For a filter that found nothing. The keys of sealed jobs are stored hidden, so it may have missed them. */
export async function warnOfHiddenKeys({ keyring, logger }: Core, { key, unique_key }: JobFilter): Promise<void> {
  if (key === undefined && unique_key === undefined) return;
  // A role that only reads jobs may not read the secrets.
  const [missing] = await keyring.blindSpots().catch(() => []);
  if (missing) logger.warn(`Jobs sealed by the key ${missing} were not searched. To find them, add it to DUEQ_KEYS.`);
}

/** The dashboard writes an id as "#10". */
export function bareId(id: string): string {
  return id.replace(/^#/, "");
}

async function changeEach(core: Core, verb: Change["verb"], ids: string[]): Promise<Outcome> {
  const outcome: Outcome = { count: 0, replayed: 0, unchanged: [] };
  for (const id of ids) {
    const job = new JobHandle(core, id, false);
    const retry = verb === "retry" ? await retryOne(core, id) : undefined;
    const changed = retry ? retry.retried > 0 : await job.cancel();
    outcome.replayed += retry?.replayed ?? 0;
    if (changed) outcome.count++;
    else outcome.unchanged.push({ id, state: (await job.info())?.state ?? null });
  }
  return outcome;
}

async function changeMatches(core: Core, verb: Change["verb"], filter: JobFilter): Promise<Outcome> {
  if (verb === "cancel") return { count: await cancelJobs(core, filter), replayed: 0, unchanged: [] };
  const { retried, replayed } = await retryMatches(core, filter);
  return { count: retried, replayed, unchanged: [] };
}

/** `flags` are the filter as it was typed. */
async function confirmBulk(
  core: Core,
  { verb, usual = CHANGEABLE[verb] }: Change,
  filter: JobFilter,
  flags: object,
): Promise<void> {
  const states = filter.state ? [filter.state] : usual;
  let count = 0;
  for (const state of states) {
    count += (await searchJobs(core, { ...filter, state }, MAX_COUNTED_JOBS + 1, true)).jobs.length;
  }
  const amount = count > MAX_COUNTED_JOBS ? `more than ${counted(MAX_COUNTED_JOBS, "job")}` : counted(count, "job");
  const terms = Object.entries<unknown>({ ...flags, state: states.join(",") }).map(([name, is]) =>
    is === true ? dashed(name) : `${dashed(name)} ${is}`
  );
  await confirm(`${verb} ${amount} (${terms.join(" ")})`);
}
