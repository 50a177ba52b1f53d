// Where each queue keeps its jobs, so that outcomes are read from the database and not taken on a queue's word.
import { TASK } from "./payload.ts";
import type { Contender } from "./contender.ts";

/** Each is what follows FROM. */
interface Jobs {
  /** Claimed, with no outcome committed yet. */
  claimed: string;
  /** Due, and neither completed nor failed. */
  unfinished: string;
  /** With a stored error. */
  failed?: string;
  /** Not jobs, but their stored steps. */
  steps?: string;
}

export const DUEQ_TABLE = "dueq.jobs";
export const DUEQ_IDS = "dueq.job_ids";

const GRAPHILE_JOBS = "graphile_worker._private_jobs";

export const JOBS: Record<Contender["system"], Jobs> = {
  dueq: {
    // The queue and wake_at let an index answer.
    claimed: `${DUEQ_TABLE} where (queue = 'default' or queue like 'queue-%')
      and state = 'running' and wake_at is not null and task like '${TASK}%'`,
    unfinished:
      `${DUEQ_TABLE} where state in ('ready', 'running', 'cancelled') and coalesce(task, '${TASK}') like '${TASK}%'`,
    failed: `${DUEQ_TABLE} where errors -> 0 ->> 'message' like 'Job % failed'`,
    steps: "dueq.entries",
  },
  "graphile-worker": {
    claimed: `${GRAPHILE_JOBS} where last_error is null`,
    unfinished: `${GRAPHILE_JOBS} where last_error is null`,
    failed: `${GRAPHILE_JOBS} where last_error like 'Job % failed'`,
  },
  dbos: {
    claimed: "dbos.workflow_status where status = 'PENDING'",
    unfinished: "dbos.workflow_status where status not in ('SUCCESS', 'ERROR')",
    failed: "dbos.workflow_output where error like '%Job % failed%'",
    steps: "dbos.operation_outputs",
  },
  "pg-boss": {
    claimed: `pgboss.job where name = '${TASK}' and state = 'active'`,
    unfinished: `pgboss.job where name = '${TASK}' and state not in ('completed', 'failed')`,
    failed: `pgboss.job where output ->> 'message' like 'Job % failed'`,
  },
  bullmq: {
    claimed: "bullmq.job where state = 'active'",
    unfinished: "bullmq.job where state not in ('completed', 'failed')",
    failed: "bullmq.job where failed_reason like 'Job % failed'",
  },
  "bare-sql": { claimed: "bare_jobs where state = 'running'", unfinished: "bare_jobs where state <> 'completed'" },
};
