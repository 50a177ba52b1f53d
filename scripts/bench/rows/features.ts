// What flow control, durable steps and sealing cost.
import { bulk, drain, dueq, PLAIN_JOBS, plainDrain, rate, waiting } from "./cases.ts";
import { DRAIN, keyedPeers } from "./peers.ts";
import type { Case, Entrant, Plan, Row } from "./row.ts";

export function batches(plan: Plan): Row {
  const jobs = plan.scaled(PLAIN_JOBS);
  const inBatches = (batch: number): Case => drain(dueq(plan, `dueq, batches of ${batch}`, { batch }), jobs);
  const [small, large] = [inBatches(100), inBatches(1000)];
  // Its tuned worker is a batch handler.
  const boss = drain(DRAIN.pg_boss, jobs);
  return {
    name: "batches",
    title: "Drain 100,000 no-op jobs through a batch handler, keeping their history",
    cases: [small, large, boss],
    targets: [rate(small, [boss], 1.5), rate(large, [boss], 1.5)],
  };
}

export function queueLimit(plan: Plan): Row {
  const settings = { concurrency: 10, task: { concurrency: 1 }, keys: 1000, queue: { concurrency: 20 } };
  const cases = [50, 200].map((handler_ms): Case => {
    const jobs = plan.scaled(2000);
    const probe = { name: "occupancy", workers: 4, jobs, handler_ms } as const;
    return { ...dueq(plan, `${handler_ms} ms handlers`, settings), seed: [waiting(jobs)], probe };
  });
  return {
    name: "queue-limit",
    title: "Four workers on a queue at concurrency 20, over 1,000 keys at concurrency 1",
    cases,
    targets: cases.flatMap((of) => [
      { of, figure: "mean_running", at_least: 18 },
      { of, figure: "peak_running", at_most: 20 },
    ]),
  };
}

export function expired(plan: Plan): Row {
  const jobs = plan.scaled(1_000_000);
  const behind = (entrant: Entrant): Case => ({
    ...entrant,
    seed: [{ name: "background", kind: "expired", jobs }],
    probe: { name: "expiry", expired: jobs },
  });
  const cases = [dueq(plan, "plain task"), dueq(plan, "limited task", { task: { concurrency: 10 } })].map(behind);
  return {
    name: "expired",
    title: "Enqueue to handler start, behind 1,000,000 expired jobs of the same task",
    cases,
    targets: cases.flatMap((of) => ["median_ms", "worst_ms", "cleared_ms"].map((figure) => ({ of, figure }))),
    runs: 1,
  };
}

export function fair(plan: Plan): Row {
  const backlog = plan.scaled(PLAIN_JOBS);
  const ours: Case = {
    ...dueq(plan, "dueq", { task: { fair: true }, keys: 1 }),
    seed: [waiting(backlog)],
    // Handlers take a little time, so that the backlog is still nearly whole at the last sample.
    probe: { name: "overtake", backlog, handler_ms: 10, options: { key: "newcomer" } },
  };
  return {
    name: "fair",
    title: "Enqueue to handler start for a tenant, while another has 100,000 jobs of 10 ms waiting",
    cases: [ours],
    targets: [{ of: ours, figure: "worst_ms", at_most: 200 }],
  };
}

export function blockedKey(plan: Plan): Row {
  const jobs = plan.scaled(PLAIN_JOBS);
  const plain = plainDrain(plan);
  const blocked: Case = {
    ...drain(dueq(plan, "behind a blocked key", { flow_control: true }), jobs),
    seed: [{ name: "background", kind: "blocked", jobs }, waiting(jobs)],
  };
  return {
    name: "blocked-key",
    title: "Drain 100,000 jobs while 100,000 older ones are blocked behind one key",
    cases: [plain, blocked],
    targets: [rate(blocked, [plain], 0.8)],
  };
}

export function manyKeys(plan: Plan): Row {
  const keys = 1000;
  const keyed = (entrant: Entrant): Case => drain(entrant, plan.scaled(50_000), { exclusive_keys: keys });
  const ours = keyed(dueq(plan, "dueq", { task: { concurrency: 1 }, keys }));
  const peers = keyedPeers(keys).map(keyed);
  return {
    name: "many-keys",
    title: "Drain 50,000 jobs over 1,000 keys, one at a time for each key",
    cases: [ours, ...peers],
    targets: [rate(ours, peers, 1)],
  };
}

export function unusedFlowControl(plan: Plan): Row {
  const plain = plainDrain(plan);
  const beside = drain(dueq(plan, "beside flow control", { flow_control: true }), plan.scaled(PLAIN_JOBS));
  return {
    name: "unused-flow-control",
    title: "Drain 100,000 plain jobs in a process that also defines flow-controlled tasks",
    cases: [plain, beside],
    targets: [rate(beside, [plain], 0.95)],
  };
}

export function fanOut(plan: Plan): Row {
  const joining = (children: number): Case => ({
    ...dueq(plan, `${children} children`, { concurrency: 1 }),
    probe: { name: "fan-out", children: plan.scaled(children) },
  });
  const [small, medium, large] = [joining(250), joining(500), joining(1000)];
  return {
    name: "fan-out",
    title: "A parent calls and joins its children at concurrency 1",
    cases: [small, medium, large],
    // Linear growth would be 4 and quadratic 16.
    targets: [{ of: large, figure: "elapsed_ms", against: [small], at_most: 5 }],
  };
}

export function encryption(plan: Plan): Row {
  const sealed = { task: { seal: "encrypt" } } as const;
  const jobs = plan.scaled(PLAIN_JOBS);
  const drainPlain = drain(dueq(plan, "drain, plain"), jobs);
  const drainSealed = drain(dueq(plan, "drain, encrypted", sealed), jobs);
  const enqueuePlain = bulk(plan, dueq(plan, "enqueue, plain"));
  const enqueueSealed = bulk(plan, dueq(plan, "enqueue, encrypted", sealed));
  return {
    name: "encryption",
    title: "Drain and enqueue 100,000 encrypted jobs",
    cases: [drainPlain, drainSealed, enqueuePlain, enqueueSealed],
    targets: [rate(drainSealed, [drainPlain], 0.65), rate(enqueueSealed, [enqueuePlain], 0.65)],
  };
}
