// Jobs that throw, have unique keys, are large, have steps or write to the database.
import { bulk, CONCURRENCY, drain, dueq, plainDrain, RATE, rate } from "./cases.ts";
import { dbosWithSteps, failingGraphile, largeGraphile, mixedPeers, UNIQUE_GRAPHILE } from "./peers.ts";
import type { Case, Entrant, Plan, Row } from "./row.ts";

const QUIET = { client: { logger: false } } as const;

export function failures(plan: Plan): Row {
  const failing = (entrant: Entrant): Case => drain(entrant, plan.scaled(20_000), { failing: true });
  const pairs = [
    [dueq(plan, "dueq, to be retried", QUIET), failingGraphile("to be retried")],
    [
      dueq(plan, "dueq, last try", { ...QUIET, task: { max_retries: 0 } }),
      failingGraphile("last try", { max_attempts: 1 }),
    ],
  ].map((pair) => pair.map(failing));
  return {
    name: "failures",
    title: "Drain 20,000 jobs that each throw an error of their own, which is stored",
    cases: pairs.flat(),
    targets: pairs.map(([ours, peer]) => rate(ours!, [peer!], 1.2)),
  };
}

export function uniqueKeys(plan: Plan): Row {
  const [ours, peer] = [bulk(plan, dueq(plan, "dueq", { unique: true })), bulk(plan, UNIQUE_GRAPHILE)];
  return {
    name: "unique-keys",
    title: "Enqueue 100,000 jobs in calls of 1,000, each with a unique key",
    cases: [ours, peer],
    targets: [rate(ours, [peer], 1)],
  };
}

export function largePayloads(plan: Plan): Row {
  const sizes = [
    { kb: 4, jobs: 30_000, target: 1 },
    { kb: 32, jobs: 8000, target: 0.65 },
  ].map(({ kb, jobs, target }) => {
    const large = (entrant: Entrant): Case => ({
      ...drain(entrant, plan.scaled(jobs), { memory: true }),
      seed: [{ name: "enqueue-many", jobs: plan.scaled(jobs), batch: 100, bytes: kb * 1024 }],
    });
    return {
      ours: large(dueq(plan, `dueq, ${kb} KB`, { task: { keep: "0s" } })),
      peer: large(largeGraphile(`${kb} KB`)),
      target,
    };
  });
  return {
    name: "large-payloads",
    title: "Drain 30,000 jobs of 4 KB and 8,000 of 32 KB of random text, deleting each as it finishes",
    cases: sizes.flatMap(({ ours, peer }) => [ours, peer]),
    targets: sizes.flatMap(({ ours, peer, target }) => [
      rate(ours, [peer], target),
      { of: ours, figure: "peak_mb", at_most: 300 },
    ]),
  };
}

export function steps(plan: Plan): Row {
  const probe = { name: "steps", steps: 5 } as const;
  const ours: Case = {
    ...dueq(plan, "dueq", { steps: 5 }),
    probe: { ...probe, jobs: plan.scaled(10_000), callers: "queued" },
  };
  const peer: Case = {
    ...dbosWithSteps(5),
    probe: { ...probe, jobs: plan.scaled(1500), callers: CONCURRENCY },
    note: "only 1,500 jobs",
  };
  return {
    name: "steps",
    title: "Enqueue and run 10,000 jobs of five steps",
    cases: [ours, peer],
    targets: [rate(ours, [peer], 12)],
  };
}

export function longJob(plan: Plan): Row {
  const probe = { name: "steps", steps: 20, jobs: plan.scaled(60), callers: "one by one" } as const;
  const [ours, peer] = [
    { ...dueq(plan, "dueq", { steps: 20 }), probe },
    { ...dbosWithSteps(20), probe },
  ];
  return {
    name: "long-job",
    title: "One job of 20 steps on an idle worker, from the call to its result",
    cases: [ours, peer],
    targets: [{ of: ours, figure: "median_ms", against: [peer], at_most: 1 }],
  };
}

export function consume(plan: Plan): Row {
  const plain = plainDrain(plan);
  const ours: Case = {
    ...dueq(plan, "getMany and ack"),
    probe: { name: "consume", messages: plan.scaled(50_000), count: 500 },
  };
  return {
    name: "consume",
    title: "One consumer gets 50,000 messages, 500 at a time, and acknowledges each",
    cases: [plain, ours],
    targets: [rate(ours, [plain], 0.4)],
  };
}

export function transactional(plan: Plan): Row {
  const jobs = plan.scaled(8000);
  const ours: Case = { ...dueq(plan), probe: { name: "transactions", jobs } };
  const bare: Case = { ...dueq(plan, "bare loop"), probe: { name: "transactions", jobs, bare: true } };
  return {
    name: "transactional",
    title: "Drain 8,000 transactional jobs that each insert one row",
    cases: [ours, bare],
    targets: [rate(ours, [bare], 0.7)],
  };
}

export function producers(plan: Plan): Row {
  const producing = (label: string, clients: number, notify: boolean): Case => ({
    ...dueq(plan, label, { client: { notify } }),
    probe: { name: "producers", producers: 16, clients, duration_ms: plan.scaled(2000) },
  });
  const pairs = (
    [
      ["one client", 1],
      ["16 clients", 16],
    ] as const
  ).map(([label, clients]) => [producing(label, clients, true), producing(`${label}, notify: false`, clients, false)]);
  const lone: Case = {
    ...dueq(plan, "a lone job, in a transaction"),
    probe: {
      name: "latency",
      duration_ms: plan.scaled(3000),
      worker: "another process",
      in_transaction: true,
      gap_ms: 25,
    },
  };
  return {
    name: "producers",
    title: "16 producers that enqueue each job in a transaction of its own, for 2 s",
    cases: [...pairs.flat(), lone],
    targets: [...pairs.map(([ours, silent]) => rate(ours!, [silent!], 0.85)), { of: lone, figure: "median_ms" }],
  };
}

export function mixed(plan: Plan): Row {
  const [workers, handler_ms, keys] = [4, 50, 2000];
  const loaded = (entrant: Entrant): Case => {
    // A process can have only one DBOS, which therefore has the concurrency of all four.
    const isDbos = entrant.contender.system === "dbos";
    const isSlow = isDbos || entrant.contender.system === "bullmq";
    const jobs = plan.scaled(isSlow ? 4000 : 40_000);
    return {
      ...entrant,
      seed: [{ name: "enqueue-many", jobs, batch: 100 }],
      probe: { name: "mixed", jobs, workers: isDbos ? 1 : workers, handler_ms, round_trip_ms: 5 },
      note: isSlow ? "only 4,000 jobs" : undefined,
    };
  };
  const ours = loaded(dueq(plan, "dueq", { ...QUIET, keys, mixed: true, task: { max_retries: 0 } }));
  const peers = mixedPeers(keys, workers).map(loaded);
  const ideal = { label: "the ideal rate", value: (workers * CONCURRENCY * 1000) / handler_ms };
  return {
    name: "mixed",
    title: "Four workers over a 5 ms round trip drain 40,000 jobs of 50 ms: 5% throw, and a fifth are limited by key",
    cases: [ours, ...peers],
    targets: [rate(ours, peers, 1), { of: ours, figure: RATE, against: ideal, at_least: 0.9 }],
  };
}
