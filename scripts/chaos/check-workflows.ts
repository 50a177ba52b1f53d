// The guarantees of steps and of sent values.
import type { Evidence } from "./evidence.ts";
import type { Run } from "./ledger.ts";
import { tally } from "./tally.ts";

/** A row of the table `entries`. */
export interface StepEntry {
  job_id: string;
  position: number;
  content: string;
}

/**
 * The runs whose outcome the database holds for good. A step's result is its run's id, and so is a failed step's message.
 * A failure counts once the handler has gone on past it: until then, a retry is meant to run the step again.
 */
export function storedSteps(rows: StepEntry[]): string[] {
  const entries = rows.map(({ content, ...row }) => ({ ...row, ...JSON.parse(content) }));
  const passed = new Set(entries.filter((each) => "confirm" in each).map((each) => `${each.job_id} ${each.confirm}`));
  return entries.filter((each) => "step" in each).flatMap(({ job_id, position, value, error }) => {
    if (!error) return value;
    return passed.has(`${job_id} ${position}`) ? error.message : [];
  });
}

/**
 * No step runs after the run that was stored for it, except in an earlier attempt: a process that lost the job while it
 * was paused may wake and begin the step. `final` are the runs that jobs' results were made from.
 */
export function repeatedSteps({ runs, stored_steps }: Evidence, final: Run[]): string[] {
  const stored = new Set(stored_steps);
  const isStep = ({ task }: Run): boolean => task === "step" || task === "receipt";
  const firstStored = new Map<string, Run>();
  const wrong = final.filter((run) => isStep(run) && !stored.has(run.id)).map(({ work }) => `${work} was never stored`);
  for (const run of [...runs.values()].filter(isStep)) {
    const earlier = firstStored.get(run.work);
    if (earlier && (run.attempt >= earlier.attempt || stored.has(run.id))) {
      wrong.push(`${run.work} was stored from run ${earlier.id}, and ran again as ${run.id}`);
    } else if (stored.has(run.id)) firstStored.set(run.work, run);
  }
  return wrong;
}

/** A value, a failure or the winner of a race that differs between two runs of a handler. */
export function changedReplays({ sightings }: Evidence): string[] {
  const first = new Map<string, string>();
  return sightings.flatMap(({ place, value }) => {
    if (!first.has(place)) first.set(place, value);
    return first.get(place) === value ? [] : `${place} was ${first.get(place)}, and then ${value}`;
  });
}

/** An acknowledged value is received once, and in the order sent. One whose send failed is received at most once. */
export function wrongReceipts({ sent }: Evidence, final: Run[]): string[] {
  const received = final.filter(({ task }) => task === "receipt").map(({ key }) => key);
  const counts = tally(received);
  const miscounted = [...new Set([...sent, ...received])].filter((value) => counts.get(value) !== 1);
  const acknowledged = new Set(sent);
  const latest = new Map<string, string>();
  // A value is its workflow's name, a colon and one digit.
  const overtaken = received.filter((value) => acknowledged.has(value)).flatMap((value) => {
    const [workflow] = value.split(":");
    const before = latest.get(workflow!) ?? "";
    latest.set(workflow!, value);
    return value < before ? `${value} was received after ${before}` : [];
  });
  return [...miscounted.map((value) => `${value} was received ${counts.get(value) ?? 0} times`), ...overtaken];
}
