import {
  batches,
  blockedKey,
  encryption,
  expired,
  fair,
  fanOut,
  manyKeys,
  queueLimit,
  unusedFlowControl,
} from "./features.ts";
import { coldStart, hoarding, idleWorkers, latency, localLatency, slowHandlers, urgent } from "./responsiveness.ts";
import {
  consume,
  failures,
  largePayloads,
  longJob,
  mixed,
  producers,
  steps,
  transactional,
  uniqueKeys,
} from "./real-work.ts";
import type { Plan, Row } from "./row.ts";
import { behind, inspect, listing, longSnapshot, manyQueues, million, snapshot, steady } from "./scale.ts";
import { drainDeleted, drainKept, enqueueConcurrent, enqueueMany, enqueueOne, runtimes } from "./throughput.ts";

export function allRows(plan: Plan): Row[] {
  return [
    ...[drainDeleted, drainKept, runtimes, enqueueOne, enqueueConcurrent, enqueueMany],
    ...[failures, uniqueKeys, largePayloads, steps, longJob, consume, transactional, producers, mixed],
    ...[latency, localLatency, idleWorkers, urgent, slowHandlers, hoarding, coldStart],
    ...[behind, snapshot, million, manyQueues, inspect, listing, steady, longSnapshot],
    ...[batches, fair, blockedKey, manyKeys, queueLimit, expired, unusedFlowControl, fanOut, encryption],
  ].map((row) => row(plan));
}
