// Whether dueq keeps its speed when the table is large, crowded or cannot be vacuumed.
import type { Params as Background } from "../probes/background.ts";
import { drain, dueq, PLAIN_JOBS, plainDrain, rate } from "./cases.ts";
import type { Case, Plan, Row } from "./row.ts";

/** "Flat" and "stopped growing": the last third's peak over the middle third's. */
const MOST_GROWTH = 1.1;
const KEYED = { task: { concurrency: 1 }, keys: 1000 };

export function behind(plan: Plan): Row {
  const plain = plainDrain(plan);
  const kinds: Background["kind"][] = ["future", "finished", "unknown"];
  const cases = kinds.map((kind): Case => ({
    ...plain,
    label: `behind ${kind} jobs`,
    seed: [{ name: "background", kind, jobs: plan.scaled(1_000_000) }, ...plain.seed!],
  }));
  return {
    name: "behind",
    title: "Drain 100,000 jobs behind 1,000,000 future, finished or unknown-task jobs",
    cases: [plain, ...cases],
    targets: cases.map((each) => rate(each, [plain], 0.85)),
  };
}

export function snapshot(plan: Plan): Row {
  const plain = plainDrain(plan);
  const held = drain(dueq(plan, "old snapshot"), plan.scaled(300_000), { old_snapshot: true });
  return {
    name: "snapshot",
    title: "Drain 300,000 jobs while an old snapshot stays open",
    cases: [plain, held],
    targets: [rate(held, [plain], 0.7)],
  };
}

export function longSnapshot(plan: Plan): Row {
  const jobs_per_s = 2000;
  const probe = { name: "old-snapshot", jobs_per_s, duration_ms: plan.scaled(plan.minutes * 60_000) } as const;
  const entrants = [dueq(plan, "no limits"), dueq(plan, "1,000 keys at concurrency 1", KEYED)];
  const cases = entrants.map((entrant): Case => ({ ...entrant, probe, note: "one run" }));
  return {
    name: "long-snapshot",
    title: `2,000 jobs a second for ${plan.minutes} minutes under an old snapshot, both cases at once on one server`,
    cases,
    targets: cases.flatMap((of) => [
      // "No backlog": never more than arrives in one second.
      { of, figure: "peak_backlog", at_most: jobs_per_s },
      // The indexes gain a level as they grow, which each probe then reads.
      { of, figure: "buffer_growth", at_most: 1.25 },
    ]),
    together: true,
    optional: true,
  };
}

export function million(plan: Plan): Row {
  const plain = plainDrain(plan);
  const large = drain(dueq(plan, "a million"), plan.scaled(1_000_000), { memory: true });
  return {
    name: "million",
    title: "Drain 1,000,000 jobs",
    cases: [plain, large],
    targets: [
      rate(large, [plain], 0.85),
      { of: large, figure: "peak_mb", at_most: 200 },
      { of: large, figure: "memory_growth", at_most: MOST_GROWTH },
    ],
  };
}

export function manyQueues(plan: Plan): Row {
  const plain = plainDrain(plan);
  const crowded = (label: string, busy: number): Case =>
    drain(dueq(plan, label, { crowd: { queues: 100, tasks: 1000, busy } }), plan.scaled(PLAIN_JOBS));
  const drains = [crowded("jobs in one task", 1), crowded("jobs in every task", 1000)];
  const idle: Case = { ...crowded("idle", 1), seed: undefined, probe: { name: "idle", polls: plan.scaled(3) } };
  return {
    name: "many-queues",
    title: "Drain 100,000 jobs with 100 queues and 1,000 tasks defined",
    cases: [plain, ...drains, idle],
    targets: [
      ...drains.map((each) => rate(each, [plain], 0.7)),
      { of: idle, figure: "queries_per_poll", at_most: 1.5 },
    ],
  };
}

export function inspect(plan: Plan): Row {
  const ours: Case = {
    ...dueq(plan),
    seed: [{ name: "history", jobs: plan.scaled(5_000_000) }],
    probe: { name: "inspect" },
  };
  return {
    name: "inspect",
    title: "Stats and job lists over 5,000,000 jobs",
    cases: [ours],
    targets: [{ of: ours, figure: "slowest_ms", at_most: 300 }],
  };
}

export function listing(plan: Plan): Row {
  const jobs = plan.scaled(1000);
  const cases = (["dueq jobs", "dueq jobs --json", "GET /jobs", "dashboard"] as const).map((way): Case => ({
    ...dueq(plan, way),
    seed: [{ name: "large-jobs", jobs }],
    probe: { name: "listing", way, jobs, runtime: plan.runtime },
  }));
  return {
    name: "listing",
    title: "Peak memory while listing 1,000 jobs of 1 MiB",
    cases,
    targets: cases.map((each) => ({ of: each, figure: "peak_mb", at_most: 200 })),
    runs: 1,
  };
}

export function steady(plan: Plan): Row {
  // History has to expire within the run, or the table would grow by design.
  const ours: Case = {
    ...dueq(plan, "dueq", { task: { keep: "10s" } }),
    probe: { name: "steady", duration_ms: plan.scaled(plan.minutes * 60_000) },
    note: "one run",
  };
  return {
    name: "steady",
    title: `Enqueue and drain at full speed for ${plan.minutes} minutes, keeping history for 10 s`,
    cases: [ours],
    targets: [
      { of: ours, figure: "rate_held", at_least: 0.9 },
      { of: ours, figure: "table_growth", at_most: MOST_GROWTH },
      { of: ours, figure: "index_growth", at_most: MOST_GROWTH },
    ],
    runs: 1,
    optional: true,
  };
}
