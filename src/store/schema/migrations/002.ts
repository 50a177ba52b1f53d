export const tables: string = `
-- The row of the latest version also describes the functions and views.
alter table @schema@.migrations
  -- The revision of the functions and views. Null until they have been applied.
  add revision integer,
  -- Code of an earlier revision may not use this schema.
  add oldest_revision integer,
  -- Whether the indexes that are built concurrently are all there.
  add indexed boolean not null default false;

-- Nullable columns without a default change the catalog only.
alter table @schema@.jobs
  -- The tick of the schedule that made the job.
  add tick timestamptz,
  -- No run begins after this.
  add expire_at timestamptz,
  -- An object of text, sealed if the job is.
  add meta jsonb,
  -- What a suspended job waits for, as the function postpone describes it. It holds no content.
  add waiting jsonb,
  -- How many values have been sent to the job, and their size as stored.
  add sent_count integer,
  add sent_bytes integer,
  -- The database role that enqueued the job.
  add enqueued_by text,
  -- True when the producer checked the payload against the task's schema.
  add validated boolean,
  -- The id of the worker that made the latest attempt.
  add worker text,
  -- True while the job was claimed beyond its worker's free slots, and no renewal has shown that it started. If its lease
  -- is lost then, it is not charged a stall. False once it has been spared one, so that this happens only once.
  add prefetched boolean,
  -- A digest of the HTTP body that made the job, if that came with an Idempotency-Key.
  add request_digest text,
  -- The options max_delay and unique_for.
  add max_delay_ms bigint,
  add unique_for_ms bigint,
  -- The first job of the batch that its latest attempt was part of.
  add batch_id bigint,
  -- The job that its task's dead_letter was given when it last failed.
  add dead_letter_id bigint,
  -- The latest lines that its handler logged: a StoredLog of store/queries/logs.ts.
  add logs jsonb,
  -- The job that took this one's unique_key under on_duplicate "replace", after this one had begun.
  add replaced_by bigint;

alter table @schema@.schedules
  -- The id of the worker that last saved a declared schedule.
  add declared_by text,
  -- A paused schedule makes no jobs. Saving it again leaves this alone.
  add paused boolean not null default false,
  -- The job of a one-off schedule that has fired. The schedule is pruned with it.
  add job_id bigint;

-- In pauses, overrides and starts, the empty task stands for the whole queue.
alter table @schema@.pauses
  add task text collate "C" not null default '',
  add until timestamptz not null default 'infinity',
  drop constraint pauses_pkey,
  add constraint pauses_pkey primary key (queue, task);

-- Limits that beat those in the code: { concurrency, rate_limit: { max, per } }, with "per" in milliseconds.
create table @schema@.overrides (
  queue text collate "C",
  task text collate "C",
  limits jsonb not null,
  constraint overrides_pkey primary key (queue, task)
);

-- The latest time at which the counted jobs can have started.
alter table @schema@.starts add latest_start timestamptz;

-- One row for each long worker and drain. Its heartbeats rewrite the row, so the pages keep room for that.
create table @schema@.workers (
  id text collate "C" primary key,
  host text not null,
  pid integer,
  -- 'work' or 'drain'.
  mode text not null,
  version text not null,
  concurrency integer not null,
  tasks text[] not null,
  -- For each queue that it claims from, the list of task names that it claims, former names included.
  serves jsonb not null,
  -- The names of the schedules that its tasks declare.
  schedules text[] not null,
  -- The limits that its code gives in each queue that has any, as QueueTerms of store/wire.ts.
  limits jsonb not null default '{}',
  -- The ids of its sealing keys.
  key_ids text[] not null default '{}',
  -- Numbers its heartbeats, so that one which arrives late cannot undo a newer one.
  heartbeat bigint not null,
  started_at timestamptz not null,
  seen_at timestamptz not null,
  -- Without another heartbeat by then, it counts as dead.
  expires_at timestamptz not null,
  -- It asks for notifications.
  listens boolean not null default false,
  -- It claims no more, and only finishes the jobs that it has.
  finishing boolean not null default false,
  stopped_at timestamptz,
  -- Until then no other process recovers its jobs, whatever their own leases say.
  holds_until timestamptz,
  -- The server_identity() of the server on which it holds its session lock. Null if the lock is not to be relied on.
  locked_on text,
  -- When that lock was first found missing.
  unlocked_at timestamptz
) with (fillfactor = 50);

-- What belongs to one job and only grows. A job that has entries has a non-null "steps", so that deleting a job without
-- them never has to look here.
create table @schema@.entries (
  job_id bigint not null,
  -- The child whose outcome the entry records, or the job that it started.
  child_id bigint,
  stored_at timestamptz not null,
  -- From 0 within a job and a kind. The positions of 'step' go on from those in jobs.steps.
  position integer not null,
  -- 'step' for what the handler did and saw, and 'sent' for a value that was sent to the job.
  kind text collate "C" not null,
  queue text collate "C" not null,
  unique_key text collate "C",
  -- JSON, sealed if the job is. It is text because jsonb would reorder the keys of objects.
  content text not null,
  primary key (job_id, queue, kind, position)
) with (autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false);

-- The latest jobs of each schedule. A row outlasts its job.
create table @schema@.schedule_runs (
  job_id bigint not null,
  -- The tick, or when someone ran the schedule.
  at timestamptz not null,
  queue text collate "C" not null,
  schedule text collate "C" not null,
  -- Copied from the job when it is deleted.
  state text,
  finished_at timestamptz,
  primary key (job_id, queue)
);
create index schedule_runs_latest on @schema@.schedule_runs (schedule, at, job_id);

-- It never has a row. Claims lock it while they count task limits: see the function lock_limits.
create table @schema@.limits_lock ();

-- Unique keys that stay taken under unique_for. A row may outlast its job.
create table @schema@.taken_keys (
  job_id bigint not null,
  until timestamptz not null,
  queue text collate "C" not null,
  -- Empty for a plain message.
  task text collate "C" not null,
  unique_key text collate "C" not null,
  subject text collate "C",
  primary key (queue, task, unique_key)
) with (autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false);
-- The condition is always true. It keeps the planner from looking up a key along this index while the table is small.
create index taken_keys_ends on @schema@.taken_keys (queue, until) where job_id > 0;
create index taken_keys_subjects on @schema@.taken_keys (subject) where subject is not null;

-- What a worker has counted since its last report. Once that is added to run_history, "tallies" is null.
create table @schema@.run_reports (
  at timestamptz not null,
  number integer not null,
  worker text collate "C" not null,
  tallies jsonb,
  primary key (at, worker, number)
);
create index run_reports_waiting on @schema@.run_reports (at) where tallies is not null;

-- How the runs of one task ended in one minute, in one hour, or ever. The latest rows are rewritten often.
create table @schema@.run_history (
  span interval not null,
  start timestamptz not null,
  completed bigint not null,
  retried bigint not null,
  failed bigint not null,
  -- The sum of the run times; how many waits the measured ones stand for; and the sum of those.
  run_ms float8 not null,
  waits bigint not null,
  wait_ms float8 not null,
  task text collate "C" not null,
  queue text collate "C" not null,
  -- Histograms, as base/histogram.ts describes them.
  run_buckets jsonb not null,
  wait_buckets jsonb not null,
  primary key (span, start, task, queue)
) with (fillfactor = 80);

-- What a claim by lanes has chosen. The type "pick" is left for the functions of revision 1.
create type @schema@.picked_jobs as (
  possible boolean, needs_lock boolean, truncated boolean, only_lane text[],
  addresses tid[], stalled boolean[], tasks text[], keys text[], rendered text[]
);
`;

export const indexes: Record<string, string> = {
  // The jobs that still hold their key are in jobs_unique.
  jobs_by_unique_key: "@schema@.jobs (unique_key) where unique_key is not null and holder is null",
  jobs_expiring:
    "@schema@.jobs (queue, expire_at) where expire_at is not null and finished_at is null and token is null",
  schedules_by_job: "@schema@.schedules (job_id) where next_at = 'infinity'",
};

export const dropped: string[] = ["jobs_once_unique"];
