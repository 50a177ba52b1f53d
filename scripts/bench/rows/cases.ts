// The pieces that rows are made from.
import type { Params as Drain } from "../probes/drain.ts";
import type { Probe } from "../request.ts";
import type { Settings } from "../queues/dueq.ts";
import { formatNumber } from "../report/format.ts";
import type { Case, Entrant, Plan, Target } from "./row.ts";

export const CONCURRENCY = 50;
/** The size of the plain drain, which dueq's other drains are compared with. */
export const PLAIN_JOBS = 100_000;
export const RATE = "jobs_per_s";

export function dueq({ runtime }: Plan, label = "dueq", settings: Partial<Settings> = {}): Entrant {
  return { label, runtime, contender: { system: "dueq", concurrency: CONCURRENCY, ...settings } };
}

export function waiting(jobs: number): Probe {
  return { name: "enqueue-many", jobs, batch: 10_000 };
}

export function drain(entrant: Entrant, jobs: number, params: Partial<Drain> = {}): Case {
  return { ...entrant, seed: [waiting(jobs)], probe: { name: "drain", jobs, ...params } };
}

/** For a peer that would take minutes over the full count. */
export function shortDrain(entrant: Entrant, jobs: number): Case {
  return { ...drain(entrant, jobs), note: `only ${formatNumber(jobs)} jobs` };
}

export function plainDrain(plan: Plan): Case {
  return drain(dueq(plan, "plain"), plan.scaled(PLAIN_JOBS));
}

/** Of call sizes from 250 to 50,000, none did measurably better for the peers than 1,000. */
export function bulk(plan: Plan, entrant: Entrant): Case {
  return { ...entrant, probe: { name: "enqueue-many", jobs: plan.scaled(PLAIN_JOBS), batch: 1000 } };
}

/** `of` must reach this multiple of the fastest of `others`. Without one, the ratio is only reported. */
export function rate(of: Case, others: Case[], at_least?: number): Target {
  return { of, figure: RATE, against: others, at_least };
}
