// Released in 0.1.0, and so frozen: a test pins the digest of this text.

export const tables: string = `
create table @schema@.migrations (
  version integer primary key,
  applied_at timestamptz not null default now()
);

create sequence @schema@.job_ids;

-- Every job and message, in every state. PostgreSQL finds a column by walking those before it, so the indexed ones that
-- are never null come first, and those that no claim reads come last.
-- There are no CHECK constraints, because they would run on every claim; insert_group validates instead.
create table @schema@.jobs (
  id bigint not null,
  enqueued_at timestamptz not null,
  priority integer not null,
  state text collate "C" not null,
  queue text collate "C" not null,
  task text collate "C",
  -- When the state ends by itself: a scheduled job falls due, a lease expires, a finished job is pruned.
  wake_at timestamptz,
  -- Set only while running. Every write by an attempt must present it.
  token bigint,
  parent_id bigint,
  -- Null in this, and in timeout, max_stalls, max_retries, retry_in and keep_failed, means: as the task is defined.
  keep interval,
  steps jsonb,
  attempt integer not null default 0,
  retries integer not null default 0,
  stalls integer not null default 0,
  size integer not null,
  schedule_at timestamptz,
  expected_at timestamptz,
  timeout interval,
  max_stalls integer,
  -- The empty key marks a job that has none but may be subject to its task's limits.
  key text collate "C",
  -- The key that seals all of this job's content.
  key_id text collate "C",
  trace text,
  payload jsonb,
  started_at timestamptz,
  finished_at timestamptz,
  keep_failed interval,
  max_retries integer,
  retry_in jsonb,
  result jsonb,
  errors jsonb,
  progress jsonb,
  -- While suspended: whether 'any' child ending resumes the job, or only 'all' of them or a failure.
  waits_for text,
  topic text,
  unique_key text collate "C",
  -- The role that enqueued the job, for as long as the job holds its unique_key.
  holder text,
  subject text collate "C",
  -- Each claim adds a second entry for its job. Half-empty pages take it without a split.
  primary key (id, queue) with (fillfactor = 50)
) with (
  -- A queue turns over its rows all the time, so vacuum goes by the number of dead rows, not by their share.
  autovacuum_vacuum_scale_factor = 0.01,
  autovacuum_vacuum_threshold = 10000,
  autovacuum_vacuum_insert_scale_factor = 0.05,
  autovacuum_analyze_scale_factor = 0.2,
  autovacuum_analyze_threshold = 100000,
  autovacuum_vacuum_cost_delay = 0,
  -- Truncation takes an exclusive lock, and the space is needed again anyway.
  vacuum_truncate = false
);

-- num_nulls(task) is 0 for tasks and 1 for messages.
create index jobs_ready on @schema@.jobs (queue, num_nulls(task), (-priority), coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id)
  with (deduplicate_items = off) where state = 'ready';
-- A lane is the ready jobs of one task, priority and key.
create index jobs_lanes on @schema@.jobs (queue, task, (-priority), coalesce(key, ''), coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id)
  with (deduplicate_items = off) where state = 'ready' and task is not null;
create index jobs_timers on @schema@.jobs (queue, state, wake_at) where wake_at is not null;
-- "id + 0" keeps the planner from walking the primary key for the same order.
create index jobs_keys on @schema@.jobs (queue, task, key, state, (id + 0))
  with (deduplicate_items = off) where key is not null and finished_at is null;
create unique index jobs_unique on @schema@.jobs (queue, coalesce(task, ''), unique_key) where holder is not null;
create index jobs_once_unique on @schema@.jobs (queue, task, unique_key) where unique_key is not null and holder is null;
create index jobs_children on @schema@.jobs (parent_id, finished_at) where parent_id is not null;
create index jobs_subjects on @schema@.jobs (subject) where subject is not null;

create table @schema@.schedules (
  name text collate "C" primary key,
  timing jsonb not null,
  job jsonb not null,
  command text,
  -- By a task's cron option. Only processes that define the task fire it, so deleting the task ends it.
  declared boolean not null,
  saved_at timestamptz not null,
  -- Null until a process has read the cron pattern; infinity when there is no further tick.
  next_at timestamptz,
  last_at timestamptz,
  error text
);
create index schedules_due on @schema@.schedules (coalesce(next_at, '-infinity'));

create table @schema@.pauses (queue text collate "C" primary key);

-- The key that was served last, where keys take turns.
create table @schema@.turns (
  queue text collate "C",
  task text collate "C",
  key text collate "C" not null,
  primary key (queue, task)
);

-- Starts that still count against a rate_limit.
create table @schema@.starts (
  queue text collate "C" not null,
  task text collate "C" not null,
  key text collate "C" not null,
  until timestamptz not null,
  token bigint not null,
  count integer not null
);
create index starts_lanes on @schema@.starts (queue, task, key, until);
create index starts_ends on @schema@.starts (queue, until);
alter table @schema@.starts replica identity full;

-- The secrets that hide the keys and subjects of sealed jobs, each encrypted once under each sealing key.
create table @schema@.secrets (
  key_id text collate "C",
  place integer,
  secret_id text not null,
  secret jsonb not null,
  primary key (key_id, place)
);

create type @schema@.pick as (
  possible boolean, guarded boolean, crowded boolean, sole text[],
  addresses tid[], stalled boolean[], tasks text[], keys text[], rendered text[]
);

create type @schema@.delivery as (id bigint, receipt text, topic text, payload jsonb, attempt integer);
revoke all on type @schema@.delivery from public;
`;
