// Which jobs a command is about: those named by id, or those that match a filter.
import type { Dueq } from "../client.ts";
import { type JobFilter, searchJobs } from "../jobs/admin.ts";
import type { Core } from "../jobs/core.ts";
import { CHANGEABLE, type State, STATES } from "../store/rows.ts";
import { oneOf } from "../base/rules.ts";
import { describeValue, suggest } from "../base/text.ts";
import { type Command, command, EXIT } from "./command.ts";
import { confirm, YES_FLAG } from "./confirm.ts";
import { dashed, toggle, usageError, word } from "./flags.ts";
import { counted, printable } from "./text.ts";

/** A question says "more than" past this many. */
const COUNTED = 1000;

export const FILTER_FLAGS = {
  queue: word("NAME", "Only jobs of this queue"),
  task: word("NAME", "Only jobs of this task"),
  state: word<State>("STATE", `One of ${STATES.join(", ")}`),
  key: word("KEY", "Only jobs with this key"),
  error: word("TEXT", "Only jobs whose latest error holds this text"),
  parent_id: word("ID", "Only the children of this job"),
};

export interface Change {
  about: string;
  verb: "retry" | "cancel";
  past: string;
  /** The states that it takes when none is named. Default: all that it applies to. */
  usual?: State[];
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
    async run({ options: { all, yes, ...filter }, operands, open, answer }): Promise<number> {
      const ids = operands.map(bareId);
      // An empty list of ids from a shell must not mean every job.
      if ((ids.length > 0) === (all || Object.keys(filter).length > 0)) {
        throw usageError(`Say which jobs to ${verb}: either their ids, or a filter such as --task, or --all.`);
      }
      if (filter.state) oneOf(...states)(filter.state, "state");
      const { dueq, engine } = await open();
      if (ids.length === 0 && !yes) await confirmBulk(engine, change, filter);
      const unchanged = await changeEach(dueq, verb, [...new Set(ids)]);
      const count = ids.length > 0 ? new Set(ids).size - unchanged.length : await dueq[verb](filter);
      const reasons = unchanged.map(({ id, state }) =>
        printable(state ? `Job ${id} is ${state}, so it was not ${past}.` : `There is no job ${describeValue(id)}.`)
      );
      const tasks = engine.registry.all().map(({ task }) => task);
      if (count === 0 && filter.task && !tasks.includes(filter.task)) {
        engine.logger.warn(
          `No such job of a task ${describeValue(filter.task)} was found.${suggest(filter.task, tasks)}`,
        );
      }
      await answer({ [past]: count, unchanged }, [...reasons, `${counted(count, "job")} ${past}.`].join("\n"));
      return unchanged.length > 0 ? EXIT.failed : EXIT.ok;
    },
  });
}

/** The dashboard writes an id as "#10". */
export function bareId(id: string): string {
  return id.replace(/^#/, "");
}

/** Gives the jobs that it could not change. */
async function changeEach(
  dueq: Dueq,
  verb: Change["verb"],
  ids: string[],
): Promise<{ id: string; state: State | null }[]> {
  const unchanged = [];
  for (const job of ids.map((id) => dueq.job(id))) {
    if (!await job[verb]()) unchanged.push({ id: job.id, state: (await job.info())?.state ?? null });
  }
  return unchanged;
}

async function confirmBulk(core: Core, { verb, usual = CHANGEABLE[verb] }: Change, filter: JobFilter): Promise<void> {
  const states = filter.state ? [filter.state] : usual;
  let count = 0;
  for (const state of states) count += (await searchJobs(core, { ...filter, state }, COUNTED + 1, true)).jobs.length;
  const amount = count > COUNTED ? `more than ${counted(COUNTED, "job")}` : counted(count, "job");
  const terms = Object.entries({ ...filter, state: states.join(",") }).map(([name, is]) => `${dashed(name)} ${is}`);
  await confirm(`${verb} ${amount} (${terms.join(" ")})`);
}
