// What the buttons do. The outcome travels in the address of the next page as a word and a count, never as text.
import { cancelJobs, pauseQueue, retryJobs } from "../../jobs/admin.ts";
import { JobHandle } from "../../jobs/handle.ts";
import type { Engine } from "../../runtime/engine.ts";
import { runSchedule } from "../../store/queries/schedules.ts";
import { oneOf, text } from "../../base/rules.ts";
import { describeValue } from "../../base/text.ts";
import { Problem } from "../problem.ts";
import { jobs, link, type Query } from "./parts.ts";

const ACTIONS = ["retry", "cancel", "retry-all", "cancel-all", "pause", "resume", "run"] as const;

/** Gives the address of the page to show next. */
export async function perform(engine: Engine, form: Query, back: Query): Promise<string> {
  const action = oneOf(...ACTIONS)(form.action, "action");
  if (action === "pause" || action === "resume") {
    await pauseQueue(engine, form.queue!, action === "pause");
    return link({ ...back, done: action });
  }
  if (action === "run") {
    const id = await runSchedule(engine.store, text(form.name, "name"));
    if (id === null) throw new Problem(404, "not_found", `There is no schedule ${describeValue(form.name)}.`);
    engine.signals.emit("gap", "");
    return link({ view: "job", id, done: action });
  }
  if (action === "retry" || action === "cancel") {
    const changed = await new JobHandle(engine, text(form.id, "id"), false)[action]();
    return link({ ...back, done: action, count: `${+changed}` });
  }
  const filter = Object.fromEntries(new URLSearchParams(text(form.filter, "filter")));
  const [done, change] = action === "retry-all" ? ["retry", retryJobs] : ["cancel", cancelJobs];
  return link({ ...back, done, count: `${await change(engine, filter)}` });
}

export function noticeOf({ done, count }: Query): string | undefined {
  if (done === "pause") return "The queue is paused. Running jobs finish, and no new ones start.";
  if (done === "resume") return "The queue is resumed.";
  if (done === "run") return "The schedule's job is enqueued.";
  if (done !== "retry" && done !== "cancel") return;
  if (!(Number(count) > 0)) return "Nothing was changed, because the jobs had already moved on.";
  return `${done === "retry" ? "Retried" : "Cancelled"} ${jobs(Number(count))}.`;
}
