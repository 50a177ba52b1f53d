// Where each queue keeps its jobs, so that outcomes are read from the database and not taken on a queue's word.
import { TASK } from "./payload.ts";
import type { Contender } from "./contender.ts";

/** Each is what follows FROM. */
interface Jobs {
  /** Claimed, with no outcome committed yet. */
  claimed: string;
  /** Due, and not completed. */
  unfinished: string;
}

export const DUEQ_TABLE = "dueq.jobs";
export const DUEQ_IDS = "dueq.job_ids";

export const JOBS: Record<Contender["system"], Jobs> = {
  "dueq": {
    // The queue and wake_at let an index answer.
    claimed: `${DUEQ_TABLE} where (queue = 'default' or queue like 'queue-%')
      and state = 'running' and wake_at is not null and task like '${TASK}%'`,
    unfinished: `${DUEQ_TABLE} where state not in ('completed', 'scheduled') and task like '${TASK}%'`,
  },
  "graphile-worker": { claimed: "graphile_worker._private_jobs", unfinished: "graphile_worker._private_jobs" },
  "pg-boss": {
    claimed: `pgboss.job where name = '${TASK}' and state = 'active'`,
    unfinished: `pgboss.job where name = '${TASK}' and state <> 'completed'`,
  },
  "bullmq": { claimed: "bullmq.job where state = 'active'", unfinished: "bullmq.job where state <> 'completed'" },
  "bare-sql": { claimed: "bare_jobs where state = 'running'", unfinished: "bare_jobs where state <> 'completed'" },
};
