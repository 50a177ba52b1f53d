// What the benchmark asks of a child process. It travels as JSON.
import type { Params as Background } from "./probes/background.ts";
import type { Params as ColdStart } from "./probes/cold-start.ts";
import type { Params as Consume } from "./probes/consume.ts";
import type { Params as Drain } from "./probes/drain.ts";
import type { Params as Enqueue } from "./probes/enqueue.ts";
import type { Params as EnqueueMany } from "./probes/enqueue-many.ts";
import type { Params as Expiry } from "./probes/expiry.ts";
import type { Params as FanOut } from "./probes/fan-out.ts";
import type { Params as History } from "./probes/history.ts";
import type { Params as Hoarding } from "./probes/hoarding.ts";
import type { Params as Idle } from "./probes/idle.ts";
import type { Params as IdleWorkers } from "./probes/idle-workers.ts";
import type { Params as Inspect } from "./probes/inspect.ts";
import type { Params as LargeJobs } from "./probes/large-jobs.ts";
import type { Params as Latency } from "./probes/latency.ts";
import type { Params as Listing } from "./probes/listing.ts";
import type { Params as Mixed } from "./probes/mixed.ts";
import type { Params as Occupancy } from "./probes/occupancy.ts";
import type { Params as OldSnapshot } from "./probes/old-snapshot.ts";
import type { Params as Overtake } from "./probes/overtake.ts";
import type { Params as Producers } from "./probes/producers.ts";
import type { Params as Steady } from "./probes/steady.ts";
import type { Params as Steps } from "./probes/steps.ts";
import type { Params as Transactions } from "./probes/transactions.ts";
import type { Subject } from "./protocol.ts";

/** One thing to do or measure; `name` is its file under probes/. */
export type Probe =
  | Background
  | ColdStart
  | Consume
  | Drain
  | Enqueue
  | EnqueueMany
  | Expiry
  | FanOut
  | History
  | Hoarding
  | Idle
  | IdleWorkers
  | Inspect
  | LargeJobs
  | Latency
  | Listing
  | Mixed
  | Occupancy
  | OldSnapshot
  | Overtake
  | Producers
  | Steady
  | Steps
  | Transactions;

export interface Request {
  subject: Subject;
  probe: Probe;
}
