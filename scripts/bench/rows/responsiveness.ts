// How soon work starts, and whether slow work gets every free slot.
import type { Params as IdleWorkers } from "../probes/idle-workers.ts";
import type { Params as Latency } from "../probes/latency.ts";
import { drain, dueq, RATE, waiting } from "./cases.ts";
import { coldPeers, DEFAULTS, NOTIFIED_BOSS } from "./peers.ts";
import type { Case, Entrant, Plan, Row } from "./row.ts";

export function latency(plan: Plan): Row {
  const [ours, ...peers] = timedStarts(plan, "another process");
  return {
    name: "latency",
    title: "Enqueue to handler start on an idle worker in another process, one job after another for 6 s",
    cases: [ours!, ...peers],
    targets: ["median_ms", "p99_ms"].map((figure) => ({ of: ours!, figure, against: peers, at_most: 1 })),
  };
}

export function localLatency(plan: Plan): Row {
  const [ours, ...peers] = timedStarts(plan, "the same client");
  return {
    name: "local-latency",
    title: "Enqueue to handler start on an idle worker in the caller's process, one job after another for 6 s",
    cases: [ours!, ...peers],
    targets: [
      { of: ours!, figure: "median_ms", against: peers, at_most: 0.65 },
      { of: ours!, figure: "p99_ms", against: peers },
    ],
  };
}

/** dueq first. At its defaults pg-boss polls every two seconds, and so is left out. */
function timedStarts(plan: Plan, worker: Latency["worker"]): Case[] {
  return [dueq(plan), DEFAULTS.graphile, DEFAULTS.bullmq, NOTIFIED_BOSS].map((entrant) => ({
    ...entrant,
    probe: { name: "latency", duration_ms: plan.scaled(6000), worker },
  }));
}

export function idleWorkers(plan: Plan): Row {
  const stream = (label: string, workers: number, trouble?: IdleWorkers["trouble"]): Case => ({
    ...dueq(plan, label, { concurrency: 10 }),
    probe: { name: "idle-workers", workers, jobs_per_s: 50, duration_ms: plan.scaled(4000), trouble },
  });
  const [one, many] = [stream("one worker", 1), stream("16 workers", 16)];
  const troubled = [stream("16, one of them full", 16, "full"), stream("16, one just killed", 16, "killed")];
  return {
    name: "idle-workers",
    title: "50 jobs a second, at random times, for 16 idle workers",
    cases: [one, many, ...troubled],
    targets: [
      { of: many, figure: "round_trips_per_job", at_most: 4 },
      { of: many, figure: "median_ms", against: [one], at_most: 1.5 },
      ...troubled.map((of) => ({ of, figure: "worst_ms", at_most: 250 })),
    ],
  };
}

export function urgent(plan: Plan): Row {
  const backlog = plan.scaled(300_000);
  const ours: Case = {
    ...dueq(plan),
    seed: [waiting(backlog)],
    probe: { name: "overtake", backlog, options: { priority: 1 } },
  };
  return {
    name: "urgent",
    title: "Enqueue to handler start for urgent jobs during a full-speed drain",
    cases: [ours],
    targets: [{ of: ours, figure: "worst_ms", at_most: 100 }],
  };
}

export function slowHandlers(plan: Plan): Row {
  const [concurrency, handler_ms] = [200, 50];
  const ours = drain(dueq(plan, "dueq", { concurrency }), plan.scaled(20_000), { handler_ms });
  const ideal = { label: "the ideal rate", value: (concurrency * 1000) / handler_ms };
  return {
    name: "slow-handlers",
    title: "Drain 20,000 jobs of 50 ms at concurrency 200",
    cases: [ours],
    targets: [{ of: ours, figure: RATE, against: ideal, at_least: 0.95 }],
  };
}

export function hoarding(plan: Plan): Row {
  const burst = plan.scaled(20_000);
  const ours: Case = {
    ...dueq(plan, "dueq", { concurrency: 10 }),
    seed: [waiting(burst)],
    probe: { name: "hoarding", workers: 4, burst, slow_jobs: 40, handler_ms: 1000 },
    note: "four clients in one process",
  };
  return {
    name: "hoarding",
    title: "40 one-second jobs on four workers at concurrency 10, just after a burst of no-op jobs",
    cases: [ours],
    targets: [{ of: ours, figure: "elapsed_ms", at_most: 1500 }],
  };
}

export function coldStart(plan: Plan): Row {
  const cold = (entrant: Entrant): Case => ({ ...entrant, seed: [waiting(1)], probe: { name: "cold-start" } });
  const ours = cold(dueq(plan));
  const peers = coldPeers(plan.runtime).map(cold);
  return {
    name: "cold-start",
    title: "Start a process, run one job and exit, all on the same runtime",
    cases: [ours, ...peers],
    targets: [{ of: ours, figure: "process_ms", against: peers, at_most: 1 }],
    // A run is short, and varies more than others.
    runs: 15,
  };
}
