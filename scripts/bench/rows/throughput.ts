// dueq beside the peers, in jobs a second.
import type { Runtime } from "../harness/runtimes.ts";
import { bulk, drain, dueq, PLAIN_JOBS, rate, shortDrain } from "./cases.ts";
import { bareSql, DEFAULTS, DRAIN, MANY_CALLERS } from "./peers.ts";
import type { Case, Entrant, Plan, Row } from "./row.ts";

const SLOW_PEER_JOBS = 6000;

export function drainDeleted(plan: Plan): Row {
  const jobs = plan.scaled(PLAIN_JOBS);
  const ours = drain(dueq(plan, "dueq", { task: { keep: "0s" } }), jobs);
  const graphile = drain(DRAIN.graphile, jobs);
  const bullmq = shortDrain(DRAIN.bullmq_deleting, plan.scaled(SLOW_PEER_JOBS));
  const limit = drain(bareSql("deleted"), jobs);
  return {
    name: "drain-deleted",
    title: "Drain 100,000 no-op jobs, deleting each as it finishes",
    cases: [ours, graphile, bullmq, limit],
    targets: [rate(ours, [graphile], 1.6), rate(ours, [limit])],
  };
}

export function drainKept(plan: Plan): Row {
  const jobs = plan.scaled(PLAIN_JOBS);
  const few = plan.scaled(SLOW_PEER_JOBS);
  const ours = drain(dueq(plan), jobs);
  const boss = drain(DRAIN.pg_boss, jobs);
  const defaults = [
    shortDrain({ ...DEFAULTS.graphile, label: "graphile-worker, defaults (deletes)" }, few),
    shortDrain(DEFAULTS.bullmq, few),
    // It takes 50 jobs at once and then every two seconds, so a short run flatters it.
    shortDrain(DEFAULTS.pg_boss, plan.scaled(150)),
  ];
  const limit = drain(bareSql("kept"), jobs);
  return {
    name: "drain-kept",
    title: "Drain 100,000 no-op jobs, keeping their history",
    cases: [ours, boss, shortDrain(DRAIN.bullmq, few), ...defaults, limit],
    targets: [rate(ours, [boss], 1.4), rate(ours, defaults, 10), rate(ours, [limit])],
  };
}

export function runtimes(plan: Plan): Row {
  const on = (runtime: Runtime): Case =>
    drain(dueq({ ...plan, runtime }, `dueq on ${runtime}`), plan.scaled(PLAIN_JOBS));
  const [bun, deno, node] = [on("bun"), on("deno"), on("node")];
  return {
    name: "runtimes",
    title: "Drain 100,000 no-op jobs on each runtime",
    cases: [bun, deno, node],
    targets: [rate(deno, [bun], 0.8), rate(node, [bun])],
  };
}

export function enqueueOne(plan: Plan): Row {
  const ours = calling(plan, dueq(plan), 1);
  const peers = Object.values(DEFAULTS).map((peer) => calling(plan, peer, 1));
  const limit = calling(plan, bareSql("kept"), 1);
  return {
    name: "enqueue-one",
    title: "Enqueue from one caller, for 1.5 s",
    cases: [ours, ...peers, limit],
    targets: [rate(ours, peers, 1.2), rate(ours, [limit])],
  };
}

export function enqueueConcurrent(plan: Plan): Row {
  const ours = calling(plan, dueq(plan), 100);
  const peers = [...MANY_CALLERS, ...Object.values(DEFAULTS)].map((peer) => calling(plan, peer, 100));
  return {
    name: "enqueue-concurrent",
    title: "Enqueue from 100 concurrent callers, for 1.5 s",
    cases: [ours, ...peers],
    targets: [rate(ours, peers, 20)],
  };
}

export function enqueueMany(plan: Plan): Row {
  const ours = bulk(plan, dueq(plan));
  const peers = Object.values(DEFAULTS).map((peer) => bulk(plan, peer));
  const limit = bulk(plan, bareSql("kept"));
  return {
    name: "enqueue-many",
    title: "Enqueue 100,000 jobs in calls of 1,000",
    cases: [ours, ...peers, limit],
    targets: [rate(ours, peers, 1.3), rate(ours, [limit])],
  };
}

function calling(plan: Plan, entrant: Entrant, callers: number): Case {
  return { ...entrant, probe: { name: "enqueue", callers, duration_ms: plan.scaled(1500) } };
}
