// What each kind of database role needs, and no more.
import { FUNCTIONS, SEQUENCES, TABLES, VIEWS } from "./objects.ts";

export const ROLE_KINDS = ["producer", "worker", "monitor"] as const;

/** What a database role may do: only enqueue, run and steer jobs, or only count them. See `Dueq.grant`. */
export type RoleKind = (typeof ROLE_KINDS)[number];

export type Grant = [privileges: string, kind: "table" | "sequence" | "function", objects: string[]];

/** Whoever may attach `on_change` to a table of their own can make it run their casts with the owner's rights. */
const OWNER_FUNCTIONS = ["on_change", "watch", "unwatch", "reapply_grants"];

const MONITOR_COLUMNS = "id, queue, task, topic, key, state, priority, attempt, retries, stalls, size, parent_id, " +
  "key_id, enqueued_at, schedule_at, expected_at, started_at, finished_at, wake_at, tick, expire_at, enqueued_by, worker";

export const GRANTS: Record<RoleKind, Grant[]> = {
  producer: [
    ["select", "table", ["migrations"]],
    ["select, insert", "table", ["secrets"]],
    ["execute", "function", [
      "add",
      "add_plain",
      "came_from_other_request",
      "enqueue",
      "enqueue_many",
      "put",
      "set_lock_timeout",
      "send",
      "signal_committed",
      "store_sent_value",
    ]],
  ],
  worker: [
    ["select", "table", ["migrations", ...VIEWS]],
    ["select, insert", "table", ["secrets"]],
    ["select, insert, update, delete", "table", without(TABLES, ["migrations", "schedules", "secrets"])],
    // It moves cursors. All else goes through save_schedule, which keeps commands for the owner.
    ["select, update (next_at, last_at, error)", "table", ["schedules"]],
    ["usage", "sequence", SEQUENCES],
    ["execute", "function", without(FUNCTIONS, OWNER_FUNCTIONS)],
  ],
  monitor: [
    ["select", "table", ["migrations", "pauses", "overrides", "run_history", "run_reports", ...VIEWS]],
    [`select (${MONITOR_COLUMNS})`, "table", ["jobs"]],
    ["select (name, timing, declared, saved_at, next_at, last_at, paused)", "table", ["schedules"]],
    ["execute", "function", ["clock", "count_jobs", "late_ids", "queues", "sample_size", "worker_holds"]],
  ],
};

function without(names: string[], except: string[]): string[] {
  return names.filter((name) => !except.includes(name));
}
