// The current source of every SQL function and view. docs/architecture.md says how to change one.
import { awaited } from "./awaited.ts";
import { basics } from "./basics.ts";
import { batchTasks } from "./batch-tasks.ts";
import { batches } from "./batches.ts";
import { children } from "./children.ts";
import { claim } from "./claim.ts";
import { claimedJobs } from "./claimed-jobs.ts";
import { control } from "./control.ts";
import { enqueue } from "./enqueue.ts";
import { entries } from "./entries.ts";
import { expiry } from "./expiry.ts";
import { explain } from "./explain.ts";
import { failing } from "./failing.ts";
import { lanes } from "./lanes.ts";
import { limits } from "./limits.ts";
import { logs } from "./logs.ts";
import { maintenance } from "./maintenance.ts";
import { messages } from "./messages.ts";
import { outcomes } from "./outcomes.ts";
import { picks } from "./picks.ts";
import { producers } from "./producers.ts";
import { queueControls } from "./queue-controls.ts";
import { revisionOne } from "./revision-one.ts";
import { runHistory } from "./run-history.ts";
import { schedules } from "./schedules.ts";
import { views } from "./views.ts";
import { watches } from "./watches.ts";
import { workers } from "./workers.ts";

export const source: string = [
  basics,
  enqueue,
  producers,
  outcomes,
  failing,
  children,
  entries,
  logs,
  control,
  queueControls,
  expiry,
  workers,
  runHistory,
  maintenance,
  claim,
  claimedJobs,
  awaited,
  batches,
  picks,
  lanes,
  limits,
  batchTasks,
  explain,
  messages,
  schedules,
  watches,
  revisionOne,
  views,
].join("");
