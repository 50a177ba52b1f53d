do $$ begin perform set_config('dueq.search_path', current_setting('search_path'), true); end $$;
set local search_path = "dueq", pg_temp;

do $$
begin
  set local search_path = "dueq";
  if current_schema() is null then
    create schema "dueq";
  end if;
  set local search_path = "dueq", pg_temp;
end $$;

do $$
declare
  _names text := (select string_agg(distinct name::text, ', ') from (select relname from pg_class where relnamespace = (select oid from pg_namespace where nspname = current_schema())
    and relname = any ('{migrations,jobs,schedules,pauses,turns,starts,secrets,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history,job_ids,controls,running,expired,stats}'::text[])) clashes (name));
begin
  if _names is not null then
    raise duplicate_object using message = format(
      'it already holds %s, which dueq did not make and needs the name of. Give dueq a schema of its own, with the schema option', _names);
  end if;
end $$;

do $$
declare
  _names text := (select string_agg(distinct name::text, ', ') from (select proname || '()' from pg_proc where pronamespace = (select oid from pg_namespace where nspname = current_schema()) and proname = any ('{clock,caller,signal,signal_all,signal_committed,require,ms_to_interval,to_timestamptz,interval_to_ms,longest_backoff_ms,backoff_jitter,backoff,unused_id,advance_ids,reserve_ids,key_taker,take_key,keep_key_taken,prune_taken_keys,delete_taken_keys,erase_taken_keys,insert_unique,overwrite_holder,supersede_holder,cancel_replaced,reuse_finished_job,came_from_other_request,unique_key_order,insert_many_unique,check_cron,validation_error,is_retry_policy,insert_group,is_printable,require_printable,check_expiry,add,add_plain,check_meta,job_group,enqueue,put,parse_duration,parse_option,enqueue_many,as_json,with_error,save_job,finish,fail_for_good,complete,fail,record_stall,release,renew,fail_alike,fail_many,with_subject,insert_children,postpone,resume_job,wake_parents,delete_dependents,delete_jobs,append_entries,read_entries,store_sent_value,send,undo_suspension,append_logs,set_lock_timeout,lock_job,find_roots,lock_roots,lock_roots_for,update_job,move_taken_key,delete_job,cancel,cancel_locked,cancel_children,retry,retry_locked,erase_job,erase_locked,change_jobs,require_names,pause,resume,parse_rate_limit,override,expire,expire_queues,record_heartbeat,list_peers,worker_holds,unlocked_workers,expire_dead_workers,prune_workers,worker_loads,list_workers,list_code_limits,find_stranded,measure_waits,record_reports,merge_histograms,add_up_reports,prune_run_history,recover,refund_stall,find_lost,answer_again,lock_due,promote,prune,timed_queues,next_change,maintain_queues,run_maintenance,prune_starts,claim,has_urgent_jobs,record_outcomes,record_and_claim,add_claimed,complete_in_transaction,complete_as_owner,claim_by_id,record_and_claim_awaited,mark_running,count_before_last_chance,claim_in_order,claim_in_lane,prefers_front,find_front,is_front_full,pick_from_front,open_lanes,pick_from_lanes,lock_limits,lock_completions,record_starts,claim_by_lane,apply_controls,queue_room,record_queue_starts,claim_under_controls,pick_batches,start_with_batches,next_batch,key_quota,limit_in_the_way,pause_in_the_way,why_unclaimed,find_cause,explain_job,long_waits,claim_messages,consume,clear_messages,parse_receipt,ack,nack,extend,pause_schedule,resume_schedule,enqueue_schedule,run_schedule,add_schedule_runs,keep_run_outcomes,list_schedule_runs,require_owner,save_schedule,schedule,unschedule,declare_schedule,succeed_schedule,link_schedule,delete_schedules,prune_schedules,prune_schedules_without_job,prune_spent_schedules,maintain_schedules,job_of_tick,fire,is_exact,row_json,on_change,watch_trigger,unwatch,watch_options,watch,settle,exchange,sweep,record_step,receive,queues,sample_size,late_ids,count_jobs,find_by_unique_key,find_ids,scan_ids,activity,most_late,group_failures,failure_groups,reapply_grants}'::text[])
    and oid not in (select oid from (
    select case relkind when 'S' then 'sequence' else 'table' end as kind, relname::text as name, oid,
      format('%I.%I', current_schema(), relname) collate "default" as identity, relacl as acl, relowner as owner, null::integer as revision
    from pg_class where relnamespace = (select oid from pg_namespace where nspname = current_schema()) and relname = any ('{migrations,jobs,schedules,pauses,turns,starts,secrets,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history,job_ids,controls,running,expired,stats}'::text[])
    union all
    select 'function', proname::text, oid, (pg_identify_object('pg_proc'::regclass, oid, 0)).identity collate "default", proacl, proowner,
      coalesce(substring(prosrc from '^ -- dueq revision (\d+)')::integer, 1)
    from pg_proc where pronamespace = (select oid from pg_namespace where nspname = current_schema()) and (prosrc like ' -- dueq revision %'
      or proname = any ('{ack,activity,add,add_plain,as_json,backoff,before_suspect,caller,cancel,cancel_children,claim,claim_by_lane,claim_in_lane,claim_in_order,clock,complete,consume,count_jobs,drop_children,enqueue,enqueue_many,erase_job,exchange,extend,fail,failure_groups,find_ids,finish,fire,flaw,front_is_varied,group_of,insert_group,insert_unique,is_exact,is_policy,late_ids,lock_due,lock_job,lock_limits,milliseconds,moment,most_late,nack,next_change,note_starts,on_change,open_lanes,parse_option,parse_receipt,parse_span,pause,pick_front,pick_lanes,postpone,promote,prune,prune_starts,put,queues,receive,record_step,recover,release,remove,renew,require,require_owner,require_printable,reserve_ids,resume,retry,row_json,run_schedule,sample_size,save,save_schedule,schedule,settle,signal,sorted_marks,span,stall,sweep,sweep_schedules,take,timed_queues,unclaimed,unschedule,unwatch,wake_parents,watch,watch_trigger,with_error,yield_to_finished}'::text[]) and proconfig[1] like 'search_path=%, pg_temp')
  ) object)) clashes (name));
begin
  if _names is not null then
    raise duplicate_object using message = format(
      'it already holds %s, which dueq did not make and needs the name of. Give dueq a schema of its own, with the schema option', _names);
  end if;
end $$;

do $$
begin
  perform set_config('dueq.objects_before', array(select oid from (
    select case relkind when 'S' then 'sequence' else 'table' end as kind, relname::text as name, oid,
      format('%I.%I', current_schema(), relname) collate "default" as identity, relacl as acl, relowner as owner, null::integer as revision
    from pg_class where relnamespace = (select oid from pg_namespace where nspname = current_schema()) and relname = any ('{migrations,jobs,schedules,pauses,turns,starts,secrets,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history,job_ids,controls,running,expired,stats}'::text[])
    union all
    select 'function', proname::text, oid, (pg_identify_object('pg_proc'::regclass, oid, 0)).identity collate "default", proacl, proowner,
      coalesce(substring(prosrc from '^ -- dueq revision (\d+)')::integer, 1)
    from pg_proc where pronamespace = (select oid from pg_namespace where nspname = current_schema()) and (prosrc like ' -- dueq revision %'
      or proname = any ('{ack,activity,add,add_plain,as_json,backoff,before_suspect,caller,cancel,cancel_children,claim,claim_by_lane,claim_in_lane,claim_in_order,clock,complete,consume,count_jobs,drop_children,enqueue,enqueue_many,erase_job,exchange,extend,fail,failure_groups,find_ids,finish,fire,flaw,front_is_varied,group_of,insert_group,insert_unique,is_exact,is_policy,late_ids,lock_due,lock_job,lock_limits,milliseconds,moment,most_late,nack,next_change,note_starts,on_change,open_lanes,parse_option,parse_receipt,parse_span,pause,pick_front,pick_lanes,postpone,promote,prune,prune_starts,put,queues,receive,record_step,recover,release,remove,renew,require,require_owner,require_printable,reserve_ids,resume,retry,row_json,run_schedule,sample_size,save,save_schedule,schedule,settle,signal,sorted_marks,span,stall,sweep,sweep_schedules,take,timed_queues,unclaimed,unschedule,unwatch,wake_parents,watch,watch_trigger,with_error,yield_to_finished}'::text[]) and proconfig[1] like 'search_path=%, pg_temp')
  ) object)::text, true);
  perform set_config('dueq.roles_before', (select coalesce(jsonb_agg(roles), '[]') from (
    select grantee, kind from (
      select grantee, array_agg(privilege || ' ' || name) as held from (
    select object.*, grantee, privilege_type as privilege
    from (
    select case relkind when 'S' then 'sequence' else 'table' end as kind, relname::text as name, oid,
      format('%I.%I', current_schema(), relname) collate "default" as identity, relacl as acl, relowner as owner, null::integer as revision
    from pg_class where relnamespace = (select oid from pg_namespace where nspname = current_schema()) and relname = any ('{migrations,jobs,schedules,pauses,turns,starts,secrets,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history,job_ids,controls,running,expired,stats}'::text[])
    union all
    select 'function', proname::text, oid, (pg_identify_object('pg_proc'::regclass, oid, 0)).identity collate "default", proacl, proowner,
      coalesce(substring(prosrc from '^ -- dueq revision (\d+)')::integer, 1)
    from pg_proc where pronamespace = (select oid from pg_namespace where nspname = current_schema()) and (prosrc like ' -- dueq revision %'
      or proname = any ('{ack,activity,add,add_plain,as_json,backoff,before_suspect,caller,cancel,cancel_children,claim,claim_by_lane,claim_in_lane,claim_in_order,clock,complete,consume,count_jobs,drop_children,enqueue,enqueue_many,erase_job,exchange,extend,fail,failure_groups,find_ids,finish,fire,flaw,front_is_varied,group_of,insert_group,insert_unique,is_exact,is_policy,late_ids,lock_due,lock_job,lock_limits,milliseconds,moment,most_late,nack,next_change,note_starts,on_change,open_lanes,parse_option,parse_receipt,parse_span,pause,pick_front,pick_lanes,postpone,promote,prune,prune_starts,put,queues,receive,record_step,recover,release,remove,renew,require,require_owner,require_printable,reserve_ids,resume,retry,row_json,run_schedule,sample_size,save,save_schedule,schedule,settle,signal,sorted_marks,span,stall,sweep,sweep_schedules,take,timed_queues,unclaimed,unschedule,unwatch,wake_parents,watch,watch_trigger,with_error,yield_to_finished}'::text[]) and proconfig[1] like 'search_path=%, pg_temp')
  ) object, aclexplode(acl) where grantee <> owner
  ) privileges
      where grantee <> 0 group by grantee
    ) roles, lateral (select held @> '{EXECUTE reserve_ids, UPDATE jobs}' as works) worker, lateral (values
      ('worker', works),
      ('producer', not works and held @> '{EXECUTE add_plain, INSERT secrets}'),
      ('monitor', not works and held @> '{EXECUTE sample_size, SELECT pauses}')) kinds (kind, matches)
    where matches
  ) roles)::text, true);
end $$;

create table "dueq".migrations (
  version integer primary key,
  applied_at timestamptz not null default now()
);

create sequence "dueq".job_ids;

-- Every job and message, in every state. PostgreSQL finds a column by walking those before it, so the indexed ones that
-- are never null come first, and those that no claim reads come last.
-- There are no CHECK constraints, because they would run on every claim; insert_group validates instead.
create table "dueq".jobs (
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
create index jobs_ready on "dueq".jobs (queue, num_nulls(task), (-priority), coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id)
  with (deduplicate_items = off) where state = 'ready';
-- A lane is the ready jobs of one task, priority and key.
create index jobs_lanes on "dueq".jobs (queue, task, (-priority), coalesce(key, ''), coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id)
  with (deduplicate_items = off) where state = 'ready' and task is not null;
create index jobs_timers on "dueq".jobs (queue, state, wake_at) where wake_at is not null;
-- "id + 0" keeps the planner from walking the primary key for the same order.
create index jobs_keys on "dueq".jobs (queue, task, key, state, (id + 0))
  with (deduplicate_items = off) where key is not null and finished_at is null;
create unique index jobs_unique on "dueq".jobs (queue, coalesce(task, ''), unique_key) where holder is not null;
create index jobs_once_unique on "dueq".jobs (queue, task, unique_key) where unique_key is not null and holder is null;
create index jobs_children on "dueq".jobs (parent_id, finished_at) where parent_id is not null;
create index jobs_subjects on "dueq".jobs (subject) where subject is not null;

create table "dueq".schedules (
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
create index schedules_due on "dueq".schedules (coalesce(next_at, '-infinity'));

create table "dueq".pauses (queue text collate "C" primary key);

-- The key that was served last, where keys take turns.
create table "dueq".turns (
  queue text collate "C",
  task text collate "C",
  key text collate "C" not null,
  primary key (queue, task)
);

-- Starts that still count against a rate_limit.
create table "dueq".starts (
  queue text collate "C" not null,
  task text collate "C" not null,
  key text collate "C" not null,
  until timestamptz not null,
  token bigint not null,
  count integer not null
);
create index starts_lanes on "dueq".starts (queue, task, key, until);
create index starts_ends on "dueq".starts (queue, until);
alter table "dueq".starts replica identity full;

-- The secrets that hide the keys and subjects of sealed jobs, each encrypted once under each sealing key.
create table "dueq".secrets (
  key_id text collate "C",
  place integer,
  secret_id text not null,
  secret jsonb not null,
  primary key (key_id, place)
);

create type "dueq".pick as (
  possible boolean, guarded boolean, crowded boolean, sole text[],
  addresses tid[], stalled boolean[], tasks text[], keys text[], rendered text[]
);

create type "dueq".delivery as (id bigint, receipt text, topic text, payload jsonb, attempt integer);
revoke all on type "dueq".delivery from public;

insert into migrations (version) values (1);

-- The row of the latest version also describes the functions and views.
alter table "dueq".migrations
  -- The revision of the functions and views. Null until they have been applied.
  add revision integer,
  -- Code of an earlier revision may not use this schema.
  add oldest_revision integer,
  -- Whether the indexes that are built concurrently are all there.
  add indexed boolean not null default false;

-- Nullable columns without a default change the catalog only.
alter table "dueq".jobs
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

alter table "dueq".schedules
  -- The id of the worker that last saved a declared schedule.
  add declared_by text,
  -- A paused schedule makes no jobs. Saving it again leaves this alone.
  add paused boolean not null default false,
  -- The job of a one-off schedule that has fired. The schedule is pruned with it.
  add job_id bigint;

-- In pauses, overrides and starts, the empty task stands for the whole queue.
alter table "dueq".pauses
  add task text collate "C" not null default '',
  add until timestamptz not null default 'infinity',
  drop constraint pauses_pkey,
  add constraint pauses_pkey primary key (queue, task);

-- Limits that beat those in the code: { concurrency, rate_limit: { max, per } }, with "per" in milliseconds.
create table "dueq".overrides (
  queue text collate "C",
  task text collate "C",
  limits jsonb not null,
  constraint overrides_pkey primary key (queue, task)
);

-- The latest time at which the counted jobs can have started.
alter table "dueq".starts add latest_start timestamptz;

-- One row for each long worker and drain. Its heartbeats rewrite the row, so the pages keep room for that.
create table "dueq".workers (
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
create table "dueq".entries (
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
create table "dueq".schedule_runs (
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
create index schedule_runs_latest on "dueq".schedule_runs (schedule, at, job_id);

-- It never has a row. Claims lock it while they count task limits: see the function lock_limits.
create table "dueq".limits_lock ();

-- Unique keys that stay taken under unique_for. A row may outlast its job.
create table "dueq".taken_keys (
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
create index taken_keys_ends on "dueq".taken_keys (queue, until) where job_id > 0;
create index taken_keys_subjects on "dueq".taken_keys (subject) where subject is not null;

-- What a worker has counted since its last report. Once that is added to run_history, "tallies" is null.
create table "dueq".run_reports (
  at timestamptz not null,
  number integer not null,
  worker text collate "C" not null,
  tallies jsonb,
  primary key (at, worker, number)
);
create index run_reports_waiting on "dueq".run_reports (at) where tallies is not null;

-- How the runs of one task ended in one minute, in one hour, or ever. The latest rows are rewritten often.
create table "dueq".run_history (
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
create type "dueq".picked_jobs as (
  possible boolean, needs_lock boolean, truncated boolean, only_lane text[],
  addresses tid[], stalled boolean[], tasks text[], keys text[], rendered text[]
);

insert into migrations (version, oldest_revision) values (2, 2);
create index jobs_by_unique_key on "dueq".jobs (unique_key) where unique_key is not null and holder is null;
create index jobs_expiring on "dueq".jobs (queue, expire_at) where expire_at is not null and finished_at is null and token is null;
create index schedules_by_job on "dueq".schedules (job_id) where next_at = 'infinity';
drop index jobs_once_unique;

-- The one source of time. It moves inside a transaction, unlike now().
create or replace function "dueq".clock() returns timestamptz language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return clock_timestamp();
end $$;

-- The role that made the call, also from inside a function that runs with its owner's rights.
create or replace function "dueq".caller() returns text stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return coalesce(nullif(current_setting('role'), 'none'), session_user);
end $$;

-- Tells listening processes that a queue has changed ('ready'), a running job must stop ('stop'), or a schedule has
-- changed ('schedule').
create or replace function "dueq".signal(_kind text, _about text) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if not (current_setting('application_name') = 'Cloudflare Hyperdrive') then
    perform pg_notify('dueq.wake', json_build_array(current_schema(), _kind, _about, date_part('microseconds', now()))::text);
  end if;
end $$;

-- Tells every worker of a queue to claim, where signal would wake only one of them.
create or replace function "dueq".signal_all(_queue text) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform pg_notify('dueq.wake', json_build_array(current_schema(), 'ready', _queue, null)::text);
end $$;

-- Signals the queues of those transactions that have committed, and gives the transactions that are still open.
create or replace function "dueq".signal_committed(_transactions xid8[], _queues text[]) returns text[] language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _open text[];
  _ready text[];
begin
  select array_agg(id::text) filter (where status = 'in progress'), array_agg(distinct queue) filter (where status = 'committed')
  into _open, _ready from unnest(_transactions, _queues) as enqueued (id, queue), pg_xact_status(id) status;
  perform signal('ready', queue) from unnest(_ready) queue;
  return coalesce(_open, '{}');
end $$;

create or replace function "dueq".require(_holds boolean, _message text) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if _holds is false then
    raise invalid_parameter_value using message = _message;
  end if;
end $$;

-- In JSON, a duration is milliseconds, and a moment is milliseconds from now or an ISO 8601 instant.
create or replace function "dueq".ms_to_interval(_ms jsonb) returns interval immutable strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return _ms::float8 * interval '1 millisecond';
end $$;

create or replace function "dueq".to_timestamptz(_moment jsonb, _now timestamptz) returns timestamptz stable strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _at timestamptz := case jsonb_typeof(_moment)
    when 'number' then _now + ms_to_interval(_moment) else (_moment #>> '{}')::timestamptz end;
begin
  perform require(_at >= '0001-01-01Z' and _at < '10000-01-01Z', 'A time must be within the years 1 to 9999.');
  return _at;
end $$;

create or replace function "dueq".interval_to_ms(_span interval, _option text) returns jsonb immutable strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform require(
    date_trunc('month', _span) = '0' and _span between '0' and '36525 days',
    format('%s must be from zero to 36525 days, without months or years, got "%s".', _option, _span));
  return to_jsonb(round(extract(epoch from _span) * 1000)::bigint);
end $$;

-- The wait before a job's retry number _retry, from 1, without its jitter.
create or replace function "dueq".longest_backoff_ms(_policy jsonb, _retry integer) returns float8 immutable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _base float8;
  _max float8;
begin
  if jsonb_typeof(_policy) = 'number' then
    return _policy::float8;
  elsif jsonb_typeof(_policy) = 'array' then
    return (_policy -> (least(_retry, jsonb_array_length(_policy)) - 1))::float8;
  end if;
  _base := coalesce((_policy -> 'base')::float8, 5000);
  _max := coalesce((_policy -> 'max')::float8, greatest(_base, 3600000));
  -- The exponent is capped before it is raised, so that no number of retries overflows.
  return least(_max, _base * exp(least(40, ln(coalesce((_policy -> 'factor')::float8, 3)) * (_retry - 1))));
end $$;

-- The largest share of a wait that is taken off it at random.
create or replace function "dueq".backoff_jitter(_policy jsonb) returns float8 immutable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return case when jsonb_typeof(_policy) = 'object' and coalesce((_policy -> 'jitter')::boolean, true) then 0.25 else 0 end;
end $$;

create or replace function "dueq".backoff(_policy jsonb, _retry integer) returns interval language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return round(longest_backoff_ms(_policy, _retry) * (1 - backoff_jitter(_policy) * random())) * interval '1 millisecond';
end $$;

-- Gives _id, which was just drawn, if no job has it or a higher one. Else it moves the sequence on if that is behind, and draws again.
create or replace function "dueq".unused_id(_id bigint) returns bigint language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _highest bigint;
begin
  select id into _highest from jobs where id >= _id order by id desc limit 1;
  if not found then
    return _id;
  end if;
  perform advance_ids();
  return nextval('job_ids');
end $$;

-- Moves the sequence past the highest id, if it is not there already. Only the owner may set a sequence.
create or replace function "dueq".advance_ids() returns void language plpgsql set search_path = "dueq", pg_temp security definer set enable_seqscan = off as $$ -- dueq revision 2
declare
  _highest bigint := (select id from jobs order by id desc limit 1);
begin
  if _highest > (select last_value - (not is_called)::integer from job_ids) then
    -- Of two sessions that find it behind, the second must not set it back.
    perform from migrations where version = 1 for update;
    perform setval('job_ids', _highest + 10000) from job_ids where last_value - (not is_called)::integer < _highest;
  end if;
end $$;

create or replace function "dueq".reserve_ids(_count integer) returns bigint[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _id bigint;
  _remembered text;
  _ids bigint[];
begin
  if _count < 1 then
    return '{}';
  end if;
  _id := nextval('job_ids');
  if _id <= coalesce(nullif(current_setting('dueq.last_id', true), '')::bigint, _id) then
    _id := unused_id(_id);
  end if;
  _remembered := set_config('dueq.last_id', _id::text, false);
  if _count = 1 then
    return array[_id];
  end if;
  _ids := _id || array(select nextval('job_ids') from generate_series(2, _count));
  _remembered := set_config('dueq.last_id', _ids[_count]::text, false);
  return _ids;
end $$;

create or replace function "dueq".key_taker(_job "dueq".jobs) returns bigint language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return (select job_id from taken_keys where queue = _job.queue and task = coalesce(_job.task, '') and unique_key = _job.unique_key and until > _job.enqueued_at);
end $$;

-- Takes the key for _job, and gives null. If it is still taken, gives its taker.
create or replace function "dueq".take_key(_job "dueq".jobs) returns bigint language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _until timestamptz := _job.enqueued_at + _job.unique_for_ms * interval '1 millisecond';
begin
  insert into taken_keys as old (queue, task, unique_key, job_id, until, subject)
  values (_job.queue, coalesce(_job.task, ''), _job.unique_key, _job.id, _until, _job.subject)
  on conflict (queue, task, unique_key) do update set job_id = _job.id, until = _until, subject = _job.subject
  where old.until <= _job.enqueued_at;
  if found then
    return null;
  end if;
  return key_taker(_job);
end $$;

-- After _job has overwritten the holder _id. A key that is still taken is not taken for longer, but follows the new subject.
create or replace function "dueq".keep_key_taken(_id bigint, _job "dueq".jobs) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  _job.id := _id;
  if _job.unique_for_ms is not null then
    perform take_key(_job);
  end if;
  update taken_keys set subject = _job.subject where queue = _job.queue and task = coalesce(_job.task, '') and unique_key = _job.unique_key and until > _job.enqueued_at and subject is distinct from _job.subject;
end $$;

-- Deletes a batch of keys whose time has passed, in one queue or in all, and says whether there may be more.
create or replace function "dueq".prune_taken_keys(_only text) returns boolean language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  -- An enqueue that has read the clock but not yet looked here must still find its key.
  _before timestamptz := clock() - interval '1 minute';
  _queue text := coalesce(_only, '');
  _rows tid[];
begin
  loop
    if _only is null then
      select queue into _queue from taken_keys where queue > _queue and job_id > 0 order by queue, until limit 1;
      exit when not found;
    end if;
    _rows := array(
      select ctid from taken_keys where queue = _queue and job_id > 0 and until < _before
      order by until limit 5000 for update skip locked);
    if _rows <> '{}' then
      perform delete_taken_keys(_queue, _rows);
    end if;
    if cardinality(_rows) = 5000 then
      return true;
    end if;
    exit when _only is not null;
  end loop;
  return false;
end $$;

create or replace function "dueq".delete_taken_keys(_queue text, _rows tid[]) returns void language plpgsql set search_path = "dueq", pg_temp set enable_indexscan = off as $$ -- dueq revision 2
begin
  delete from taken_keys where queue = _queue and ctid = any (_rows);
end $$;

-- Frees the keys that jobs of these stored subjects took, and says whether there were any.
create or replace function "dueq".erase_taken_keys(_subjects text[]) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  delete from taken_keys where subject = any (_subjects);
  return found;
end $$;

-- Inserts a job that has a unique_key. Gives its id, or minus the id of the job that holds the key.
-- _priority is null unless the call gave one.
create or replace function "dueq".insert_unique(_job "dueq".jobs, _replace boolean, _priority integer default null)
returns bigint language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _held record;
  _taker bigint;
begin
  _job.holder := _job.enqueued_by;
  -- Most calls of a throttle are duplicates. Asking first spares them an insert that would be taken back.
  if _job.unique_for_ms is not null and not _replace then
    _taker := key_taker(_job);
    if _taker is not null then
      perform from jobs where queue = _job.queue and id = _taker and token is null and waits_for is null and holder is not null for key share;
      return -_taker;
    end if;
  end if;
  loop
    insert into jobs (id, payload, size, key, subject, unique_key, holder, max_delay_ms, unique_for_ms, request_digest,
    token, started_at, attempt, worker, enqueued_at, enqueued_by, validated, state, queue, task, topic, priority, schedule_at,
    expected_at, wake_at, tick, parent_id, timeout, keep, keep_failed, max_retries, max_stalls, retry_in, key_id, trace,
    expire_at, meta)
    values (_job.id, _job.payload, _job.size, _job.key, _job.subject, _job.unique_key, _job.holder, _job.max_delay_ms, _job.unique_for_ms, _job.request_digest,
    _job.token, _job.started_at, _job.attempt, _job.worker, _job.enqueued_at, _job.enqueued_by, _job.validated, _job.state, _job.queue, _job.task, _job.topic, _job.priority, _job.schedule_at,
    _job.expected_at, _job.wake_at, _job.tick, _job.parent_id, _job.timeout, _job.keep, _job.keep_failed, _job.max_retries, _job.max_stalls, _job.retry_in, _job.key_id, _job.trace,
    _job.expire_at, _job.meta)
    on conflict do nothing;
    if found then
      -- Looking after the insert leaves no gap: an enqueue that took the key has committed by now, or waits for this one.
      if _job.unique_for_ms is not null then
        _taker := take_key(_job);
      else
        select job_id into _taker from taken_keys where queue = _job.queue and task = coalesce(_job.task, '') and unique_key = _job.unique_key and until > _job.enqueued_at;
      end if;
      if _taker is null then
        return _job.id;
      end if;
      delete from jobs where queue = _job.queue and id = _job.id;
      return -_taker;
    end if;
    select id, holder, max_delay_ms, unique_for_ms, token is null and waits_for is null as waiting,
      token is null and expire_at <= _job.enqueued_at as expired into _held from jobs
    where queue = _job.queue and coalesce(task, '') = coalesce(_job.task, '') and unique_key = _job.unique_key
      and holder is not null;
    if not found then
      -- The holder has just ended, or else the conflict was on the id.
      if exists (select from jobs where queue = _job.queue and id = _job.id) then
        _job.id := unused_id(_job.id);
      end if;
    elsif _held.expired then
      -- It will never run, although it has not been cancelled yet.
      update jobs set holder = null where queue = _job.queue and id = _held.id and token is null and expire_at <= _job.enqueued_at;
    elsif not _replace then
      if not _held.waiting then
        return -_held.id;
      end if;
      -- Claims skip a locked job, so the holder cannot start before this transaction's writes are visible to it.
      -- The weakest lock does that, and lets other producers take it too.
      perform from jobs where queue = _job.queue and id = _held.id and token is null and waits_for is null and holder is not null for key share;
      if found then
        return -_held.id;
      end if;
    elsif _held.holder <> _job.holder and not has_table_privilege(_job.holder, 'jobs', 'update') then
      raise insufficient_privilege using message = 'this unique_key is held by a job of another role';
    elsif overwrite_holder(_held.id, _job, _priority, coalesce(_job.max_delay_ms, _held.max_delay_ms)) then
      if coalesce(_job.unique_for_ms, _held.unique_for_ms) is not null then
        perform keep_key_taken(_held.id, _job);
      end if;
      return -_held.id;
    elsif _held.unique_for_ms is not null and key_taker(_job) is not null then
      return -_held.id;
    else
      perform supersede_holder(_held.id, _job);
    end if;
  end loop;
end $$;

-- Gives a holder that has not begun the content and the options of _job, and a fresh start.
create or replace function "dueq".overwrite_holder(_id bigint, _job "dueq".jobs, _priority integer, _max_delay_ms bigint)
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _since timestamptz;
begin
  if _max_delay_ms is not null then
    -- The delay counts from the first enqueue, and anew if the holder has had a run and waits for a retry or in a snooze.
    select case when attempt > 0 or (started_at is not null and state = 'scheduled') then _job.enqueued_at else enqueued_at end
    into _since from jobs where queue = _job.queue and id = _id and holder is not null and token is null and (steps is null or started_at is null) for update;
    if not found then
      return false;
    end if;
    if _job.schedule_at is not null then
      _job.schedule_at := least(_job.schedule_at, _since + _max_delay_ms * interval '1 millisecond');
      _job.wake_at := case when _job.schedule_at > _job.enqueued_at then _job.schedule_at end;
      _job.state := case when _job.wake_at is null then 'ready' else 'scheduled' end;
    end if;
  end if;
  update jobs
  set payload = _job.payload, size = _job.size, key_id = _job.key_id, validated = _job.validated,
    key = _job.key, subject = _job.subject, topic = _job.topic, trace = _job.trace, enqueued_by = _job.enqueued_by,
    state = _job.state, schedule_at = _job.schedule_at, expected_at = _job.expected_at, wake_at = _job.wake_at,
    expire_at = _job.expire_at, meta = _job.meta, enqueued_at = coalesce(_since, enqueued_at),
    unique_for_ms = coalesce(unique_for_ms, _job.unique_for_ms),
    tick = _job.tick, priority = coalesce(_priority, priority),
    max_retries = coalesce(_job.max_retries, max_retries),
    max_stalls = coalesce(_job.max_stalls, max_stalls),
    retry_in = coalesce(_job.retry_in, retry_in),
    timeout = coalesce(_job.timeout, timeout),
    keep = coalesce(_job.keep, keep),
    keep_failed = coalesce(_job.keep_failed, keep_failed),
    max_delay_ms = coalesce(_job.max_delay_ms, max_delay_ms),
    attempt = 0, retries = 0, stalls = 0, started_at = null, worker = null, errors = null, progress = null, logs = null
  where queue = _job.queue and id = _id and holder is not null and token is null and (steps is null or started_at is null)
    -- Values that were sent to the job are sealed by its key.
    and (steps is null or key_id is not distinct from _job.key_id);
  return found;
end $$;

-- Takes the key for good from a holder that cannot be overwritten. It may finish what it has begun, but is not retried:
-- its writes would come after those of _job.
create or replace function "dueq".supersede_holder(_id bigint, _job "dueq".jobs) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _old jobs;
begin
  update jobs set holder = null, replaced_by = _job.id
  where queue = _job.queue and id = _id and holder is not null and (token is not null or steps is not null)
  returning * into _old;
  -- An error since the latest start means that the job waits for a retry, and not in a sleep or for a child.
  if _old.token is null and (_old.errors -> -1 ->> 'at')::timestamptz >= _old.started_at then
    perform cancel(_id);
  end if;
end $$;

-- Cancels those of a claim's jobs that were replaced while they ran and have no steps to go on from, so that handing them
-- back cannot run an old input after the new one. Says whether there were any.
create or replace function "dueq".cancel_replaced(_queue text, _token bigint, _ids bigint[]) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job record;
  _any boolean := false;
begin
  for _job in
    select id, replaced_by is not null and steps is null as obsolete from jobs
    where queue = _queue and id = any (_ids) and token = _token for update
  loop
    if _job.obsolete then
      perform finish(lock_job(_job.id), 'cancelled', null);
      _any := true;
    end if;
  end loop;
  return _any;
end $$;

-- An Idempotency-Key also holds against a finished job. Looking after the insert leaves no gap: a job that did not
-- block the insert had finished by then.
create or replace function "dueq".reuse_finished_job(_job "dueq".jobs) returns bigint language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _earlier bigint;
begin
  select id into _earlier from jobs
  where queue = _job.queue and task = _job.task and unique_key = _job.unique_key and holder is null limit 1;
  if not found then
    return _job.id;
  end if;
  delete from jobs where queue = _job.queue and id = _job.id;
  return -_earlier;
end $$;

-- Whether one of these jobs was made by a request with another body. A producer cannot read the table itself.
create or replace function "dueq".came_from_other_request(_queue text, _ids bigint[], _digest text)
returns boolean language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  perform from jobs where queue = _queue and id = any (_ids) and request_digest <> _digest limit 1;
  return found;
end $$;

-- The positions of a group's jobs, from 1, in the order of their unique keys.
create or replace function "dueq".unique_key_order(_job_keys jsonb) returns integer[] immutable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return array(
    select n from jsonb_array_elements(_job_keys) with ordinality as given (own, n)
    order by own ->> 'unique_key' collate "C", n);
end $$;

-- Stores a group whose unique keys are all free, or, unless _replace, free or held by jobs that stay as they are. Gives the
-- ids as insert_group does. For any other group it changes nothing and gives null: taking some keys here and the rest
-- later would break their order, and so could deadlock.
create or replace function "dueq".insert_many_unique(
  _job "dueq".jobs, _ids bigint[], _payloads jsonb, _job_keys jsonb, _replace boolean
) returns bigint[] language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off set enable_sort = on as $$ -- dueq revision 2
declare
  _task text := coalesce(_job.task, '');
  _keys text[] := array(select own ->> 'unique_key' from jsonb_array_elements(_job_keys) own);
  _inserted bigint[];
  _held text[];
  _holders jsonb;
  _running jsonb;
begin
  perform from jobs where queue = _job.queue and coalesce(task, '') = _task and unique_key = any (_keys) and holder is not null limit 1;
  if not found and not exists (select from unnest(_keys) key where key is not null group by key having count(*) > 1) then
    -- ON CONFLICT would cost a fifth more for each row.
    insert into jobs (id, payload, size, key, subject, unique_key, holder, max_delay_ms, request_digest, enqueued_at, enqueued_by, validated, state, queue, task, topic, priority, schedule_at,
    expected_at, wake_at, tick, parent_id, timeout, keep, keep_failed, max_retries, max_stalls, retry_in, key_id, trace,
    expire_at, meta)
      select id, nullif(payload, '{"$dueq": "undefined"}'::jsonb), pg_column_size(payload), coalesce(own ->> 'key', _job.key), own ->> 'subject',
        unique_key, case when unique_key is not null then _job.enqueued_by end, _job.max_delay_ms, _job.request_digest,
        _job.enqueued_at, _job.enqueued_by, _job.validated, _job.state, _job.queue, _job.task, _job.topic, _job.priority, _job.schedule_at,
    _job.expected_at, _job.wake_at, _job.tick, _job.parent_id, _job.timeout, _job.keep, _job.keep_failed, _job.max_retries, _job.max_stalls, _job.retry_in, _job.key_id, _job.trace,
    _job.expire_at, _job.meta
      from (
        select * from rows from (unnest(_ids), unnest(_keys), jsonb_array_elements(_payloads), jsonb_array_elements(_job_keys))
          as given (id, unique_key, payload, own)
        order by unique_key collate "C", id) sorted;
  elsif _replace then
    return null;
  else
    with inserted as (
      insert into jobs (id, payload, size, key, subject, unique_key, holder, max_delay_ms, request_digest, enqueued_at, enqueued_by, validated, state, queue, task, topic, priority, schedule_at,
    expected_at, wake_at, tick, parent_id, timeout, keep, keep_failed, max_retries, max_stalls, retry_in, key_id, trace,
    expire_at, meta)
      select id, nullif(payload, '{"$dueq": "undefined"}'::jsonb), pg_column_size(payload), coalesce(own ->> 'key', _job.key), own ->> 'subject',
        unique_key, case when unique_key is not null then _job.enqueued_by end, _job.max_delay_ms, _job.request_digest,
        _job.enqueued_at, _job.enqueued_by, _job.validated, _job.state, _job.queue, _job.task, _job.topic, _job.priority, _job.schedule_at,
    _job.expected_at, _job.wake_at, _job.tick, _job.parent_id, _job.timeout, _job.keep, _job.keep_failed, _job.max_retries, _job.max_stalls, _job.retry_in, _job.key_id, _job.trace,
    _job.expire_at, _job.meta
      from (
        select * from rows from (unnest(_ids), unnest(_keys), jsonb_array_elements(_payloads), jsonb_array_elements(_job_keys))
          as given (id, unique_key, payload, own)
        order by unique_key collate "C", id) sorted
      on conflict (queue, coalesce(task, ''), unique_key) where holder is not null do nothing
      returning id)
    select coalesce(array_agg(id), '{}') into _inserted from inserted;
    _held := array(
      select unique_key from unnest(_ids, _keys) as given (id, unique_key) where id not in (select unnest(_inserted)));
    select coalesce(jsonb_object_agg(unique_key, id), '{}') into _running
    from jobs where queue = _job.queue and coalesce(task, '') = _task and unique_key = any (_held) and holder is not null and not (token is null and waits_for is null) and (token is null and expire_at <= _job.enqueued_at) is not true;
    -- The same lock as in insert_unique, but without a wait, since higher keys are taken already.
    select _running || coalesce(jsonb_object_agg(unique_key, id), '{}') into _holders from (
      select unique_key, id from jobs where queue = _job.queue and coalesce(task, '') = _task and unique_key = any (_held) and holder is not null and token is null and waits_for is null and (token is null and expire_at <= _job.enqueued_at) is not true
      for key share skip locked) waiting;
    _ids := array(
      select case when id in (select unnest(_inserted)) then id else -(_holders -> unique_key)::bigint end
      from unnest(_ids, _keys) as given (id, unique_key));
  end if;
  -- Looking after the insert leaves no gap: an enqueue that took a key under unique_for has committed by now, or waits.
  if array_position(_ids, null) is not null or (
    exists (select from taken_keys where queue = _job.queue and task = _task)
    and exists (select from taken_keys where queue = _job.queue and task = _task and unique_key = any (_keys) and until > _job.enqueued_at)
  ) then
    raise unique_violation;
  end if;
  return _ids;
exception when unique_violation then
  return null;
end $$;

create or replace function "dueq".check_cron(_pattern text) returns void strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _fields text[] := regexp_split_to_array(regexp_replace(_pattern, '^\s+|\s+$', '', 'g'), '\s+');
begin
  perform require(_pattern ~ '^\s*(@\w+|\S+(\s+\S+){4,6})\s*$', 'cron must be a pattern such as "0 8 * * MON".');
  -- AWS has no seconds and ends with the year, so its "?" stands where six fields here have the hour or the month.
  if cardinality(_fields) = 6 and '?' in (_fields[3], _fields[5]) then
    -- AWS numbers the days of the week from Sunday = 1.
    for _day in 1 .. 7 loop
      _fields[5] := regexp_replace(_fields[5], '(?<![#/0-9])' || _day, (_day - 1)::text, 'g');
    end loop;
    perform require(false, format(
      'cron looks like a pattern of AWS, but here the first of six fields is the second. Write it as "%s".',
      replace(array_to_string(_fields[1:5], ' '), '?', '*')));
  end if;
  if _fields[7] ~ '^[0-9]{4}([-,][0-9]{4})*$' then
    if extract(year from clock() - interval '1 day') > all (regexp_split_to_array(_fields[7], '[-,]')::integer[]) then
      raise warning 'The cron pattern "%" has no tick in the future, so the schedule will never run.', _pattern;
    end if;
  end if;
end $$;

-- Why a job may not be stored, or null. No producer can get past this, so no stored job can make a claim fail.
create or replace function "dueq".validation_error(_job "dueq".jobs, _job_keys jsonb) returns text immutable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _longest integer := length(_job.key);
  _bytes integer := coalesce(octet_length(_job.key), 0);
begin
  -- Nearly always each job's keys together are within the limit of one, which is quicker to see.
  if _job_keys is not null and exists (select from jsonb_array_elements(_job_keys) own where pg_column_size(own) > 255) then
    select greatest(_longest, max(length(part))), greatest(_bytes, max(octet_length(part))) into _longest, _bytes
    from jsonb_array_elements(_job_keys) own, jsonb_each_text(own) as parts (name, part);
  end if;
  return case
    when coalesce(length(_job.queue), 0) not between 1 and 255 then 'queue must be 1 to 255 characters.'
    when length(_job.task) not between 1 and 255 then 'task must be 1 to 255 characters.'
    when length(_job.topic) > 255 then 'topic must be at most 255 characters.'
    when _longest > 255 then 'key, unique_key and subject must be at most 255 characters.'
    when octet_length(_job.queue) + coalesce(octet_length(_job.task), 0) + _bytes > 2400
      then 'queue, task and key must together be at most 2400 bytes, to fit an index entry.'
    when length(_job.key_id) > 255 or length(_job.trace) > 1024 then 'key_id or trace is too long.'
    when _job.priority < -2147483647 then 'priority must be at least -2147483647.'
    when _job.max_retries < 0 then 'max_retries must be 0 or more.'
    when _job.max_stalls < 1 then 'max_stalls must be 1 or more.'
    when least(_job.timeout, _job.keep, _job.keep_failed) < '0'
      or greatest(_job.timeout, _job.keep, _job.keep_failed) > '36525 days'
      then 'timeout, keep and keep_failed must be from zero to 36525 days.'
    when not is_retry_policy(_job.retry_in) then 'retry_in must be a duration, a list of them, or { base, factor, max, jitter }.'
  end;
end $$;

create or replace function "dueq".is_retry_policy(_policy jsonb) returns boolean immutable strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _waits jsonb := case jsonb_typeof(_policy)
    when 'array' then _policy
    when 'object' then jsonb_build_array(_policy -> 'base', coalesce(_policy -> 'max', '0'))
    else jsonb_build_array(_policy) end;
begin
  return _waits <> '[]' and not _waits @? 'strict $[*] ? (@.type() != "number" || @ < 0 || @ > 3155760000000)'
    and (jsonb_typeof(_policy) <> 'object' or (
      _policy - '{base,factor,max,jitter}'::text[] = '{}'
      and coalesce(_policy -> 'factor', '3') between '1' and '1000'
      and jsonb_typeof(coalesce(_policy -> 'jitter', 'true')) = 'boolean'));
end $$;

-- A group is jobs that share their options: { queue, task, …options, payloads, marks? }, where "marks" lists each job's
-- own keys: { key, unique_key, subject }. Gives the ids in order, negative for duplicates. With _terms, the group is one job,
-- which is stored as claimed under them.
create or replace function "dueq".insert_group(_group jsonb, _parent bigint, _ids bigint[], _terms jsonb default null)
returns bigint[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _undefined constant jsonb := '{"$dueq": "undefined"}'::jsonb;
  _payloads jsonb := _group -> 'payloads';
  _job_keys jsonb := _group -> 'marks';
  _job jobs;
  _problem text;
  _i integer;
  _stored bigint[];
begin
  _job.queue := _group ->> 'queue';
  _job.task := _group ->> 'task';
  _job.topic := _group ->> 'topic';
  _job.key := _group ->> 'key';
  _job.key_id := _group ->> 'key_id';
  _job.trace := _group ->> 'trace';
  _job.parent_id := _parent;
  _job.priority := coalesce((_group -> 'priority')::integer, 0);
  _job.max_retries := _group -> 'max_retries';
  _job.max_stalls := _group -> 'max_stalls';
  _job.retry_in := _group -> 'retry_in';
  _job.timeout := ms_to_interval(_group -> 'timeout');
  _job.keep := ms_to_interval(_group -> 'keep');
  _job.keep_failed := ms_to_interval(_group -> 'keep_failed');
  _job.enqueued_at := clock();
  _job.enqueued_by := coalesce(nullif(current_setting('role'), 'none'), session_user);
  _job.validated := coalesce(_group -> 'validated' = 'true', false);
  _job.schedule_at := to_timestamptz(_group -> 'schedule_at', _job.enqueued_at);
  _job.expected_at := to_timestamptz(_group -> 'expected_at', _job.enqueued_at);
  _job.tick := _group ->> 'tick';
  if _group ?| '{expire_at,max_delay,unique_for,meta}' then
    _job.expire_at := to_timestamptz(_group -> 'expire_at', _job.enqueued_at);
    _job.max_delay_ms := _group -> 'max_delay';
    _job.unique_for_ms := _group -> 'unique_for';
    _job.meta := nullif(_group -> 'meta', '{}');
    if least(_job.max_delay_ms, _job.unique_for_ms) < 0 or greatest(_job.max_delay_ms, _job.unique_for_ms) > 3155760000000 then
      perform require(false, 'max_delay and unique_for must be from zero to 36525 days.');
    elsif jsonb_typeof(_job.meta) <> 'object' or octet_length(_job.meta::text) > 36864 then
      perform require(false, 'meta must be a small object.');
    elsif _job.schedule_at > _job.enqueued_at + _job.max_delay_ms * interval '1 millisecond' then
      _job.schedule_at := _job.enqueued_at + _job.max_delay_ms * interval '1 millisecond';
    end if;
  end if;
  _job.wake_at := case when _job.schedule_at > _job.enqueued_at then _job.schedule_at end;
  _job.state := case when _job.wake_at is null then 'ready' else 'scheduled' end;
  _job.attempt := 0;
  _job.retries := 0;
  _job.stalls := 0;
  if _terms is not null then
    _job.state := 'running';
    _job.attempt := 1;
    _job.token := _terms -> 'token';
    _job.worker := _terms ->> 'worker';
    _job.started_at := _job.enqueued_at;
    _job.wake_at := _job.enqueued_at + (_terms -> 'lease')::float8 * interval '1 millisecond';
  end if;
  _problem := validation_error(_job, _job_keys);
  if _problem is not null then
    perform require(false, _problem);
  end if;

  _ids := coalesce(_ids, reserve_ids(jsonb_array_length(_payloads)));
  if jsonb_array_length(_payloads) > 1 and not coalesce(_job_keys @? '$[*].unique_key', false) then
    insert into jobs (id, payload, size, key, subject, enqueued_at, enqueued_by, validated, state, queue, task, topic, priority, schedule_at,
    expected_at, wake_at, tick, parent_id, timeout, keep, keep_failed, max_retries, max_stalls, retry_in, key_id, trace,
    expire_at, meta)
    select _ids[n], nullif(payload, _undefined), pg_column_size(payload),
      coalesce(_job_keys -> (n::integer - 1) ->> 'key', _job.key), _job_keys -> (n::integer - 1) ->> 'subject',
      _job.enqueued_at, _job.enqueued_by, _job.validated, _job.state, _job.queue, _job.task, _job.topic, _job.priority, _job.schedule_at,
    _job.expected_at, _job.wake_at, _job.tick, _job.parent_id, _job.timeout, _job.keep, _job.keep_failed, _job.max_retries, _job.max_stalls, _job.retry_in, _job.key_id, _job.trace,
    _job.expire_at, _job.meta
    from jsonb_array_elements(_payloads) with ordinality as given (payload, n);
    return _ids;
  end if;

  -- That function takes its work back in a subtransaction, which on Citus does not catch the error of a shard.
  if cardinality(_ids) > 1 and _job.unique_for_ms is null and not _group ? 'idempotent' and current_setting('citus.shard_count', true) is null then
    _job.request_digest := left(_group ->> 'request_digest', 255);
    _stored := insert_many_unique(_job, _ids, _payloads, _job_keys, coalesce(_group ->> 'on_duplicate' = 'replace', false));
    if _stored is not null then
      return _stored;
    end if;
  end if;

  -- Keys are taken in sorted order, so that two groups cannot deadlock on them.
  foreach _i in array case when _job_keys is null then array_fill(1, array[cardinality(_ids)]) else unique_key_order(_job_keys) end loop
    _job.id := _ids[_i];
    _job.payload := nullif(_payloads -> (_i - 1), _undefined);
    _job.size := pg_column_size(_payloads -> (_i - 1));
    _job.key := coalesce(_job_keys -> (_i - 1) ->> 'key', _group ->> 'key');
    _job.subject := _job_keys -> (_i - 1) ->> 'subject';
    _job.unique_key := _job_keys -> (_i - 1) ->> 'unique_key';
    if _job.unique_key is null then
      insert into jobs (id, payload, size, key, subject, unique_key, holder, max_delay_ms, unique_for_ms, request_digest,
    token, started_at, attempt, worker, enqueued_at, enqueued_by, validated, state, queue, task, topic, priority, schedule_at,
    expected_at, wake_at, tick, parent_id, timeout, keep, keep_failed, max_retries, max_stalls, retry_in, key_id, trace,
    expire_at, meta)
    values (_job.id, _job.payload, _job.size, _job.key, _job.subject, _job.unique_key, _job.holder, _job.max_delay_ms, _job.unique_for_ms, _job.request_digest,
    _job.token, _job.started_at, _job.attempt, _job.worker, _job.enqueued_at, _job.enqueued_by, _job.validated, _job.state, _job.queue, _job.task, _job.topic, _job.priority, _job.schedule_at,
    _job.expected_at, _job.wake_at, _job.tick, _job.parent_id, _job.timeout, _job.keep, _job.keep_failed, _job.max_retries, _job.max_stalls, _job.retry_in, _job.key_id, _job.trace,
    _job.expire_at, _job.meta);
    else
      _job.request_digest := left(_group ->> 'request_digest', 255);
      _ids[_i] := insert_unique(_job, coalesce(_group ->> 'on_duplicate' = 'replace', false), (_group -> 'priority')::integer);
      if _ids[_i] > 0 and _group ? 'idempotent' then
        _job.id := _ids[_i];
        _ids[_i] := reuse_finished_job(_job);
      end if;
    end if;
  end loop;
  return _ids;
end $$;

-- A number such as 1e100000 is small when stored and huge when printed, so a few could make a whole claim too large to
-- send. JavaScript writes none, and so only other roles than the owner pay for this check.
create or replace function "dueq".is_printable(_json jsonb) returns boolean immutable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return octet_length(_json::text) <= 50 * pg_column_size(_json)::bigint + 1024;
end $$;

create or replace function "dueq".require_printable(_json jsonb) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform require(is_printable(_json), 'The payload holds numbers that are too large.');
end $$;

-- Not a part of insert_group: a trigger or a step must not fail because time has passed since its options were checked.
create or replace function "dueq".check_expiry(_options jsonb) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
begin
  perform require(to_timestamptz(_options -> 'expire_at', _now) > to_timestamptz(_options -> 'schedule_at', _now),
    'expire_at must be later than schedule_at, or the job could never run.');
end $$;

-- What every producer calls, directly or through enqueue and put. Gives the ids of all groups as one list.
create or replace function "dueq".add(_groups jsonb, _notify boolean default true) returns bigint[] language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _group jsonb;
  _ids bigint[] := '{}';
begin
  if session_user <> current_user then
    perform require_printable(_groups);
  end if;
  for _i in 0 .. jsonb_array_length(_groups) - 1 loop
    _group := _groups -> _i;
    if _group ->> 'task' = 'dueq.sql' then
      perform require(false, 'The task name "dueq.sql" is reserved for scheduled SQL.');
    elsif _group ? 'expire_at' then
      perform check_expiry(_group);
    end if;
    _ids := _ids || insert_group(_group, null, null);
    if _notify then
      perform signal('ready', _group ->> 'queue');
    end if;
  end loop;
  return _ids;
end $$;

-- The commonest call, one job of a task with no options, at half the cost of add. Names that may be invalid go to add, which says why.
create or replace function "dueq".add_plain(
  _queue text, _task text, _payload jsonb, _notify boolean, _validated boolean default false
) returns bigint language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _id bigint;
  _remembered text;
  _now timestamptz := clock();
  _role text := coalesce(nullif(current_setting('role'), 'none'), session_user);
begin
  if (octet_length(_queue) between 1 and 255 and octet_length(_task) between 1 and 255 and _task <> 'dueq.sql') is not true then
    return (add(jsonb_build_array(jsonb_build_object(
      'queue', _queue, 'task', _task, 'validated', _validated, 'payloads', jsonb_build_array(_payload))), _notify))[1];
  end if;
  if session_user <> current_user then
    perform require_printable(_payload);
  end if;
  _id := nextval('job_ids');
  if _id <= coalesce(nullif(current_setting('dueq.last_id', true), '')::bigint, _id) then
    _id := unused_id(_id);
  end if;
  _remembered := set_config('dueq.last_id', _id::text, false);
  insert into jobs (id, enqueued_at, enqueued_by, validated, priority, size, state, queue, task, payload)
  values (_id, _now, _role, _validated, 0, pg_column_size(_payload), 'ready', _queue, _task, nullif(_payload, '{"$dueq": "undefined"}'::jsonb));
  if _notify and not (current_setting('application_name') = 'Cloudflare Hyperdrive') then
    perform pg_notify('dueq.wake', json_build_array(current_schema(), 'ready', _queue, date_part('microseconds', now()))::text);
  end if;
  return _id;
end $$;

-- The same rules as checkMeta in base/meta.ts.
create or replace function "dueq".check_meta(_meta jsonb) returns void immutable strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if _meta = 'null' then
    return;
  end if;
  perform require(jsonb_typeof(_meta) = 'object' and not _meta @? 'strict $.* ? (@.type() != "string")', 'meta must be an object whose values are all text.');
  perform require(not _meta ?| array['', '$dueq'], 'meta must have no name that is empty or "$dueq".');
  perform require(count(*) <= 64 and sum(octet_length(key || value)) <= 4096, 'meta is larger than the limit of 64 members and 4096 bytes.')
  from jsonb_each_text(_meta);
end $$;

-- Checks one job that comes from SQL, and gives it in the JSON form that insert_group takes.
create or replace function "dueq".job_group(_options jsonb, _payload jsonb) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _limit integer := coalesce(nullif(current_setting('dueq.max_payload', true), '')::integer, 1048576);
  _job_keys jsonb := jsonb_strip_nulls(jsonb_build_object(
    'key', _options ->> 'key', 'unique_key', _options ->> 'unique_key', 'subject', _options ->> 'subject'));
begin
  perform require(octet_length(_payload::text) <= _limit,
    format('The payload is larger than the limit of %s bytes, which the setting dueq.max_payload changes.', _limit));
  perform require(not _payload @? 'strict $.**{101}',
    'The payload is nested more than 100 deep.');
  perform require(_options ->> 'on_duplicate' in ('keep', 'replace'), 'on_duplicate must be "keep" or "replace".');
  if coalesce(_options ->> 'max_delay', _options ->> 'unique_for', _options ->> 'meta') is not null then
    perform require(_options ->> 'max_delay' is null or (_job_keys ? 'unique_key' and _options @> '{"on_duplicate": "replace"}'),
      'max_delay needs a unique_key and on_duplicate "replace".');
    perform require(_options ->> 'unique_for' is null or _job_keys ? 'unique_key', 'unique_for needs a unique_key.');
    perform check_meta(_options -> 'meta');
  end if;
  -- SQL cannot know whether the task has limits, so the job always gets a key, if only the empty one.
  return jsonb_strip_nulls(_options - '{unique_key,subject}'::text[])
    || case when _options ? 'task' then '{"key": ""}' else '{}' end::jsonb
    || case when _job_keys = '{}' then '{}' else jsonb_build_object('marks', jsonb_build_array(_job_keys)) end
    || jsonb_build_object('payloads', jsonb_build_array(coalesce(_payload, '{"$dueq": "undefined"}')));
end $$;

create or replace function "dueq".enqueue(
  task text,
  payload jsonb default null,
  queue text default 'default',
  priority integer default null,
  schedule_at timestamptz default null,
  expected_at timestamptz default null,
  max_retries integer default null,
  retry_in interval default null,
  timeout interval default null,
  unique_key text default null,
  key text default null,
  subject text default null,
  on_duplicate text default null,
  max_stalls integer default null,
  keep interval default null,
  keep_failed interval default null,
  expire_at timestamptz default null,
  max_delay interval default null,
  unique_for interval default null,
  meta jsonb default null
) returns bigint language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  perform require(task is not null, 'task must be the name of a task, got null.');
  return abs((add(jsonb_build_array(job_group(jsonb_build_object('task', task, 'queue', queue,
    'priority', priority,
    'schedule_at', schedule_at,
    'expected_at', expected_at,
    'max_retries', max_retries,
    'retry_in', interval_to_ms(retry_in, 'retry_in'),
    'timeout', interval_to_ms(timeout, 'timeout'),
    'unique_key', unique_key,
    'key', key,
    'subject', subject,
    'on_duplicate', on_duplicate,
    'max_stalls', max_stalls,
    'keep', interval_to_ms(keep, 'keep'),
    'keep_failed', interval_to_ms(keep_failed, 'keep_failed'),
    'expire_at', expire_at,
    'max_delay', interval_to_ms(max_delay, 'max_delay'),
    'unique_for', interval_to_ms(unique_for, 'unique_for'),
    'meta', meta), payload))))[1]);
end $$;

create or replace function "dueq".put(
  queue text,
  data jsonb,
  topic text default null,
  priority integer default null,
  schedule_at timestamptz default null,
  expected_at timestamptz default null,
  max_retries integer default null,
  retry_in interval default null,
  timeout interval default null,
  unique_key text default null,
  key text default null,
  subject text default null,
  on_duplicate text default null,
  max_stalls integer default null,
  keep interval default null,
  keep_failed interval default null,
  expire_at timestamptz default null,
  max_delay interval default null,
  unique_for interval default null,
  meta jsonb default null
) returns bigint language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  return abs((add(jsonb_build_array(job_group(jsonb_build_object('topic', topic, 'queue', queue,
    'priority', priority,
    'schedule_at', schedule_at,
    'expected_at', expected_at,
    'max_retries', max_retries,
    'retry_in', interval_to_ms(retry_in, 'retry_in'),
    'timeout', interval_to_ms(timeout, 'timeout'),
    'unique_key', unique_key,
    'key', key,
    'subject', subject,
    'on_duplicate', on_duplicate,
    'max_stalls', max_stalls,
    'keep', interval_to_ms(keep, 'keep'),
    'keep_failed', interval_to_ms(keep_failed, 'keep_failed'),
    'expire_at', expire_at,
    'max_delay', interval_to_ms(max_delay, 'max_delay'),
    'unique_for', interval_to_ms(unique_for, 'unique_for'),
    'meta', meta), data))))[1]);
end $$;

-- A duration written in JSON, as milliseconds. PostgreSQL would take "10" for seconds and "5M" for minutes.
create or replace function "dueq".parse_duration(_text jsonb, _option text) returns jsonb stable strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform require(
    jsonb_typeof(_text) = 'string' and _text #>> '{}' ~ '^P|[A-Za-z]\s*$' and _text #>> '{}' !~ '^[^P]*\d\s*M\M',
    format('%s must be a duration such as "10s", got %s.', _option, left(_text::text, 60)));
  return interval_to_ms((_text #>> '{}')::interval, _option);
end $$;

-- One member of a job of enqueue_many, in the form that insert_group takes.
create or replace function "dueq".parse_option(_option text, _value jsonb) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _type text := jsonb_typeof(_value);
begin
  if _option in ('task', 'queue', 'unique_key', 'key', 'subject', 'on_duplicate') then
    perform require(_type in ('string', 'null'), format('%s must be text.', _option));
  elsif _option in ('priority', 'max_retries', 'max_stalls') then
    perform require(_value::text ~ '^(-?\d{1,10}|null)$', format('%s must be a whole number.', _option));
  elsif _option in ('schedule_at', 'expected_at', 'expire_at') and _value #>> '{}' ~ '^\d{4}-' then
    perform require(_value #>> '{}' ~* ':\d\d(\.\d+)? ?(Z|[+-]\d\d(:?\d\d)?)$',
      format('%s must end with its offset, such as "Z", got %s.', _option, left(_value::text, 60)));
  elsif _option = 'meta' then
    perform check_meta(_value);
  elsif _option = 'retry_in' and _type = 'array' then
    return (select coalesce(jsonb_agg(parse_duration(wait, _option)), '[]') from jsonb_array_elements(_value) wait);
  elsif _option = 'retry_in' and _type = 'object' then
    return _value || jsonb_build_object(
      'base', parse_duration(_value -> 'base', 'retry_in.base'), 'max', parse_duration(_value -> 'max', 'retry_in.max'));
  elsif _option in ('schedule_at', 'expected_at', 'retry_in', 'timeout', 'keep', 'keep_failed', 'expire_at', 'max_delay', 'unique_for') then
    return parse_duration(nullif(_value, 'null'), _option);
  else
    perform require(false, format('"%s" is not an option of a job.', left(_option, 60)));
  end if;
  return _value;
end $$;

create or replace function "dueq".enqueue_many(jobs jsonb) returns setof bigint language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _job jsonb;
  _options jsonb;
  _index integer;
begin
  perform require(jsonb_typeof(jobs) is not distinct from 'array', 'jobs must be a JSON array.');
  for _job, _index in select job, n - 1 from jsonb_array_elements(jobs) with ordinality as given (job, n) loop
    perform require(jsonb_typeof(_job -> 'task') is not distinct from 'string', 'Each job must be an object with a "task".');
    select '{"queue": "default"}' || jsonb_strip_nulls(jsonb_object_agg(key, parse_option(key, value))) into _options
    from jsonb_each(_job - 'payload');
    return next abs((add(jsonb_build_array(job_group(_options, _job -> 'payload'))))[1]);
  end loop;
exception when data_exception then
  raise invalid_parameter_value using message = concat('At index ' || _index || ': ', sqlerrm);
end $$;

create or replace function "dueq".as_json(_job "dueq".jobs) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return to_jsonb(_job) - array['logs', case when (_job).payload is null then 'payload' else '' end, case when (_job).result is null then 'result' else '' end, case when (_job).progress is null then 'progress' else '' end];
end $$;

-- The job's latest 20 errors, ending with this one, which is stamped with its attempt, time and worker.
create or replace function "dueq".with_error(_job "dueq".jobs, _error jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _stamp jsonb := jsonb_strip_nulls(jsonb_build_object('attempt', _job.attempt, 'at', clock(), 'worker', _job.worker));
  _errors jsonb := coalesce(_job.errors, '[]') || (_error || _stamp);
begin
  return case when jsonb_array_length(_errors) > 20 then _errors - 0 else _errors end;
end $$;

-- Writes back a job that the caller has locked and changed, and that is no longer running.
create or replace function "dueq".save_job(_job "dueq".jobs) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  update jobs
  set state = _job.state, token = null, wake_at = _job.wake_at, schedule_at = _job.schedule_at,
    finished_at = _job.finished_at, attempt = _job.attempt, retries = _job.retries, stalls = _job.stalls,
    errors = _job.errors, holder = _job.holder, replaced_by = _job.replaced_by, waits_for = null
  where queue = _job.queue and id = _job.id;
end $$;

-- Ends a job as 'failed' or 'cancelled'. The caller has locked it, and the root of its tree.
create or replace function "dueq".finish(_job "dueq".jobs, _state text, _defaults jsonb) returns "dueq".jobs language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _keep interval := coalesce(_job.keep_failed, ms_to_interval(_defaults -> 'keep_failed'), '1209600 seconds');
begin
  _job.state := _state;
  _job.holder := null;
  _job.finished_at := clock();
  -- A child stays for as long as its parent, which may still ask how it ended.
  _job.wake_at := case when _job.parent_id is null then _job.finished_at + _keep else 'infinity' end;
  perform save_job(_job);
  if _job.parent_id is not null then
    perform wake_parents(array[_job.parent_id], true);
  elsif _keep = '0' and _job.steps is null then
    perform delete_jobs(_job.queue, array[_job.id]);
  end if;
  if _job.key is not null then
    perform signal('ready', _job.queue);
  end if;
  return _job;
end $$;

-- Fails a job for good. _dead_letter is a group of one job, which is stored in the same commit. If it is JSON's true, the
-- worker has yet to make that from the job's contents. Then nothing changes, and the answer asks for it.
create or replace function "dueq".fail_for_good(_job "dueq".jobs, _defaults jsonb, _dead_letter jsonb)
returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if _dead_letter = 'true' then
    return as_json(_job) || '{"needs_dead_letter": true}';
  elsif jsonb_typeof(_dead_letter) = 'object' then
    _job.dead_letter_id := abs((insert_group(with_subject(_dead_letter, _job.subject), null, null))[1]);
    update jobs set dead_letter_id = _job.dead_letter_id where queue = _job.queue and id = _job.id;
    perform signal('ready', _dead_letter ->> 'queue');
  end if;
  return as_json(finish(_job, 'failed', _defaults));
end $$;

-- Completes jobs of one claim, and gives the ids of those that the token no longer holds.
create or replace function "dueq".complete(_queue text, _token bigint, _ids bigint[], _results jsonb, _default_keep interval)
returns bigint[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _keep interval := coalesce(_default_keep, '86400 seconds');
  _now timestamptz := clock();
  _utc timestamp := _now at time zone 'UTC';
  _deleting boolean;
  _roots_locked boolean := false;
  _done bigint[] := '{}';
  _related bigint[];
begin
  -- Jobs are deleted or updated, the likelier first, which nearly always leaves nothing for the other statement.
  -- Steps 1 and 2 take the jobs that are in no tree. Steps 3 and 4 take the rest, once their roots are locked.
  for _step in 1 .. 4 loop
    _deleting := (_keep = '0') = (_step in (1, 3));
    if _step = 3 then
      _roots_locked := lock_roots(_ids);
    end if;
    if _deleting then
      with done as (
        delete from jobs
        where queue = _queue and id = any (_ids) and token = _token and coalesce(keep, _keep) = '0' and parent_id is null
          and (_roots_locked or not (parent_id is not null or steps is not null))
        returning id, steps is not null as stepped)
      select _done || array_agg(id), array_agg(id) filter (where stepped) into _done, _related from done;
      if _related is not null then
        perform delete_dependents(_queue, _related);
      end if;
    else
      with done as (
        update jobs
        set state = 'completed', token = null, holder = null, finished_at = _now,
          result = case when _results is not null then _results -> int8out(id)::text end,
          wake_at = case when parent_id is null then (_utc + coalesce(keep, _keep)) at time zone interval '0' else 'infinity' end
        where queue = _queue and id = any (_ids) and token = _token
          and (coalesce(keep, _keep) <> '0' or parent_id is not null) and (_roots_locked or not (parent_id is not null or steps is not null))
        returning id, parent_id)
      select _done || array_agg(id), array_agg(parent_id) filter (where parent_id is not null) into _done, _related
      from done;
      if _related is not null then
        perform wake_parents(_related, false);
      end if;
    end if;
    if cardinality(_done) = cardinality(_ids) then
      return '{}';
    end if;
  end loop;
  return array(select unnest(_ids) except select unnest(_done));
end $$;

-- Records an error, and retries the job, fails it, or cancels it if it has been replaced.
-- _how may hold "final", "unstarted", a "schedule_at" and a "dead_letter".
create or replace function "dueq".fail(_queue text, _id bigint, _token bigint, _error jsonb, _defaults jsonb, _how jsonb)
returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job jobs;
begin
  select * into _job from jobs where queue = _queue and id = _id and token = _token and parent_id is null for update;
  if not found then
    perform lock_roots(array[_id]);
    select * into _job from jobs where queue = _queue and id = _id and token = _token for update;
  end if;
  if not found then
    return null;
  end if;
  if _how ? 'unstarted' then
    _job.attempt := _job.attempt - 1;
  end if;
  _job.errors := with_error(_job, _error);
  if _how ? 'final' or _job.retries >= coalesce(_job.max_retries, (_defaults -> 'max_retries')::integer, 3) then
    return fail_for_good(_job, _defaults, _how -> 'dead_letter');
  elsif _job.replaced_by is not null then
    _job := finish(_job, 'cancelled', _defaults);
    if _job.steps is not null then
      perform cancel_children(_id);
    end if;
    return as_json(_job);
  end if;
  _job.retries := _job.retries + 1;
  _job.schedule_at := coalesce(
    to_timestamptz(_how -> 'schedule_at', clock()),
    clock() + backoff(coalesce(_job.retry_in, _defaults -> 'retry_in', '{}'), _job.retries));
  _job.wake_at := case when _job.schedule_at > clock() then _job.schedule_at end;
  _job.state := case when _job.wake_at is null then 'ready' else 'scheduled' end;
  perform save_job(_job);
  perform signal('ready', _queue);
  return as_json(_job);
end $$;

-- Counts a stall. Without _defaults a task's limit may be unknown here, so the worker that claims it next applies it.
create or replace function "dueq".record_stall(
  _queue text, _id bigint, _token bigint, _error jsonb, _defaults jsonb, _dead_letter jsonb default null
) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job jobs;
begin
  -- Only with _defaults can a child fail here, and so reach its parent. Maintenance gives none, and waits for no root.
  if _defaults is not null then
    perform lock_roots(array[_id]);
  end if;
  select * into _job from jobs where queue = _queue and id = _id and token = _token for update;
  if not found then
    return null;
  end if;
  _job.stalls := _job.stalls + 1;
  _job.errors := with_error(_job, _error);
  if (_defaults is not null or _job.task is null)
    and _job.stalls >= coalesce(_job.max_stalls, (_defaults -> 'max_stalls')::integer, 3) then
    return fail_for_good(_job, _defaults, _dead_letter);
  elsif _job.replaced_by is not null and _job.steps is null then
    return as_json(finish(_job, 'cancelled', _defaults));
  end if;
  _job.state := 'ready';
  _job.wake_at := null;
  perform save_job(_job);
  perform signal('ready', _queue);
  return as_json(_job);
end $$;

-- Hands jobs back at no cost. Without _ids, every job of a claim whose answer was lost. Those in _unstarted never
-- reached their handler, and give their start back to the rate limits. A batch's start is its first job's.
create or replace function "dueq".release(_queue text, _token bigint, _ids bigint[], _unstarted bigint[])
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _lane record;
  _cancelled boolean;
begin
  if _ids is null then
    _ids := array(
      select id from jobs where queue = _queue and state = 'running' and wake_at is not null and token = _token
      order by wake_at);
    _unstarted := _ids;
  end if;
  perform lock_roots(_ids);
  for _lane in
    select counted.task, counted.key, count(*)::integer
    from jobs, unnest(array[jobs.task, ''], array[jobs.key, '']) counted (task, key)
    where queue = _queue and id = any (_unstarted) and token = _token and coalesce(batch_id, id) = id and counted.key is not null
    group by 1, 2
  loop
    -- A claim may have counted one key in several rows, one for each priority; a negative row settles them all.
    insert into starts (queue, task, key, latest_start, until, token, count)
    select queue, task, key, latest_start, until, token, -_lane.count from starts
    where queue = _queue and task = _lane.task and key = _lane.key and token = _token order by until limit 1;
  end loop;
  _cancelled := cancel_replaced(_queue, _token, _ids);
  update jobs set state = 'ready', token = null, wake_at = null, attempt = attempt - 1
  where queue = _queue and id = any (_ids) and token = _token;
  if not found then
    return _cancelled;
  end if;
  perform signal('ready', _queue);
  return true;
end $$;

-- Extends leases, and gives the ids of the jobs that their token no longer holds. It waits for no lock: a locked job
-- cannot be recovered either.
create or replace function "dueq".renew(_queue text, _token bigint, _ids bigint[], _lease interval)
returns bigint[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _until timestamptz := clock() + _lease;
  _held bigint[];
begin
  _held := array(select id from jobs where queue = _queue and id = any (_ids) and token = _token for update skip locked);
  -- A renewal also shows that a prefetched job has started.
  update jobs set wake_at = _until, prefetched = nullif(prefetched, true) where queue = _queue and id = any (_held);
  if cardinality(_held) < cardinality(_ids) then
    _held := array(select id from jobs where queue = _queue and id = any (_ids) and token = _token);
  end if;
  return array(select unnest(_ids) except select unnest(_held));
end $$;

-- Records the errors of those jobs that fare as the arguments say: they end, or are retried after _retries retries under the
-- policy _retry_in. It leaves out any whose end concerns another job. Gives their ids and their new state.
create or replace function "dueq".fail_alike(
  _queue text, _token bigint, _ids bigint[], _errors jsonb, _how jsonb,
  _is_final boolean, _retries integer, _retry_in jsonb, _roots_locked boolean,
  out failed_ids bigint[], out new_state text
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _max_retries integer := coalesce((_how #> '{defaults,max_retries}')::integer, 3);
  _final boolean := _how ? 'final';
  _now timestamptz := clock();
  _utc timestamp := _now at time zone 'UTC';
  _at jsonb := to_jsonb(_now);
  _keep interval;
  _policy jsonb;
  _wait_ms float8;
  _jitter float8;
  _wakes boolean;
begin
  if not _is_final then
    _policy := coalesce(_retry_in, _how #> '{defaults,retry_in}', '{}');
    _wait_ms := longest_backoff_ms(_policy, _retries + 1);
    _jitter := backoff_jitter(_policy);
    new_state := case when _wait_ms > 0 then 'scheduled' else 'ready' end;
    with done as (
      update jobs
      set state = new_state, token = null, waits_for = null, retries = retries + 1, schedule_at = (_utc + round(_wait_ms * (1 - _jitter * (hashint8(id # token) & 1023) / 1024.0::float8)) * interval '1 millisecond') at time zone interval '0',
        wake_at = case when _wait_ms > 0 then (_utc + round(_wait_ms * (1 - _jitter * (hashint8(id # token) & 1023) / 1024.0::float8)) * interval '1 millisecond') at time zone interval '0' end, errors = case when errors is null then jsonb_set(_errors -> int8out(id)::text, '{0,at}', _at) else case when jsonb_array_length(errors) >= 20 then errors - 0 else coalesce(errors, '[]') end || jsonb_set(_errors -> int8out(id)::text, '{0,at}', _at) end
      where queue = _queue and id = any (_ids) and token = _token and replaced_by is null and (_final or retries >= coalesce(max_retries, _max_retries)) = _is_final and (_roots_locked or not (parent_id is not null or steps is not null)) and retries = _retries and retry_in is not distinct from _retry_in returning id)
    select array_agg(id), count(*) > 0 into failed_ids, _wakes from done;
  elsif not _how ? 'dead_letter' then
    _keep := coalesce(ms_to_interval(_how #> '{defaults,keep_failed}'), '1209600 seconds');
    new_state := 'failed';
    with done as (
      update jobs
      set state = new_state, token = null, holder = null, waits_for = null, finished_at = _now,
        wake_at = (_utc + coalesce(keep_failed, _keep)) at time zone interval '0', errors = case when errors is null then jsonb_set(_errors -> int8out(id)::text, '{0,at}', _at) else case when jsonb_array_length(errors) >= 20 then errors - 0 else coalesce(errors, '[]') end || jsonb_set(_errors -> int8out(id)::text, '{0,at}', _at) end
      where queue = _queue and id = any (_ids) and token = _token and replaced_by is null and (_final or retries >= coalesce(max_retries, _max_retries)) = _is_final and (_roots_locked or not (parent_id is not null or steps is not null)) and parent_id is null and coalesce(keep_failed, _keep) <> '0' returning id, key)
    select array_agg(id), count(key) > 0 into failed_ids, _wakes from done;
  end if;
  if _wakes then
    perform signal('ready', _queue);
  end if;
end $$;

-- Records the errors of jobs of one claim and task. _errors has a list of one for each job's id, with its attempt and
-- worker. Jobs that fare alike share an UPDATE, and the rest go through fail. _how is as for that, and also holds
-- "defaults", the likely number of "retries" so far, and maybe "detail". Gives the FailedJobs of store/wire.ts.
create or replace function "dueq".fail_many(_queue text, _token bigint, _ids bigint[], _errors jsonb, _how jsonb)
returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _max_retries integer := coalesce((_how #> '{defaults,max_retries}')::integer, 3);
  _final boolean := _how ? 'final';
  _retries integer := _how -> 'retries';
  _roots_locked boolean := false;
  _group record;
  _done record;
  _by_id jsonb;
begin
  -- Mostly all fare as their task's definition says, and then no row has to be read first.
  _done := fail_alike(_queue, _token, _ids, _errors, _how, _final or _retries >= _max_retries, _retries, null, false);
  if cardinality(_done.failed_ids) = cardinality(_ids) and not _how ? 'detail' then
    return jsonb_build_object('by_id', '{}'::jsonb, 'all', _done.new_state);
  end if;
  select coalesce(jsonb_object_agg(id, _done.new_state), '{}') into _by_id from unnest(_done.failed_ids) id;
  for _group in
    select array_agg(id) as ids, (_final or retries >= coalesce(max_retries, _max_retries)) as is_final, retries, retry_in, (parent_id is not null or steps is not null) as in_tree
    from jobs where queue = _queue and id = any (_ids) and token = _token and replaced_by is null group by 2, 3, 4, 5
  loop
    if _group.in_tree and not _roots_locked then
      _roots_locked := lock_roots(_ids);
    end if;
    _done := fail_alike(
      _queue, _token, _group.ids, _errors, _how, _group.is_final, _group.retries, _group.retry_in, _roots_locked);
    select _by_id || coalesce(jsonb_object_agg(id, _done.new_state), '{}') into _by_id from unnest(_done.failed_ids) id;
  end loop;
  if _how ? 'detail' then
    select coalesce(jsonb_object_agg(id, to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end]), '{}') into _by_id
    from jobs where queue = _queue and id = any (_ids) and _by_id ? int8out(id)::text;
  end if;
  _ids := array(select id from unnest(_ids) id where not _by_id ? id::text);
  if _ids <> '{}' then
    perform lock_roots(_ids);
    select _by_id || jsonb_object_agg(id, fail(_queue, id, _token, _errors -> id::text -> 0, _how -> 'defaults', _how))
    into _by_id from unnest(_ids) id;
  end if;
  return jsonb_build_object('by_id', _by_id);
end $$;

-- A job without a subject takes that of the job which made it, so that erasure finds it even after that one is gone.
create or replace function "dueq".with_subject(_group jsonb, _subject text) returns jsonb immutable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return case when _subject is null then _group else jsonb_set(_group, '{marks}', jsonb_build_array(
    jsonb_build_object('subject', _subject) || coalesce(_group #> '{marks,0}', '{}'))) end;
end $$;

-- _groups are groups of one job, each with the "id" that was reserved for it.
create or replace function "dueq".insert_children(_parent bigint, _subject text, _groups jsonb) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _group jsonb;
begin
  for _group in select jsonb_array_elements(_groups) loop
    perform insert_group(with_subject(_group, _subject), _parent, array[(_group ->> 'id')::bigint]);
    perform signal('ready', _group ->> 'queue');
  end loop;
end $$;

-- Puts a running job off at no cost: until a time, until one of _children ends, or until a value is sent. _waiting is
-- null for a snooze. Otherwise it is kept in jobs.waiting, and may hold:
--   sent_count  the job waits for a value, and its run has seen this many;
--   join        the job needs all of _children, so it resumes when the last has ended or one has failed;
--   also        beside a join, children that each resume it;
--   ignore      beside a join, unfinished children that it does not wait for.
create or replace function "dueq".postpone(
  _queue text, _id bigint, _token bigint, _moment jsonb, _children bigint[], _waiting jsonb default null
) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _until timestamptz := to_timestamptz(_moment, clock());
  _waits_for text := case
    -- Revision 1 sends no _waiting, and joins any large number of children.
    when coalesce(_waiting ? 'join', cardinality(_children) > 16) then 'all'
    when cardinality(_children) > 0 then 'any' when _waiting is not null then 'none' end;
  _sent_count integer;
  _seen record;
begin
  perform lock_roots(array[_id]);
  if _waiting is null and cancel_replaced(_queue, _token, array[_id]) then
    return true;
  end if;
  update jobs
  set state = 'scheduled', token = null, attempt = attempt - 1, schedule_at = _until,
    wake_at = coalesce(_until, 'infinity'), waits_for = _waits_for, waiting = _waiting
  where queue = _queue and id = _id and token = _token
  returning sent_count into _sent_count;
  if not found then
    return false;
  end if;
  -- A value that was sent, or a child that ended, before this row was locked saw nobody waiting.
  if _sent_count > (_waiting -> 'sent_count')::integer then
    perform resume_job(_queue, _id);
  elsif cardinality(_children) > 0 then
    select count(*) filter (where finished_at is null) as unfinished, count(*) filter (where state = 'completed') as completed
    into _seen from jobs where id = any (_children);
    if _seen.unfinished < cardinality(_children) then
      perform wake_parents(array[_id], _seen.unfinished + _seen.completed < cardinality(_children));
    end if;
  end if;
  perform signal('ready', _queue);
  return true;
end $$;

-- Makes a suspended job ready. The caller has locked it.
create or replace function "dueq".resume_job(_queue text, _id bigint) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
begin
  update jobs set state = 'ready', schedule_at = _now, wake_at = null, waits_for = null where queue = _queue and id = _id;
  perform signal('ready', _queue);
end $$;

-- Called after children of these parents have ended. The caller holds the root's lock, which orders children that end at
-- the same time, so the last one sees the rest.
create or replace function "dueq".wake_parents(_parents bigint[], _failed boolean) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _parent record;
  _waits_for text;
  _also bigint[];
  _ignored bigint[];
begin
  for _parent in select id, queue from jobs where id = any (_parents) order by id loop
    select waits_for, coalesce(waiting ->> 'also', '{}'), coalesce(waiting ->> 'ignore', '{}') into _waits_for, _also, _ignored
    from jobs where queue = _parent.queue and id = _parent.id for update;
    -- A transaction above read committed, this one or another, would miss a child's end that its snapshot is too old for.
    -- A lock does not tell it that. A write does, and makes it start again.
    update jobs set waits_for = _waits_for where queue = _parent.queue and id = _parent.id;
    continue when _waits_for is null or _waits_for = 'none';
    if _waits_for = 'all' and not _failed then
      perform from jobs where parent_id = _parent.id and finished_at is null and id <> all (_also || _ignored) limit 1;
      if found and _also <> '{}' then
        continue when not exists (select from jobs where id = any (_also) and finished_at is not null);
      elsif found then
        continue;
      end if;
    end if;
    perform resume_job(_parent.queue, _parent.id);
  end loop;
end $$;

-- When jobs with steps are deleted, their entries and finished children go too. The unfinished carry on as jobs of their own.
create or replace function "dueq".delete_dependents(_queue text, _parents bigint[]) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _children record;
  _finished bigint[];
begin
  delete from entries where queue = _queue and job_id = any (_parents);
  for _children in select queue, array_agg(id) as ids from jobs where parent_id = any (_parents) group by queue loop
    update jobs set parent_id = null where queue = _children.queue and id = any (_children.ids) and finished_at is null;
    -- In a statement of its own, or Citus would send the call below to the shard.
    _finished := array(
      select id from jobs where queue = _children.queue and id = any (_children.ids) and parent_id + 0 is not null);
    perform delete_jobs(_children.queue, _finished);
  end loop;
end $$;

create or replace function "dueq".delete_jobs(_queue text, _ids bigint[]) returns integer language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _count integer;
  _parents bigint[];
begin
  perform keep_run_outcomes(_queue, _ids);
  with removed as (delete from jobs where queue = _queue and id = any (_ids) returning id, steps is not null as stepped)
  select count(*), array_agg(id) filter (where stepped) into _count, _parents from removed;
  if _parents is not null then
    perform delete_dependents(_queue, _parents);
  end if;
  return _count;
end $$;

-- Stores the entries of many jobs of one queue in one commit. Each is { id, token, position, content }, perhaps with the
-- "child_id" whose outcome it records, "children" to insert, or a job to "start". Gives { held, locked, started }. The
-- first two have tokens by job id: of the jobs whose entries are stored, and of those to be tried again. "started" has
-- the started jobs by "id position". It waits for no job's lock, so one job cannot hold up the others. Repeating an
-- entry changes nothing.
create or replace function "dueq".append_entries(_queue text, _ids bigint[], _tokens bigint[], _entries jsonb, _makes_jobs boolean)
returns jsonb language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _held jsonb;
  _count integer;
  _unmarked bigint[];
  _locked jsonb;
  _new text[];
  _entry record;
  _subject text;
  _child bigint;
  _started jsonb := '{}';
begin
  select jsonb_object_agg(id, token), count(*), array_agg(id) filter (where unmarked) into _held, _count, _unmarked from (
    select id, token, steps is null as unmarked from jobs
    where queue = _queue and id = any (_ids) and token = any (_tokens) for update skip locked) held;
  if _count < cardinality(_ids) then
    select jsonb_object_agg(id, token) into _locked from jobs where queue = _queue and id = any (_ids) and token = any (_tokens);
  end if;
  if _unmarked is not null then
    update jobs set steps = '[]' where queue = _queue and id = any (_unmarked);
  end if;
  with inserted as (
    insert into entries (job_id, queue, kind, position, stored_at, child_id, content)
    select id, _queue, 'step', position, _now, child_id, content
    from jsonb_to_recordset(_entries) as given (id bigint, token bigint, position integer, child_id bigint, content text)
    where (_held -> id::text)::bigint = token
    on conflict do nothing returning job_id, position)
  select array_agg(job_id || ' ' || position) into _new from inserted where _makes_jobs;

  if _makes_jobs then
    for _entry in
      select *, id || ' ' || position as name
      from jsonb_to_recordset(_entries) as given (id bigint, token bigint, position integer, children jsonb, start jsonb)
      where (_held -> id::text)::bigint = token and coalesce(children, start) is not null
    loop
      if _entry.name = any (_new) then
        select subject into _subject from jobs where queue = _queue and id = _entry.id;
        if _entry.start is null then
          perform insert_children(_entry.id, _subject, _entry.children);
          continue;
        end if;
        _child := (insert_group(with_subject(_entry.start, _subject), null, null))[1];
        perform signal('ready', _entry.start ->> 'queue');
        update entries set child_id = _child
        where job_id = _entry.id and queue = _queue and kind = 'step' and position = _entry.position;
      else
        select child_id into _child from entries
        where job_id = _entry.id and queue = _queue and kind = 'step' and position = _entry.position;
      end if;
      _started := _started || jsonb_build_object(_entry.name, _child);
    end loop;
  end if;
  return jsonb_build_object('held', _held, 'locked', _locked, 'started', _started);
end $$;

-- Gives { now, entries, children }: a job's entries from these positions on, and the rows of these children. Times are
-- milliseconds since 1970. A child's result is left out if it is large, so that the answer for a wide fan-out is never huge.
create or replace function "dueq".read_entries(_queue text, _id bigint, _from_step integer, _from_sent integer, _children bigint[])
returns json language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _entries json;
  _rows json;
begin
  select json_agg(json_build_object('kind', kind, 'position', position, 'child_id', child_id, 'content', content,
    'stored_at', floor(extract(epoch from stored_at) * 1000)))
  into _entries from (
    (select * from entries where job_id = _id and queue = _queue and kind = 'step' and position >= _from_step order by position)
    union all
    (select * from entries where job_id = _id and queue = _queue and kind = 'sent' and position >= _from_sent order by position)
  ) both_kinds;
  if _children <> '{}' then
    select json_agg(jsonb_build_object(
      'id', id, 'queue', queue, 'task', task, 'state', state, 'key_id', key_id, 'finished_at', finished_at,
      'heavy', pg_column_size(result) > 1500, 'result', case when pg_column_size(result) <= 1500 then result end,
      'errors', case when state = 'failed' then jsonb_build_array(errors -> -1) end
    ) - case when result is null then 'result' else '' end)
    into _rows from jobs where id = any (_children);
  end if;
  return json_build_object(
    'now', floor(extract(epoch from _now) * 1000), 'entries', coalesce(_entries, '[]'), 'children', coalesce(_rows, '[]'));
end $$;

-- Keeps a value for a job, and resumes the job if it waits for one. _content is the JSON of { topic, value }, sealed by
-- _key_id. Gives "stored" or "ended"; or, without _content or if that is not the job's key, how the job is sealed.
create or replace function "dueq".store_sent_value(_id bigint, _content text, _unique_key text, _key_id text)
returns jsonb language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _job jobs := lock_job(_id);
  _count integer := coalesce(_job.sent_count, 0);
  _bytes bigint := coalesce(_job.sent_bytes, 0) + octet_length(_content);
begin
  if _job.id is null or _job.finished_at is not null then
    return '"ended"';
  elsif _content is null or _job.key_id is distinct from _key_id then
    return jsonb_build_object('queue', _job.queue, 'task', _job.task, 'key_id', _job.key_id,
      'signed', _job.key_id is not null and _job.payload ->> '$dueq' = 'signed');
  end if;
  perform require(_job.task is not null, format('Job %s is a plain message, which cannot receive values.', _id));
  perform require(length(_unique_key) between 1 and 255, 'unique_key must be 1 to 255 characters.');
  if _unique_key is not null and exists (
    select from entries where job_id = _id and queue = _job.queue and kind = 'sent' and unique_key = _unique_key
  ) then
    return '"stored"';
  end if;
  if _count >= 10000 or _bytes > 16777216 then
    raise program_limit_exceeded using message = format(
      'Job %s has been sent all that a job takes: 10000 values, or 16777216 bytes as stored', _id);
  end if;
  insert into entries (job_id, queue, kind, position, stored_at, unique_key, content)
  values (_id, _job.queue, 'sent', _count, clock(), _unique_key, _content);
  -- A suspension compares this count with the one that its run saw, so a value that races it is not missed.
  update jobs set sent_count = _count + 1, sent_bytes = _bytes, steps = coalesce(steps, '[]')
  where queue = _job.queue and id = _id;
  if _job.waits_for is not null and _job.waiting ? 'sent_count' then
    perform resume_job(_job.queue, _id);
  end if;
  return '"stored"';
end $$;

create or replace function "dueq".send(id bigint, topic text, payload jsonb default null, unique_key text default null)
returns boolean language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _status jsonb;
begin
  perform require(id is not null, 'id must be the id of a job, got null.');
  perform require(coalesce(length(topic) between 1 and 255, false), 'topic must be 1 to 255 characters.');
  perform require(octet_length(payload::text) <= 65536,
    'The payload is larger than the limit of 65536 bytes for a sent value.');
  perform require(not payload @? 'strict $.**{101}', 'The payload is nested more than 100 deep.');
  _status := store_sent_value(
    id, jsonb_build_object('topic', topic, 'value', coalesce(payload, '{"$dueq": "undefined"}'))::text, unique_key, null);
  perform require(jsonb_typeof(_status) = 'string', format('Job %s is sealed, and SQL has no key to seal a value for it.', id));
  return _status = '"stored"';
end $$;

-- Resumes a job whose handler went on by itself after the run with _token had been suspended, and so was not waiting
-- for what the job waits for. The next run holds out for _patience milliseconds. Gives false until the suspension is recorded.
create or replace function "dueq".undo_suspension(_queue text, _id bigint, _token bigint, _patience integer)
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job record;
begin
  select token, waits_for, waiting into _job from jobs where queue = _queue and id = _id for update;
  if _job.waits_for is not null and (_job.waiting -> 'token')::bigint = _token then
    update jobs set waiting = jsonb_build_object('patience', _patience) where queue = _queue and id = _id;
    perform resume_job(_queue, _id);
  end if;
  return _job.token is distinct from _token;
end $$;

-- Adds lines to the logs of many jobs, and keeps the latest of each. A write is { queue, id, key_id, run, lines }. Each line
-- has that "run" and its "number" within it, so repeating a write changes nothing, and a gap shows what the worker dropped.
-- It needs no token, because a run may log after it has lost its job. It waits for no lock, and gives the ids to try again.
create or replace function "dueq".append_logs(_writes jsonb, _lease interval) returns jsonb language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _write jsonb;
  _queue text;
  _id bigint;
  _job record;
  _seen bigint;
  _latest bigint;
  _log jsonb;
  _locked bigint[] := '{}';
begin
  for _write in select jsonb_array_elements(_writes) loop
    _queue := _write ->> 'queue';
    _id := _write ->> 'id';
    select logs, key_id, started_at, token, wake_at into _job from jobs where queue = _queue and id = _id for no key update skip locked;
    if not found then
      _locked := _locked || array(select id from jobs where queue = _queue and id = _id);
      continue;
    end if;
    -- The job has been given another payload, or moved to another key, since these lines were logged.
    continue when _job.started_at is null or _job.key_id is distinct from _write ->> 'key_id';
    select coalesce(max((line -> 'number')::bigint), 0) into _seen
    from jsonb_array_elements(_job.logs -> 'lines') line where line -> 'run' = _write -> 'run';
    _latest := _write #> '{lines,-1,number}';
    continue when _latest <= _seen;
    select jsonb_build_object(
      'total', coalesce((_job.logs -> 'total')::bigint, 0) + _latest - _seen, 'lines', jsonb_agg(line order by place))
    into _log from (
      select line, place, count(*) over latest_first as lines, sum(octet_length(line::text)) over latest_first as bytes
      from jsonb_array_elements(coalesce(_job.logs -> 'lines', '[]') || jsonb_path_query_array(
        _write, '$.lines[*] ? (@.number > $seen)', jsonb_build_object('seen', _seen))) with ordinality as given (line, place)
      window latest_first as (order by place desc)) counted
    where lines <= 200 and bytes <= 65536;
    -- A renewal skips a locked job, so a job that logs all the time could otherwise lose its lease to these writes.
    if _job.token = (_write -> 'run')::bigint and _job.wake_at < clock() + _lease / 2 then
      _job.wake_at := clock() + _lease;
    end if;
    update jobs set logs = _log, wake_at = _job.wake_at where queue = _queue and id = _id;
  end loop;
  return to_jsonb(_locked);
end $$;

-- Limits each wait for a lock until the transaction ends, and gives true.
create or replace function "dueq".set_lock_timeout(_ms integer) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if current_setting('citus.shard_count', true) is null then
    return set_config('lock_timeout', _ms::text, true) is not null;
  end if;
  -- The waits are on the shards, and Citus passes on only a SET LOCAL statement in a block.
  set local citus.propagate_set_commands = 'local';
  execute format('do ''begin set local lock_timeout = %s; end''', _ms);
  return true;
end $$;

-- Finds and locks a job by its id alone. The lock names the queue, as a distributed table demands.
create or replace function "dueq".lock_job(_id bigint) returns "dueq".jobs language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := coalesce((select queue from jobs where id = _id), '');
  _job jobs;
begin
  select * into _job from jobs where queue = _queue and id = _id for update;
  return _job;
end $$;

-- The roots of the trees that these jobs are in. A job that is in no tree has none.
create or replace function "dueq".find_roots(_ids bigint[]) returns bigint[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _level bigint[] := _ids;
  _parents bigint[];
  _visited bigint[] := '{}';
  _roots bigint[] := '{}';
  _job record;
begin
  while _level <> '{}' loop
    _parents := '{}';
    for _job in
      select distinct parent_id, case when parent_id is null then id end as root_id from jobs
      where id = any (_level) and (parent_id is not null or steps is not null)
    loop
      if _job.root_id is not null then
        _roots := _roots || _job.root_id;
      elsif _job.parent_id <> all (_visited) then
        _parents := _parents || _job.parent_id;
      end if;
    end loop;
    _visited := _visited || _parents;
    _level := _parents;
  end loop;
  return _roots;
end $$;

-- Locks the roots of these jobs' trees. Without _wait, it gives false in the place of waiting for one.
create or replace function "dueq".lock_roots(_ids bigint[], _wait boolean default true) returns boolean language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _roots bigint[];
  _run record;
  _locked bigint[];
begin
  loop
    _roots := find_roots(_ids);
    _locked := '{}';
    exit when _roots = '{}';
    -- A lock names one queue, so neighbours in the order of ids share a statement for as long as their queue is the same.
    for _run in
      select queue, array_agg(id) as ids from (
        select id, queue, row_number() over (order by id) - row_number() over (partition by queue order by id) as run
        from jobs where id = any (_roots)) numbered
      group by queue, run order by min(id)
    loop
      if _wait then
        _locked := _locked || array(select id from jobs where queue = _run.queue and id = any (_run.ids) order by id for update);
      else
        _locked := _locked || array(select id from jobs where queue = _run.queue and id = any (_run.ids) for update skip locked);
      end if;
    end loop;
    -- When a root is deleted meanwhile, its unfinished children become roots, and are found by the next round.
    exit when not _wait or _locked @> _roots;
  end loop;
  return _locked @> _roots;
end $$;

-- Takes the roots for a whole batch of record_outcomes at once, since its operations come in no order of ids.
create or replace function "dueq".lock_roots_for(_outcomes jsonb) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _batch record;
  _in_trees bigint[] := '{}';
begin
  if jsonb_array_length(_outcomes) < 2 then
    return;
  end if;
  -- One probe spares an installation without children the look at each job. On Citus that probe would ask every shard.
  if current_setting('citus.shard_count', true) is null then
    perform from jobs where parent_id is not null order by parent_id limit 1;
    if not found then
      return;
    end if;
  end if;
  for _batch in
    select outcome ->> 'queue' as queue, array_agg(id) as ids
    from jsonb_array_elements(_outcomes) outcome,
      unnest(coalesce((outcome ->> 'ids')::bigint[], array[(outcome ->> 'id')::bigint])) id
    where outcome ->> 'kind' <> 'renew' group by 1
  loop
    _in_trees := _in_trees || array(select id from jobs where queue = _batch.queue and id = any (_batch.ids) and (parent_id is not null or steps is not null));
  end loop;
  if _in_trees <> '{}' then
    perform lock_roots(_in_trees);
  end if;
end $$;

-- _changes may hold priority, schedule_at, expected_at and "input". That is { payload, validated, has_new_subject,
-- was, now }, where the last two are { key_id, key, unique_key, subject } as the caller read them, and as they go
-- with the new payload.
-- Gives 'updated', or why not. The lock orders it with a claim: the job runs with all of the changes, or refuses them.
create or replace function "dueq".update_job(_id bigint, _changes jsonb) returns text language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job jobs := lock_job(_id);
  _old jobs := _job;
  _now timestamptz := clock();
  _input jsonb := _changes -> 'input';
  _has_new_subject boolean := coalesce(_input -> 'has_new_subject' = 'true', false);
  _is_first_seal boolean := _input #>> '{now,key_id}' is distinct from _job.key_id;
  _problem text;
begin
  if _job.id is null or _job.state in ('running', 'completed') then
    return 'unchangeable';
  end if;
  _job.priority := coalesce((_changes -> 'priority')::integer, _job.priority);
  if _changes ? 'expected_at' then
    _job.expected_at := to_timestamptz(nullif(_changes -> 'expected_at', 'null'), _now);
  end if;
  if _changes ? 'schedule_at' then
    _job.schedule_at := coalesce(to_timestamptz(nullif(_changes -> 'schedule_at', 'null'), _now), _now);
    if _job.finished_at is not null then
      return 'finished';
    elsif _job.waits_for is not null then
      return 'suspended';
    elsif _job.schedule_at >= _job.expire_at then
      return 'expires';
    end if;
    _job.wake_at := case when _job.schedule_at > _now then _job.schedule_at end;
    _job.state := case when _job.wake_at is null then 'ready' else 'scheduled' end;
  end if;
  if _input is not null then
    if _input -> 'was' <> jsonb_build_object(
      'key_id', _job.key_id, 'key', _job.key, 'unique_key', _job.unique_key, 'subject', _job.subject)
      or (_is_first_seal and (_job.steps is not null or _job.meta is not null))
      or (_has_new_subject and _job.steps is not null) then
      return 'stale';
    end if;
    _job.payload := nullif(_input -> 'payload', '{"$dueq": "undefined"}');
    _job.size := pg_column_size(_input -> 'payload');
    _job.validated := _input -> 'validated';
    -- What earlier runs left would lack the new seal, or escape the erasure of the old subject.
    if _is_first_seal or _has_new_subject then
      _job.logs := null;
      _job.progress := null;
    end if;
    if _has_new_subject or (_is_first_seal and _job.payload ->> '$dueq' <> 'signed') then
      _job.errors := (
        select jsonb_agg(jsonb_strip_nulls(jsonb_build_object(
          'attempt', error -> 'attempt', 'at', error -> 'at', 'worker', error -> 'worker',
          'name', 'Error', 'message', 'This error was removed when the input was changed.')) order by nth)
        from jsonb_array_elements(_job.errors) with ordinality errors (error, nth));
    end if;
    _job.key_id := _input #>> '{now,key_id}';
    _job.key := _input #>> '{now,key}';
    _job.unique_key := _input #>> '{now,unique_key}';
    _job.subject := _input #>> '{now,subject}';
    _problem := validation_error(_job, jsonb_build_array(_input -> 'now'));
    perform require(_problem is null, _problem);
    -- A job that has ended holds no key, so the unique index does not check it.
    if _job.holder is null and _job.unique_key <> _old.unique_key and exists (
      select from jobs where queue = _job.queue and coalesce(task, '') = coalesce(_job.task, '')
        and unique_key = _job.unique_key and holder is not null
    ) then
      return 'key_taken';
    end if;
  end if;

  begin
    update jobs
    set priority = _job.priority, expected_at = _job.expected_at, schedule_at = _job.schedule_at, wake_at = _job.wake_at,
      state = _job.state, payload = _job.payload, size = _job.size, validated = _job.validated, key_id = _job.key_id,
      key = _job.key, unique_key = _job.unique_key, subject = _job.subject, logs = _job.logs,
      progress = _job.progress, errors = _job.errors
    where queue = _job.queue and id = _id;
    if _job.unique_key <> _old.unique_key then
      perform move_taken_key(_job, _old.unique_key, _now);
    elsif _job.unique_for_ms is not null and _job.subject is distinct from _old.subject then
      update taken_keys set subject = _job.subject
      where queue = _job.queue and task = coalesce(_job.task, '') and unique_key = _job.unique_key and job_id = _id;
    end if;
  exception when unique_violation then
    return 'key_taken';
  end;
  if _job.finished_at is null then
    perform signal('ready', _job.queue);
  end if;
  return 'updated';
end $$;

-- Under unique_for, frees a job's old unique key and takes its new one from _now on.
create or replace function "dueq".move_taken_key(_job "dueq".jobs, _old_key text, _now timestamptz)
returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _taker bigint;
begin
  _job.enqueued_at := _now;
  delete from taken_keys
  where queue = _job.queue and task = coalesce(_job.task, '') and unique_key = _old_key and job_id = _job.id;
  if _job.unique_for_ms is null then
    _taker := key_taker(_job);
  else
    _taker := take_key(_job);
  end if;
  if _taker <> _job.id then
    raise unique_violation;
  end if;
end $$;

create or replace function "dueq".delete_job(_id bigint) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if erase_job(_id) = 0 then
    return false;
  end if;
  perform prune_schedules(array[_id]);
  return true;
end $$;

create or replace function "dueq".cancel(id bigint) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform lock_roots(array[id]);
  return cancel_locked(lock_job(id));
end $$;

create or replace function "dueq".cancel_locked(_job "dueq".jobs) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if _job.id is null or _job.finished_at is not null then
    return false;
  end if;
  if _job.state = 'running' then
    perform signal('stop', _job.id::text);
  end if;
  perform finish(_job, 'cancelled', null);
  if _job.steps is not null then
    perform cancel_children(_job.id);
  end if;
  return true;
end $$;

-- A child that has ended may have left children of its own running.
create or replace function "dueq".cancel_children(_parent bigint) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _child bigint;
begin
  for _child in select id from jobs where parent_id = _parent and (finished_at is null or steps is not null) order by id loop
    if not cancel_locked(lock_job(_child)) then
      perform cancel_children(_child);
    end if;
  end loop;
end $$;

-- Gives a failed or cancelled job, and such children of it, a fresh start; or runs a scheduled job now.
create or replace function "dueq".retry(id bigint) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform lock_roots(array[id]);
  return retry_locked(lock_job(id));
end $$;

create or replace function "dueq".retry_locked(_job "dueq".jobs) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _child bigint;
begin
  if _job.id is null or _job.state not in ('failed', 'cancelled', 'scheduled') then
    return false;
  end if;
  if _job.finished_at is not null then
    _job.retries := 0;
    _job.stalls := 0;
    _job.replaced_by := null;
    -- Whoever retries a job by hand wants it run, late or not.
    if _job.expire_at <= clock() then
      update jobs set expire_at = null where queue = _job.queue and id = _job.id;
    end if;
    _job.holder := case when _job.unique_key is not null then caller() end;
    if _job.steps is not null then
      for _child in select child.id from jobs child where parent_id = _job.id and state in ('failed', 'cancelled') loop
        -- A failure that the parent went on past is part of its history, so that child's work is not wanted any more.
        continue when coalesce((
          select child_id > 0 from entries
          where job_id = _job.id and queue = _job.queue and kind = 'step' and abs(child_id) = _child
          order by position desc limit 1), false);
        perform retry_locked(lock_job(_child));
      end loop;
    end if;
  end if;
  _job.state := 'ready';
  _job.schedule_at := clock();
  _job.wake_at := null;
  _job.finished_at := null;
  if _job.holder is null then
    perform save_job(_job);
  else
    begin
      perform save_job(_job);
    exception when unique_violation then
      -- A newer job has taken the key; this one runs without it.
      _job.holder := null;
      perform save_job(_job);
    end;
  end if;
  perform signal('ready', _job.queue);
  return true;
end $$;

-- Deletes a job with all its descendants, and gives their number.
create or replace function "dueq".erase_job(_id bigint) returns integer language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform lock_roots(array[_id]);
  return erase_locked(lock_job(_id));
end $$;

create or replace function "dueq".erase_locked(_job "dueq".jobs) returns integer language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _id bigint := _job.id;
  _count integer := 1;
  _child bigint;
begin
  if _job.id is null then
    return 0;
  end if;
  delete from jobs where queue = _job.queue and id = _id;
  delete from schedule_runs where job_id = _id;
  if _job.steps is not null then
    delete from entries where queue = _job.queue and job_id = _id;
    for _child in select id from jobs where parent_id = _id loop
      _count := _count + erase_locked(lock_job(_child));
    end loop;
  end if;
  if _job.state = 'running' then
    perform signal('stop', _id::text);
  end if;
  if _job.parent_id is not null then
    perform wake_parents(array[_job.parent_id], true);
  end if;
  if _job.key is not null and _job.finished_at is null then
    perform signal('ready', _job.queue);
  end if;
  return _count;
end $$;

-- Applies 'cancel', 'retry' or 'erase' to those of _ids that still match the filter once they are locked. Gives
-- { changed, busy }: a count, and the ids that were locked by others. Waiting for one while it holds another could deadlock,
-- so it waits for the first at most, and only with _wait_for_first.
create or replace function "dueq".change_jobs(_change text, _ids bigint[], _request jsonb, _wait_for_first boolean)
returns jsonb language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _only text := _request ->> 'queue';
  _states text[] := _request ->> 'states';
  _task text := _request ->> 'task';
  _messages boolean := _request ->> 'messages';
  _keys text[] := _request ->> 'keys';
  _unique_keys text[] := _request ->> 'unique_keys';
  _parent bigint := _request ->> 'parent_id';
  _worker text := _request ->> 'worker';
  _error text := lower(_request ->> 'error');
  _failure text := _request ->> 'failure';
  _group text := _request ->> 'group';
  _payload jsonb := _request ->> 'payload';
  _payload_text text := lower(_request ->> 'payload_text');
  _since timestamptz := to_timestamptz(_request -> 'since', clock());
  _until timestamptz := to_timestamptz(_request -> 'until', clock());
  _subjects text[] := _request ->> 'subjects';
  _id bigint;
  _wait boolean;
  _seen record;
  _job jobs;
  _changed integer := 0;
  _busy bigint[] := '{}';
begin
  foreach _id in array _ids loop
    _wait := _wait_for_first and _id = _ids[1];
    select queue, parent_id into _seen from jobs where id = _id and (_subjects is null or subject = any (_subjects)) and (_only is null or queue || '' = _only) and state || '' = any (_states) and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0)
      and (_unique_keys is null or unique_key = any (_unique_keys)) and (_parent is null or parent_id = _parent);
    continue when not found;
    if _seen.parent_id is not null and not lock_roots(array[_id], _wait) then
      _busy := _busy || _id;
      continue;
    end if;
    if _wait then
      select * into _job from jobs where queue = _seen.queue and id = _id and (_subjects is null or subject = any (_subjects)) and (_only is null or queue || '' = _only) and state || '' = any (_states) and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0)
      and (_unique_keys is null or unique_key = any (_unique_keys)) and (_parent is null or parent_id = _parent) for update;
    else
      select * into _job from jobs where queue = _seen.queue and id = _id and (_subjects is null or subject = any (_subjects)) and (_only is null or queue || '' = _only) and state || '' = any (_states) and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0)
      and (_unique_keys is null or unique_key = any (_unique_keys)) and (_parent is null or parent_id = _parent) for update skip locked;
    end if;
    if found then
      _changed := _changed + case _change
        when 'cancel' then cancel_locked(_job)::integer
        when 'retry' then retry_locked(_job)::integer
        when 'erase' then erase_locked(_job) end;
    else
      -- If it has stopped matching instead, the next call drops it.
      _busy := _busy || _id;
    end if;
  end loop;
  return jsonb_build_object('changed', _changed, 'busy', _busy);
end $$;

create or replace function "dueq".require_names(_queue text, _task text) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform require(coalesce(length(_queue), 0) between 1 and 255, 'queue must be 1 to 255 characters.');
  perform require(length(_task) between 1 and 255, 'task must be 1 to 255 characters.');
end $$;

-- Of two pauses the longer holds, so a handler's short one cannot end an operator's.
create or replace function "dueq".pause(queue text, task text default null, until timestamptz default null)
returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform require_names(queue, task);
  insert into pauses as stored (queue, task, until)
  values (pause.queue, coalesce(pause.task, ''), coalesce(pause.until, 'infinity'))
  on conflict on constraint pauses_pkey do update set until = greatest(stored.until, excluded.until);
  perform signal('controls', queue);
end $$;

create or replace function "dueq".resume(queue text, task text default null) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  perform require_names(queue, task);
  delete from pauses where pauses.queue = resume.queue and pauses.task = coalesce(resume.task, '');
  perform signal('ready', queue);
end $$;

-- Checks { "max": 10, "per": "1m" }, and gives it with "per" in milliseconds.
create or replace function "dueq".parse_rate_limit(_given jsonb) returns jsonb strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _per jsonb;
begin
  perform require(
    coalesce(jsonb_typeof(_given) = 'object' and _given ->> 'max' ~ '^[1-9]\d{0,9}$' and jsonb_typeof(_given -> 'per') = 'string'
      and jsonb_typeof(_given -> 'max') = 'number' and _given -> 'max' <= '2147483647', false),
    'rate_limit must be JSON such as {"max": 10, "per": "1m"}, where max is 1 or more.');
  perform require(_given - '{max,per}'::text[] = '{}', 'rate_limit takes only max and per.');
  _per := parse_duration(_given -> 'per', 'rate_limit.per');
  perform require(_per >= '1', 'rate_limit.per must be at least "1ms".');
  return jsonb_build_object('max', _given -> 'max', 'per', _per);
end $$;

-- Null gives a limit back to the code. One that is left out stays as it is.
create or replace function "dueq".override(
  queue text, task text default null,
  concurrency integer default -2147483648, rate_limit jsonb default '"unchanged"'
) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _task text := coalesce(task, '');
  _changes jsonb := '{}';
begin
  perform require_names(queue, task);
  if concurrency is distinct from -2147483648 then
    perform require(concurrency >= 1, 'concurrency must be 1 or more. To let nothing start, pause.');
    _changes := jsonb_build_object('concurrency', concurrency);
  end if;
  if rate_limit is distinct from '"unchanged"' then
    _changes := _changes || jsonb_build_object('rate_limit', parse_rate_limit(nullif(rate_limit, 'null')));
  end if;
  perform require(_changes <> '{}', 'override needs concurrency, rate_limit or both.');
  insert into overrides as stored (queue, task, limits) values (override.queue, _task, jsonb_strip_nulls(_changes))
  on conflict on constraint overrides_pkey do update set limits = jsonb_strip_nulls(stored.limits || _changes);
  delete from overrides where overrides.queue = override.queue and overrides.task = _task and limits = '{}';
  perform signal('controls', queue);
end $$;

create or replace view "dueq".controls as
select queue, nullif(task, '') as task, until is not null as paused, nullif(until, 'infinity') as until,
  (limits -> 'concurrency')::integer as concurrency,
  limits -> 'rate_limit' || jsonb_build_object('per', (limits #>> '{rate_limit,per}') || 'ms') as rate_limit
from (select * from "dueq".pauses where until > "dueq".clock()) pauses full join "dueq".overrides using (queue, task);

-- Cancels up to _limit expired jobs of a queue, and says whether more may be left. It waits for no lock.
create or replace function "dueq".expire(_queue text, _now timestamptz, _limit integer) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _error constant jsonb := '{"name": "DueqError", "code": "expired", "message": "The job passed its expire_at while it waited."}';
  _stamped jsonb := _error || jsonb_build_object('at', _now);
  _utc timestamp := _now at time zone 'UTC';
  _ids bigint[];
  _in_trees bigint[];
  _id bigint;
  _job jobs;
  _count integer;
begin
  if not exists (select from pg_index where indexrelid = to_regclass('jobs_expiring') and indisvalid) then
    return false;
  end if;
  select array_agg(id) filter (where not in_tree), array_agg(id) filter (where in_tree) into _ids, _in_trees from (
    select id, parent_id is not null or steps is not null as in_tree from jobs
    where queue = _queue and expire_at is not null and finished_at is null and token is null and expire_at <= _now order by expire_at limit _limit for update skip locked) due;
  if _ids is null and _in_trees is null then
    return false;
  end if;
  update jobs
  set state = 'cancelled', finished_at = _now, holder = null,
    wake_at = (_utc + coalesce(keep_failed, '1209600 seconds')) at time zone interval '0',
    errors = case when jsonb_array_length(errors) >= 20 then errors - 0 else coalesce(errors, '[]') end
      || jsonb_set(_stamped, '{attempt}', jsonb_in(int4out(attempt)))
  where queue = _queue and id = any (_ids);
  get diagnostics _count = row_count;
  foreach _id in array coalesce(_in_trees, '{}') loop
    continue when not lock_roots(array[_id], false);
    _job := lock_job(_id);
    _job.errors := with_error(_job, _error);
    perform cancel_locked(_job);
    _count := _count + 1;
  end loop;
  return _count = _limit;
end $$;

-- Expires one batch in all. Gives "more", and "next", the milliseconds until the next job that is waiting now expires.
create or replace function "dueq".expire_queues(_now timestamptz, out more boolean, out next float8) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := '';
  _first timestamptz;
begin
  more := false;
  if not exists (select from pg_index where indexrelid = to_regclass('jobs_expiring') and indisvalid) then
    return;
  end if;
  loop
    select queue, expire_at into _queue, _first from jobs where expire_at is not null and finished_at is null and token is null and queue > _queue order by queue, expire_at limit 1;
    exit when not found;
    if _first <= _now then
      more := expire(_queue, _now, 5000);
      exit when more;
      _first := (select expire_at from jobs where queue = _queue and expire_at is not null and finished_at is null and token is null and expire_at > _now order by expire_at limit 1);
    end if;
    next := least(next, extract(epoch from _first - _now) * 1000);
  end loop;
end $$;

-- Inserts or refreshes the row of a worker. _worker is the Heartbeat of store/wire.ts.
create or replace function "dueq".record_heartbeat(_worker jsonb) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
begin
  if _worker ? 'stopped' and _worker -> 'listens' = 'true' then
    perform signal('left', _worker ->> 'id');
  end if;
  insert into workers as old (
    id, host, pid, mode, version, concurrency, tasks, serves, schedules, limits, key_ids, heartbeat, started_at, seen_at, expires_at,
    stopped_at, holds_until, locked_on, listens, finishing)
  select id, host, pid, mode, version, concurrency, coalesce(tasks, '{}'), coalesce(serves, '{}'), coalesce(schedules, '{}'), coalesce(limits, '{}'), coalesce(key_ids, '{}'),
    heartbeat, _now, _now,
    _now + ms_to_interval(_worker -> 'expires_in'), case when _worker ? 'stopped' then _now end,
    _now + ms_to_interval(_worker -> 'holds_for'), locked_on, listens is true, finishing is true
  from jsonb_populate_record(null::workers, _worker)
  on conflict (id) do update
  set tasks = case when _worker ? 'tasks' and old.tasks <> excluded.tasks then excluded.tasks else old.tasks end,
    serves = case when _worker ? 'serves' and old.serves <> excluded.serves then excluded.serves else old.serves end,
    schedules = case when _worker ? 'schedules' and old.schedules <> excluded.schedules then excluded.schedules else old.schedules end,
    limits = case when _worker ? 'limits' and old.limits <> excluded.limits then excluded.limits else old.limits end,
    key_ids = case when _worker ? 'key_ids' and old.key_ids <> excluded.key_ids then excluded.key_ids else old.key_ids end,
    heartbeat = excluded.heartbeat, finishing = excluded.finishing,
    seen_at = excluded.seen_at, expires_at = excluded.expires_at, stopped_at = excluded.stopped_at,
    holds_until = excluded.holds_until, locked_on = excluded.locked_on, unlocked_at = null
  where old.heartbeat < excluded.heartbeat;
  return found;
end $$;

-- The other workers that hear notifications, and claim the very jobs that _worker does.
create or replace function "dueq".list_peers(_worker jsonb, _now timestamptz) returns text[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  -- The lock is on the connection that listens. Behind a pooler there is none, and notifications may not arrive.
  return array(
    select id from workers
    where stopped_at is null and expires_at > _now and listens and locked_on is not null and unlocked_at is null and not finishing and id <> _worker ->> 'id'
      and serves = _worker -> 'serves' and key_ids = (_worker ->> 'key_ids')::text[]);
end $$;

-- The end of each worker's hold, by its id. The views call this, because Citus lets no view join workers with jobs.
create or replace function "dueq".worker_holds() returns jsonb stable language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  return (select jsonb_object_agg(id, holds_until) from workers where holds_until is not null);
end $$;

-- The workers, other than _except, whose session lock has gone from a server that has been up all the while.
create or replace function "dueq".unlocked_workers(_except text, _now timestamptz) returns text[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _ids text[] := array(select id from workers where stopped_at is null and expires_at > _now and locked_on is not null and id is distinct from _except);
begin
  -- Reading the locks or the statistics costs something, so each is read only if it can matter.
  if _ids <> '{}' then
    _ids := array(
      select id from unnest(_ids) id where (hashtext('dueq.workers') & 2147483647, hashtext(id) & 2147483647) not in (
        select classid::bigint, objid::bigint from pg_locks where locktype = 'advisory' and objsubid = 2));
  end if;
  if _ids <> '{}' then
    _ids := array(select id from workers where id = any (_ids) and locked_on = concat(extract(epoch from pg_postmaster_start_time()), ' ', extract(epoch from pg_stat_get_bgwriter_stat_reset_time())));
  end if;
  return _ids;
end $$;

-- Ends the leases of workers that have lost their lock and not come back. Gives the milliseconds until the next such
-- worker's grace is over, or null.
create or replace function "dueq".expire_dead_workers(_except text, _now timestamptz) returns float8 language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _unlocked text[] := unlocked_workers(_except, _now);
  _worker workers;
  _dead_at timestamptz;
  _next timestamptz;
  _queue text;
  _ids bigint[];
begin
  if _unlocked = '{}' then
    return null;
  end if;
  -- The caller's own row comes first, or two workers that were cut off together could each wait for the other.
  perform from workers where id = _except for update;
  for _worker in select * from workers where id = any (_unlocked) and locked_on is not null for update skip locked loop
    _dead_at := greatest(coalesce(_worker.unlocked_at, _now) + interval '2 seconds', _worker.seen_at + interval '3.5 seconds');
    if _dead_at > _now then
      update workers set unlocked_at = _now where id = _worker.id and unlocked_at is null;
      _next := least(_next, _dead_at);
      continue;
    end if;
    update workers set expires_at = _now, holds_until = null, locked_on = null where id = _worker.id;
    for _queue in select jsonb_object_keys(_worker.serves) loop
      _ids := array(
        select id from jobs where queue = _queue and state = 'running' and wake_at > _now and worker = _worker.id
        order by wake_at for update skip locked);
      update jobs set wake_at = _now where queue = _queue and id = any (_ids);
    end loop;
  end loop;
  return extract(epoch from _next - _now) * 1000;
end $$;

-- Deletes workers that ended over an hour ago. Drains may come by the thousand, so only the last ten of those that serve
-- the same tasks are kept, and a hundred in all. The very last stays for a week, to show when it came.
create or replace function "dueq".prune_workers(_now timestamptz) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _ids text[];
begin
  _ids := array(
    select id from (
      select id, mode, seen_at, nth, row_number() over (partition by mode order by nth, seen_at desc) as overall
      from (
        select id, mode, seen_at, row_number() over (partition by mode, serves order by seen_at desc) as nth
        from workers where not (stopped_at is null and expires_at > _now)) ended) ranked
    where seen_at < _now - case when mode = 'drain' and nth = 1 then interval '7 days' else interval '1 hour' end
      or (mode = 'drain' and (nth > 10 or overall > 100)));
  if _ids <> '{}' then
    delete from workers where id = any (array(select id from workers where id = any (_ids) for update skip locked));
  end if;
end $$;

-- How many slots each live worker has taken, by its id. It does not wait for maintenance to find a worker dead, since none
-- may be left to run it. It and its callers are stable, so that a worker which starts meanwhile is not taken for dead.
create or replace function "dueq".worker_loads(_now timestamptz) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _unlocked text[] := unlocked_workers(null, _now);
  _live text[] := array(
    select id from workers where stopped_at is null and expires_at > _now and not (id = any (_unlocked) and seen_at + interval '3.5 seconds' <= _now));
  _queue text;
  _holders text[] := '{}';
begin
  for _queue in select distinct jsonb_object_keys(serves) from workers where id = any (_live) loop
    _holders := _holders || array(
      select worker from jobs where queue = _queue and state = 'running' and wake_at is not null
        and coalesce(batch_id, id) = id order by wake_at);
  end loop;
  -- What a worker holds beyond its slots is only fetched ahead.
  return (
    select coalesce(jsonb_object_agg(id, least(concurrency, cardinality(array_positions(_holders, id)))), '{}')
    from workers where id = any (_live));
end $$;

-- What dueq.workers() lists.
create or replace function "dueq".list_workers() returns jsonb stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _loads jsonb := worker_loads(_now);
  _queue text;
  _held jsonb := '[]';
  _by_worker jsonb;
begin
  for _queue in select distinct jsonb_object_keys(serves) from workers where stopped_at is null loop
    _held := _held || (
      select coalesce(jsonb_agg(job), '[]') from (
        select id, queue, task, started_at, worker, prefetched is true as prefetched from jobs
        where queue = _queue and state = 'running' and wake_at is not null and coalesce(batch_id, id) = id and task is not null
        order by wake_at limit 10000) job);
  end loop;
  select jsonb_object_agg(worker, list) into _by_worker from (
    select worker, jsonb_agg(jsonb_build_object('id', job_id::text, 'queue', queue, 'task', task, 'started_at', began) order by nth) as list
    from (
      select job.id as job_id, job.started_at as began, queue, task, worker,
        row_number() over (partition by worker order by prefetched, job.started_at, job.id) as nth
      from jsonb_to_recordset(_held) job (id bigint, queue text, task text, started_at timestamptz, worker text, prefetched boolean)
    ) ranked join workers on id = worker collate "C"
    where nth <= least(concurrency, 100) group by worker) lists;
  return (
    select coalesce(jsonb_agg(listed order by state <> 'live', mode <> 'drain' and state <> 'live', started_at desc), '[]')
    from (
      select id, host, pid, mode, state, version, array(select jsonb_object_keys(serves) order by 1) as queues, tasks,
        concurrency, started_at, seen_at, coalesce(_loads -> id, '0') as running, coalesce(_by_worker -> id, '[]') as jobs
      from workers, lateral (
        select case when _loads ? id then 'live' when stopped_at is null then 'dead' else 'stopped' end as state) states
      where state = 'live' or mode = 'drain' or seen_at >= _now - interval '1 hour') listed);
end $$;

-- The limits in the code of each queue, and of each task that is served under its own name. Where workers differ, it
-- takes the one that started last among those that have not ended, or else among all.
create or replace function "dueq".list_code_limits() returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
begin
  return (
    with descriptions as (
      select serves, limits, bool_or(stopped_at is null and expires_at > _now) as is_live, max(started_at) as started_at from workers group by 1, 2
    ), queues as materialized (
      select key as queue, value as names, limits -> key as terms, is_live, started_at from descriptions, jsonb_each(serves)
    )
    select coalesce(jsonb_agg(newest), '[]') from (
      select distinct on (queue, task) queue, task,
        case when task is null then terms -> 'limits' else terms -> 'tasks' -> task end as limits
      from queues, jsonb_array_elements_text(names || 'null') task
      where terms -> 'renamed' -> task is null
      order by queue, task, is_live desc, started_at desc) newest);
end $$;

-- The [queue, task] of ready jobs that have the name of one of the worker's tasks, but are in a queue where neither it nor
-- any other live worker claims that name. It probes the index once for each queue and task.
create or replace function "dueq".find_stranded(_worker jsonb, _now timestamptz) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := '';
  _task text := '';
  _stranded jsonb := '[]';
begin
  for _probe in 1 .. 1000 loop
    select queue, task into _queue, _task from jobs
    where state = 'ready' and task is not null and (queue, task) > (_queue, _task) order by queue, task limit 1;
    exit when not found;
    continue when not _worker -> 'tasks' ? _task or _worker -> 'serves' -> _queue ? _task;
    continue when exists (select from workers where stopped_at is null and expires_at > _now and serves -> _queue ? _task);
    _stranded := _stranded || jsonb_build_array(jsonb_build_array(_queue, _task));
  end loop;
  return _stranded;
end $$;

-- How long some running jobs had been due when they were claimed, in milliseconds by id. _ids has an array for each queue.
create or replace function "dueq".measure_waits(_ids jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text;
  _of_queue bigint[];
  _waits jsonb := '{}';
begin
  for _queue, _of_queue in select key, value::bigint[] from jsonb_each_text(_ids) loop
    select _waits || coalesce(jsonb_object_agg(id, date_part('epoch', started_at - greatest(schedule_at, enqueued_at)) * 1000), '{}')
    into _waits from jobs where queue = _queue and id = any (_of_queue) and (token is not null or state = 'completed');
  end loop;
  return _waits;
end $$;

-- _reports are RunReports of store/queries/run-history.ts. Sending one again changes nothing.
create or replace function "dueq".record_reports(_reports jsonb) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
begin
  insert into run_reports (at, worker, number, tallies)
  select at, worker, number, tallies
  from jsonb_to_recordset(_reports) as report (at timestamptz, worker text, number integer, tallies jsonb, resent boolean)
  where resent is not true or at > _now - interval '1 hour' / 2
  on conflict do nothing;
  return found;
end $$;

create or replace function "dueq".merge_histograms(_histograms jsonb[]) returns jsonb immutable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if cardinality(_histograms) = 1 then
    return _histograms[1];
  end if;
  return (
    select coalesce(jsonb_object_agg(key, total), '{}') from (
      select key, sum(value::bigint) as total from unnest(_histograms) histogram, jsonb_each(histogram) group by key) buckets);
end $$;

-- Adds the oldest reports to run_history, and says whether more are left. Whoever holds the very oldest does it.
create or replace function "dueq".add_up_reports() returns boolean language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _oldest tid := (select ctid from run_reports where tallies is not null order by at limit 1);
  _report record;
  _taken tid[] := '{}';
  _tallies integer := 0;
begin
  if _oldest is null then
    return false;
  end if;
  perform from run_reports where ctid = _oldest for update skip locked;
  if not found then
    return false;
  end if;
  for _report in
    select ctid as address, jsonb_array_length(tallies) as size from run_reports where tallies is not null
    order by at limit 1000 for update skip locked
  loop
    _taken := _taken || _report.address;
    _tallies := _tallies + _report.size;
    exit when _tallies >= 1000;
  end loop;
  insert into run_history as old (span, start, task, queue, completed,retried,failed,run_ms,waits,wait_ms,run_buckets,wait_buckets)
  select spans.span, date_bin(spans.span, at, 'epoch'), task, queue, sum(completed),sum(retried),sum(failed),sum(run_ms),sum(waits),sum(wait_ms),
    merge_histograms(array_agg(run_buckets)),merge_histograms(array_agg(wait_buckets))
  from run_reports, jsonb_populate_recordset(null::"dueq".run_history, tallies) tally, unnest(array[interval '1 minute',interval '1 hour',interval '365000 days']) spans (span)
  where run_reports.ctid = any (_taken)
  -- A late report can let two polls do this at once. In one order they cannot deadlock.
  group by 1, 2, 3, 4 order by 1, 2, 3, 4
  on conflict (span, start, task, queue) do update
  set completed = old.completed + excluded.completed,retried = old.retried + excluded.retried,failed = old.failed + excluded.failed,run_ms = old.run_ms + excluded.run_ms,waits = old.waits + excluded.waits,wait_ms = old.wait_ms + excluded.wait_ms,
    run_buckets = merge_histograms(array[old.run_buckets, excluded.run_buckets]),wait_buckets = merge_histograms(array[old.wait_buckets, excluded.wait_buckets]);
  update run_reports set tallies = null where ctid = any (_taken);
  return _tallies >= 1000;
end $$;

create or replace function "dueq".prune_run_history(_now timestamptz) returns void language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _old tid[];
begin
  _old := array(
    select ctid from run_history where span = interval '1 minute' and start < _now - interval '2 hours' order by start limit 5000 for update skip locked);
  if _old <> '{}' then
    delete from run_history where ctid = any (_old);
  end if;
  _old := array(
    select ctid from run_history where span = interval '1 hour' and start < _now - interval '8 days' order by start limit 5000 for update skip locked);
  if _old <> '{}' then
    delete from run_history where ctid = any (_old);
  end if;
  _old := array(
    select ctid from run_reports where at < _now - interval '1 hour' and tallies is null order by at limit 5000 for update skip locked);
  if _old <> '{}' then
    delete from run_reports where ctid = any (_old);
  end if;
end $$;

-- Takes back jobs whose lease has expired, and gives those that it charged a stall as a list, or null if it took none. It
-- leaves the jobs of the claims in _own, which are the caller's, and of the workers in _holders.
create or replace function "dueq".recover(
  _queue text, _now timestamptz, _own bigint[], _limit integer, _tasks_too boolean, _holders text[] default '{}'
) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _error constant jsonb := '{"name": "DueqError", "code": "lease_lost",
    "message": "The lease expired: the process died, hung or lost the database."}';
  _task_error constant jsonb := _error || jsonb_build_object('message',
    (_error ->> 'message') || ' If it was alive, and a handler was computing without yielding, set its task''s lease option.');
  _job record;
  _stalled jsonb;
  _all jsonb[] := '{}';
  _spared bigint[] := '{}';
  _bytes bigint := 0;
begin
  for _job in
    select id, token, task, prefetched and replaced_by is null as is_spared from jobs
    where queue = _queue and state = 'running' and wake_at <= _now and token <> all (_own) and (_tasks_too or task is null)
      and (worker is null or worker <> all (_holders))
    order by wake_at limit _limit for update skip locked
  loop
    if _job.is_spared then
      _spared := _spared || _job.id;
      continue;
    end if;
    _stalled := record_stall(_queue, _job.id, _job.token, case when _job.task is null then _error else _task_error end, null);
    _all := _all || _stalled;
    _bytes := _bytes + pg_column_size(_stalled);
    exit when _bytes > 32000000;
  end loop;
  if _spared <> '{}' then
    -- The attempt still counts, because the handler may have begun.
    update jobs set state = 'ready', token = null, wake_at = null, prefetched = false where queue = _queue and id = any (_spared);
    perform signal('ready', _queue);
  end if;
  return case when _all <> '{}' or _spared <> '{}' then to_jsonb(_all) end;
end $$;

-- Takes back the stall that an attempt was charged, on its worker's word that it never called the handler.
create or replace function "dueq".refund_stall(_queue text, _id bigint, _worker text, _attempt integer)
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _stall jsonb := jsonb_build_object('code', 'lease_lost', 'worker', _worker, 'attempt', _attempt);
  _errors jsonb;
begin
  select errors into _errors from jobs
  where queue = _queue and id = _id and stalls > 0 and state <> 'failed' and errors @> jsonb_build_array(_stall) for update;
  if not found then
    return false;
  end if;
  _errors := (select jsonb_agg(error) from jsonb_array_elements(_errors) error where not error @> _stall);
  update jobs set stalls = stalls - 1, errors = _errors where queue = _queue and id = _id;
  return true;
end $$;

-- The ids among _ids that the token no longer holds. Unlike a renewal it leaves the rows as they are.
create or replace function "dueq".find_lost(_queue text, _token bigint, _ids bigint[]) returns bigint[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _held bigint[] := array(select id from jobs where queue = _queue and id = any (_ids) and token = _token);
begin
  return array(select unnest(_ids) except select unnest(_held));
end $$;

-- The answer to an operation that was sent again because its first answer was lost. If the first had been applied, the
-- second found its jobs gone, so this works out what the first would have said.
create or replace function "dueq".answer_again(_operation jsonb, _answer jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _operation ->> 'queue';
  _worker text := _operation #>> '{resent,worker}';
  _attempt integer := _operation #> '{resent,attempt}';
  _id bigint := _operation -> 'id';
  _ids bigint[];
  _job jobs;
begin
  if _operation ->> 'kind' = 'complete' and _answer <> '[]' then
    _ids := array(select jsonb_array_elements_text(_answer)::bigint);
    -- A job that is gone was deleted as it completed.
    return to_jsonb(array(
      select id from jobs where queue = _queue and id = any (_ids) and (state <> 'completed' or worker is distinct from _worker)));
  elsif _operation ->> 'kind' not in ('fail', 'stall') or _answer is not null then
    return _answer;
  end if;
  select * into _job from jobs where queue = _queue and id = _id;
  if _job.state = 'completed' and _job.worker = _worker and _job.attempt = _attempt then
    -- A transactional task took the lost answer to its commit for a failure.
    return as_json(_job);
  elsif _job.errors @> jsonb_build_array(_operation -> 'error' || jsonb_build_object('worker', _worker, 'attempt', _attempt)) then
    if _job.attempt > _attempt then
      -- A later attempt has begun, and reports its own end.
      _job.state := 'ready';
      _job.attempt := _attempt;
      _job.finished_at := null;
    end if;
    return as_json(_job);
  end if;
  return null;
end $$;

create or replace function "dueq".lock_due(_queue text, _state text, _now timestamptz, _limit integer)
returns bigint[] language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return array(
    select id from jobs where queue = _queue and state = _state and wake_at <= _now
    order by wake_at limit _limit for update skip locked);
end $$;

-- Makes due jobs ready, and says whether more may be due.
create or replace function "dueq".promote(_queue text, _now timestamptz) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _ids bigint[] := lock_due(_queue, 'scheduled', _now, 10000);
begin
  if _ids <> '{}' then
    update jobs set state = 'ready', wake_at = null, waits_for = null where queue = _queue and id = any (_ids);
    -- Other workers skipped these rows while they were locked.
    perform signal('ready', _queue);
  end if;
  return cardinality(_ids) = 10000;
end $$;

-- Deletes a batch of finished jobs: those past their retention, or else those older than _age.
create or replace function "dueq".prune(_queue text, _age interval) returns integer language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _before timestamptz := _now - _age;
  _count integer := 0;
  _state text;
  _ids bigint[];
begin
  foreach _state in array '{completed,failed,cancelled}'::text[] loop
    if _age is null then
      _ids := lock_due(_queue, _state, _now, 5000 - _count);
    else
      _ids := array(
        select id from jobs where queue = _queue and state = _state and wake_at < 'infinity' and finished_at <= _before
        order by wake_at limit 5000 - _count for update skip locked);
    end if;
    if _ids <> '{}' then
      _count := _count + delete_jobs(_queue, _ids);
      perform prune_schedules(_ids);
    end if;
  end loop;
  return _count;
end $$;

-- The queues that hold a job which is not ready, found with one index probe each.
create or replace function "dueq".timed_queues() returns setof text language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _queue text := '';
begin
  loop
    select queue into _queue from jobs where wake_at is not null and queue > _queue order by queue, state, wake_at limit 1;
    exit when not found;
    return next _queue;
  end loop;
end $$;

-- Milliseconds until a queue's next job falls due or a rate limit loosens.
create or replace function "dueq".next_change(_queue text, _now timestamptz, _limited boolean) returns float8 language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _at timestamptz;
begin
  _at := (
    select wake_at from jobs where queue = _queue and state = 'scheduled' and wake_at > _now and wake_at < 'infinity'
    order by wake_at limit 1);
  if _limited then
    _at := least(_at, (select until from starts where queue = _queue and until > _now order by until limit 1));
  end if;
  return extract(epoch from _at - _now) * 1000;
end $$;

-- Recovers, promotes and prunes in every queue. Gives "more", "stalled", "problems", "checked_from" and "check_cost" of
-- run_maintenance's answer.
create or replace function "dueq".maintain_queues(_request jsonb, _now timestamptz) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _own bigint[] := _request ->> 'tokens';
  _holders text[];
  _queue text;
  _due text[];
  _phases constant text[] := '{scheduled,running,completed,failed,cancelled}';
  _from timestamptz[] := array(
    select coalesce(_request -> 'check_from' ->> phase, '-infinity')::timestamptz from unnest(_phases) phase);
  _first timestamptz[];
  _earliest timestamptz[] := array_fill(_now, array[cardinality(_phases)]);
  _began timestamptz;
  _cost float8 := 0;
  -- Each kind of work stops at its first full batch, so that this transaction stays short however many queues are behind.
  _more_to_recover boolean := false;
  _more_to_promote boolean := false;
  _more_to_prune boolean := false;
  _lost jsonb;
  _stalled jsonb := '[]';
  _problems jsonb := '[]';
begin
  for _queue in select timed_queues() loop
    _began := clock_timestamp();
    select array_agg(phase), array_agg(wake_at) into _due, _first from unnest(_phases, _from) as checked (phase, since), lateral (
      select wake_at from jobs where queue = _queue and state = phase and wake_at between since and _now order by wake_at limit 1) due;
    _cost := _cost + date_part('epoch', clock_timestamp() - _began) * 1000;
    continue when _due is null;
    _earliest := array(
      select least(earliest, _first[array_position(_due, phase)]) from unnest(_phases, _earliest) as checked (phase, earliest));
    if 'running' = any (_due) and not _more_to_recover then
      _holders := array(select id from workers where holds_until > _now and id is distinct from _request #>> '{worker,id}');
      _lost := recover(_queue, _now, _own, 1000, true, _holders);
      _more_to_recover := _lost is not null;
      _stalled := case when _request ? 'detail' then coalesce(_lost, '[]') else '[]' end;
    end if;
    if 'scheduled' = any (_due) and not _more_to_promote then
      _more_to_promote := promote(_queue, _now);
    end if;
    if _due && '{completed,failed,cancelled}' and not _more_to_prune then
      -- An application's foreign key or lock may refuse a deletion, which must not stop the rest.
      begin
        _more_to_prune := prune(_queue, null) = 5000;
      exception when integrity_constraint_violation or lock_not_available or raise_exception then
        _problems := _problems || to_jsonb(format('Queue %s: finished jobs cannot be pruned: %s.', to_json(_queue), sqlerrm));
      end;
    end if;
  end loop;
  return jsonb_build_object(
    'more', _more_to_recover or _more_to_promote or _more_to_prune, 'stalled', _stalled, 'problems', _problems,
    'check_cost', _cost, 'checked_from', (
      select jsonb_object_agg(phase, earliest - interval '2 seconds') from unnest(_phases, _earliest) as checked (phase, earliest)));
end $$;

-- One poll: the upkeep of workers, queues and schedules, and which of the caller's queues and schedules have work. The
-- request and the answer are MaintenanceRequest and MaintenanceResponse of store/queries/worker.ts.
create or replace function "dueq".run_maintenance(_request jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off set lock_timeout = '5s' as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _worker jsonb := _request -> 'worker';
  _queue text;
  _queues jsonb := '{}';
  _answer jsonb;
  _expiry record;
  _is_late boolean;
begin
  if coalesce((_request -> 'revision')::integer < 2, false) then
    return '{"obsolete": true}';
  end if;
  _answer := jsonb_build_object('now', _now, 'recheck_in', expire_dead_workers(_worker ->> 'id', _now));
  _answer := _answer || maintain_queues(_request, _now);
  _expiry := expire_queues(_now);
  if _expiry.more then
    _answer := _answer || '{"more": true}';
  elsif _expiry.next is not null then
    _answer := _answer || jsonb_build_object(
      'recheck_in', least((_answer ->> 'recheck_in')::float8, greatest(_expiry.next, 250)));
  end if;

  for _queue in select jsonb_array_elements_text(_request -> 'queues') loop
    select expire_at <= _now into _is_late from jobs
    where queue = _queue and state = 'ready' and num_nulls(task) = 0 order by -priority limit 1;
    _queues := _queues || jsonb_build_object(_queue, case
      when _is_late and _expiry.more then 250
      when found and not exists (select from pauses where queue = _queue and task = '' and until = 'infinity') then 0
      else next_change(_queue, _now, false) end);
  end loop;
  _answer := _answer || jsonb_build_object('queues', _queues) || maintain_schedules(_request -> 'schedules', _now, _worker ->> 'id');
  _answer := _answer || jsonb_build_object('peers', list_peers(_worker, _now));
  if _request ? 'find_stranded' then
    _answer := _answer || jsonb_build_object('stranded', find_stranded(_worker, _now));
  end if;
  perform prune_starts(_now);
  if prune_taken_keys(null) then
    _answer := _answer || '{"more": true}';
  end if;
  perform prune_workers(_now);
  if _request ? 'reports' then
    perform record_reports(_request -> 'reports');
  end if;
  if add_up_reports() then
    _answer := _answer || '{"more": true}';
  end if;
  if _request ? 'prune_history' then
    perform prune_run_history(_now);
  end if;

  -- A drain that finds nothing to do is recorded as stopped at once, which saves it a round trip.
  if _request ? 'stop_if_idle' and not _queues @? '$.* ? (@ == 0)' and _answer @> '{"more": false}' and _answer -> 'due' = '[]' then
    _worker := _worker || '{"stopped": true}';
    _answer := _answer || '{"stopped": true}';
  end if;
  -- It comes last, so that the worker's row is locked only for a moment. As a write, it also shows an idle worker that its
  -- server has been demoted.
  if _worker is not null then
    perform record_heartbeat(_worker);
  end if;
  return _answer;
end $$;

create or replace function "dueq".prune_starts(_now timestamptz) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := '';
  _expired tid[];
begin
  loop
    select queue into _queue from starts where queue > _queue order by queue, until limit 1;
    exit when not found;
    -- A claim that has read the clock but not yet counted the starts must still find them.
    _expired := array(
      select ctid from starts where queue = _queue and until < _now - interval '1 minute' for update skip locked);
    continue when _expired = '{}';
    delete from starts where queue = _queue and ctid = any (_expired);
  end loop;
end $$;

-- Claims from one queue. In status, "left" says that due jobs remain, "again" when another claim may get some, and
-- "next" in how many milliseconds time alone changes that. "taken" counts a batch once.
create or replace function "dueq".claim(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb,
  out rendered text, out taken integer, out status jsonb
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _now timestamptz := clock();
  -- The names of the worker's tasks without limits, in byte order.
  _bounds text[] := (_spec ->> 'plain')::text[] || repeat(chr(1114111), 256);
  -- Fair turns need every lane, so they cannot be taken from the front.
  _from_front boolean := _spec ? 'from_front' and not _spec @? '$.tasks.*.fair';
  _due_at timestamptz;
  _more_due boolean;
  _plain boolean;
  _next float8;
  _began timestamptz;
  _look_ahead jsonb;
  _claim record;
begin
  -- Finds the next scheduled job, and sets _plain if every ready job is of a known task without limits. For the latter
  -- it probes the index between those tasks' names, and so never reads their own dead entries.
  loop
    select
      (select wake_at from jobs where queue = _queue and state = 'scheduled' and wake_at < 'infinity' order by wake_at limit 1),
      not _from_front and (select true from unnest(_bounds) with ordinality as bounds (above, gap), lateral (
        select from jobs
        where queue = _queue and state = 'ready' and task > coalesce(_bounds[gap - 1], '') and task < above
        order by task, -priority limit 1) other limit 1) is null
    into _due_at, _plain;
    exit when (_due_at <= _now) is not true or _more_due is not null;
    _more_due := promote(_queue, _now);
  end loop;
  if _spec ? 'look_ahead' then
    _began := clock_timestamp();
    if has_urgent_jobs(_queue, (_spec #> '{from,0}')::integer, (_spec #>> '{from,1}')::timestamptz) then
      _spec := _spec - 'from';
    end if;
    _look_ahead := jsonb_build_object('look_ahead_cost', date_part('epoch', clock_timestamp() - _began) * 1000);
  end if;
  if _spec #> '{from,4}' is not null then
    _claim := claim_in_lane(_spec, _wanted, _first, _terms, _now);
  elsif _plain then
    _claim := claim_in_order(_spec, _wanted, _first, _terms, _now);
  else
    _claim := claim_by_lane(_spec, _wanted, _first, _terms, _from_front);
  end if;
  rendered := _claim.rendered;
  taken := _claim.taken;
  status := coalesce(_claim.status || _look_ahead, _claim.status);
  if _more_due then
    status := status || '{"left": true, "again": "now"}';
  elsif _wanted = 0 or status ->> 'again' is distinct from 'now' then
    if _wanted > 0 and taken = 0 then
      perform expire(_queue, _now, 100);
    end if;
    _next := case
      when _plain and (_due_at <= _now) is not true then date_part('epoch', _due_at - _now) * 1000
      else next_change(_queue, _now, not _plain) end;
    if not _plain and _spec @? '$.tasks.*.wait' then
      _next := least(_next, next_batch(_spec, (_terms ->> 'keys')::text[], _now));
    end if;
    status := status || jsonb_build_object('next', _next);
  end if;
end $$;

-- Whether a ready job has a higher priority than a position in jobs_ready, or an earlier expected_at.
create or replace function "dueq".has_urgent_jobs(_queue text, _rank integer, _expected timestamptz)
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return coalesce(
    (select true from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 0 and -priority < _rank order by -priority limit 1),
    (select true from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 0 and -priority = _rank and coalesce(expected_at, 'infinity') < _expected order by coalesce(expected_at, 'infinity') limit 1),
    false);
end $$;

-- Records outcomes. A caller's open transaction may hold one of the rows, and must not hold up the worker for long.
create or replace function "dueq".record_outcomes(_outcomes jsonb, _notify boolean default true)
returns jsonb language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off set lock_timeout = '500ms' as $$ -- dueq revision 2
declare
  _it jsonb;
  _queue text;
  _token bigint;
  _id bigint;
  _answer jsonb;
  _answers jsonb[] := '{}';
begin
  -- A batch of renewals waits for no job's lock, so it needs no lock order. Nor does measuring waits, or a last report.
  if jsonb_array_length(_outcomes) > 1 + (_outcomes #>> '{0,kind}' = 'waits')::integer
    and _outcomes #>> '{0,kind}' not in ('renew', 'verify', 'heartbeat') then
    perform lock_roots_for(_outcomes);
  end if;
  for _i in 0 .. jsonb_array_length(_outcomes) - 1 loop
    _it := _outcomes -> _i;
    _queue := _it ->> 'queue';
    _token := _it -> 'token';
    -- A payload that passed its producer's schema may be a newer deploy's, so it keeps its retries.
    if _it ? 'bad_input' then
      _id := _it -> 'id';
      perform from jobs where queue = _queue and id = _id and validated;
      _it := case when found then _it - 'final' else _it end;
    end if;
    _answer := case _it ->> 'kind'
      when 'complete' then
        to_jsonb(complete(_queue, _token, (_it ->> 'ids')::bigint[], _it -> 'results', ms_to_interval(_it -> 'keep')))
      when 'release' then
        to_jsonb(release(_queue, _token, (_it ->> 'ids')::bigint[], (_it ->> 'unstarted')::bigint[]))
      when 'fail' then fail(_queue, (_it ->> 'id')::bigint, _token, _it -> 'error', _it -> 'defaults', _it)
      when 'fail_many' then fail_many(_queue, _token, (_it ->> 'ids')::bigint[], _it -> 'errors', _it - 'errors')
      when 'stall' then record_stall(_queue, (_it ->> 'id')::bigint, _token, _it -> 'error', _it -> 'defaults', _it -> 'dead_letter')
      when 'postpone' then
        to_jsonb(postpone(_queue, (_it ->> 'id')::bigint, _token, _it -> 'until', (_it ->> 'children')::bigint[], _it -> 'waiting'))
      when 'renew' then to_jsonb(renew(_queue, _token, (_it ->> 'ids')::bigint[], ms_to_interval(_it -> 'lease')))
      when 'verify' then to_jsonb(find_lost(_queue, _token, (_it ->> 'ids')::bigint[]))
      when 'refund' then
        to_jsonb(refund_stall(_queue, (_it ->> 'id')::bigint, _it ->> 'worker', (_it -> 'attempt')::integer))
      when 'waits' then measure_waits(_it -> 'of')
      when 'reports' then to_jsonb(record_reports(_it -> 'reports'))
      when 'heartbeat' then to_jsonb(record_heartbeat(_it -> 'worker'))
    end;
    if _it ? 'resent' then
      _answer := answer_again(_it, _answer);
    end if;
    _answers := _answers || _answer;
    if _notify and _it ? 'notify' then
      perform signal('ready', _queue);
    end if;
  end loop;
  return to_jsonb(_answers);
end $$;

-- One round trip of a worker: records the outcomes of the last batch, then claims the next from its queues in the order given.
create or replace function "dueq".record_and_claim(_outcomes jsonb, _queues jsonb, _wanted integer, _terms jsonb)
returns text language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off set lock_timeout = '5s' as $$ -- dueq revision 2
declare
  _answers jsonb := case when _outcomes = '[]' then _outcomes else record_outcomes(_outcomes, false) end;
  _claim record;
  -- The queues in which an outcome may let another worker start a job.
  _freed jsonb := case when _outcomes <> '[]' then jsonb_path_query_array(_outcomes, '$[*] ? (exists (@.notify)).queue') end;
  _now timestamptz := clock();
  _spec jsonb;
  _queue text;
  _claims text;
  _taken integer := 0;
begin
  if coalesce((_terms -> 'revision')::integer < 2, false) then
    return jsonb_build_object('now', clock(), 'answers', _answers, 'claims', '[]'::jsonb, 'obsolete', true);
  end if;
  for _i in 0 .. jsonb_array_length(_queues) - 1 loop
    _spec := _queues -> _i;
    _queue := _spec ->> 'name';
    if (_spec ?| '{limits,renamed}'
    or exists (select from pauses where queue = _queue and until > _now) or exists (select from overrides where queue = _queue)) then
      _claim := claim_under_controls(_spec, _wanted - _taken, _taken = 0, _terms);
    else
      _claim := claim(_spec, _wanted - _taken, _taken = 0, _terms);
    end if;
    _claims := concat(_claims || ',', '{"status":', _claim.status, ',"jobs":[', _claim.rendered, ']}');
    _taken := _taken + _claim.taken;
    if _claim.status ? 'full' then
      _freed := _freed - _queue;
    end if;
    exit when _wanted > 0 and (_taken = _wanted or _claim.status ?| '{last_chance,batches}');
  end loop;
  if _freed <> '[]' then
    perform signal('ready', name) from (select distinct jsonb_array_elements_text(_freed) as name) queues;
  end if;
  return concat('{"now":', to_json(clock()), ',"answers":', _answers, ',"claims":[', _claims, ']}');
end $$;

-- The function add for one job without a unique key, from a process whose own worker has a free slot. If a claim would take
-- this job first, it is stored as claimed under _terms, which saves a commit. Gives { id }, and for a claimed job also
-- "now" and the "job" as a claim sends it.
create or replace function "dueq".add_claimed(_group jsonb, _notify boolean, _terms jsonb) returns text language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _queue text := _group ->> 'queue';
  _now timestamptz := clock();
  _detail boolean := _terms ? 'detail';
  _id bigint;
  _rendered text;
begin
  if coalesce((_terms -> 'revision')::integer < 2, false) or _group ?| '{schedule_at,expire_at}' or coalesce(
    (select true from pauses where queue = _queue and until > _now limit 1),
    (select true from overrides where queue = _queue limit 1), false
  ) or coalesce(
    (select true from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 0 order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1),
    (select true from jobs where queue = _queue and state = 'scheduled' and wake_at <= _now order by wake_at limit 1), false
  ) then
    return jsonb_build_object('id', (add(jsonb_build_array(_group), _notify))[1]);
  end if;
  _id := (insert_group(_group, null, null, _terms))[1];
  select '[' || id::text || ',' || to_json(task)::text || case
    when attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      '"heavy":' || (case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end)::text,
      '"size":' || (case when heavy then size end)::text,
      '"stalls":' || (nullif(stalls, 0))::text,
      '"max_stalls":' || (max_stalls)::text,
      '"timeout":' || (extract(epoch from timeout) * 1000)::text,
      '"key_id":' || (to_json(key_id))::text,
      '"trace":' || (to_json(trace))::text,
      '"meta":' || (meta)::text,
      '"expire_at":' || (to_json(extract(epoch from expire_at) * 1000))::text,
      '"job":' || (case when not heavy then job end)::text) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end into _rendered from (
    select ctid as address, id, task, 0 as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > 16384 or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs where queue = _queue and id = _id) stored;
  return concat('{"id":', _id, ',"now":', to_json(_now), ',"job":', _rendered, '}');
end $$;

-- Completes a transactional task's job in its own transaction. It raises an error if the job is no longer the claim's, so
-- a COMMIT can be sent along without waiting for the answer. That is the answer to _before, operations for record_outcomes.
create or replace function "dueq".complete_in_transaction(
  _queue text, _id bigint, _token bigint, _result jsonb, _keep_ms float8, _notify boolean, _idle_ms text, _before jsonb
) returns jsonb language plpgsql set search_path = "dueq", pg_temp set enable_seqscan = off set lock_timeout = '500ms' as $$ -- dueq revision 2
declare
  _keep interval := _keep_ms * interval '1 millisecond';
  _now timestamptz;
  _utc timestamp;
  _answers jsonb;
  -- If the process stops before the commit, the job's row must not stay locked.
  _ignored text := set_config('idle_in_transaction_session_timeout', _idle_ms, true);
begin
  -- An enqueue runs with the owner's rights, and on Citus no other role may then use that shard in this transaction.
  if not current_setting('citus.shard_count', true) is null then
    begin
      perform from jobs where queue = _queue and id = _id;
    exception when active_sql_transaction then
      return complete_as_owner(_queue, _id, _token, _result, _keep_ms, _notify, _idle_ms, _before);
    end;
  end if;
  -- Serializable transactions take turns from here on, or their completions would conflict over the pages of the primary key.
  if current_setting('transaction_isolation') = 'serializable' then
    perform lock_completions();
  end if;
  if _before is not null then
    _answers := record_outcomes(_before);
  end if;
  _now := clock();
  _utc := _now at time zone 'UTC';
  -- Each job has a commit of its own, so the usual one is spared the lists of the function complete.
  update jobs
  set state = 'completed', token = null, holder = null, finished_at = _now, result = _result,
    wake_at = (_utc + coalesce(keep, _keep)) at time zone interval '0'
  where queue = _queue and id = _id and token = _token and coalesce(keep, _keep) <> '0' and not (parent_id is not null or steps is not null);
  if not found then
    if record_outcomes(jsonb_build_array(jsonb_build_object('kind', 'complete', 'queue', _queue, 'token', _token,
      'ids', array[_id]::text, 'keep', _keep_ms, 'results', case when _result is null then '{}' else jsonb_build_object(_id, _result) end
    ))) <> '[[]]' then
      raise sqlstate 'P0D01' using message = 'the job was cancelled, or another process has taken it over';
    end if;
  end if;
  if _notify then
    perform signal('ready', _queue);
  end if;
  return _answers;
end $$;

-- Only a worker may call it, and it changes only tables that a worker may change anyway.
create or replace function "dueq".complete_as_owner(
  _queue text, _id bigint, _token bigint, _result jsonb, _keep_ms float8, _notify boolean, _idle_ms text, _before jsonb
) returns jsonb language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  return complete_in_transaction(_queue, _id, _token, _result, _keep_ms, _notify, _idle_ms, _before);
end $$;

-- Claims one ready job if it is not paused and all limits let it start. Under "ordered" it claims the job that is
-- next for its key, which has to run first. Gives null if it claims none.
create or replace function "dueq".claim_by_id(_spec jsonb, _id bigint, _terms jsonb) returns text language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _keys text[] := _terms ->> 'keys';
  _detail boolean := _terms ? 'detail';
  _now timestamptz := clock();
  _task text;
  _lane text;
  _rank integer;
  _limits jsonb;
  _unindexed boolean;
  _address tid;
  _rendered text;
begin
  select task, coalesce(key, ''), -priority into _task, _lane, _rank from jobs where queue = _queue and id = _id;
  -- A job that a handler waits for does not wait for its batch to fill.
  _limits := nullif(_spec -> 'tasks' -> _task, 'null') - 'wait';
  if _spec ? 'paused' or (_spec -> 'tasks' ? _task) is not true then
    return null;
  elsif _limits is not null or _spec ? 'limits' then
    if not lock_limits(_queue) then
      return null;
    end if;
    _now := clock();
    if _spec ? 'limits' and queue_room(_queue, _spec -> 'limits', _now) = 0 then
      return null;
    end if;
    if _limits ? 'ordered' then
      select id, key is null into _id, _unindexed from jobs
      where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') = _lane
        and (expire_at is null or expire_at > _now)
      order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
      if not _unindexed then
        select (select id from jobs where queue = _queue and task = _task and key = it.lane and state = 'ready' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1) into _id from (select _lane as lane) it;
      end if;
    end if;
    if (select least(
        1000000,
        case when _limits ?| '{ordered,concurrency}' then case when _limits ? 'ordered' then 1 else (_limits -> 'concurrency')::integer end - coalesce(null, case
          when _limits ? 'size' then (select count(distinct token # coalesce(batch_id, id)) from (select id, batch_id, token from jobs where queue = _queue and task = _task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit all) running)
          else (select count(*) from (select from jobs where queue = _queue and task = _task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit case when _limits ? 'ordered' then 1 else (_limits -> 'concurrency')::integer end) running) end)
          - case when it.lane = '' then coalesce((_limits -> 'running_without_key')::integer, 0) else 0 end end,
        case when _limits ? 'rate_limit' then (_limits #> '{rate_limit,max}')::integer - (
          select coalesce(sum(count), 0) from starts
          where queue = _queue and task = _task and key = it.lane and until > _now
            and (latest_start + (_limits #> '{rate_limit,per}')::float8 * interval '1 millisecond' <= _now) is not true) end,
        case when _limits ? 'size' then case
          when _limits ? 'wait' and (
          select case when count(*) < (_limits -> 'size')::integer then
            min(due + least((_limits -> 'wait')::float8 * interval '1 millisecond', (expire_at - due) / 2)) end from (
            select coalesce(schedule_at, enqueued_at) as due, expire_at from jobs
            where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') = it.lane
              and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
            order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit (_limits -> 'size')::integer) first_batch) > _now then 0 else greatest(1, 2000 / (_limits -> 'size')::integer) end end,
        case when _limits ? 'ordered' and _id > (select id from jobs where queue = _queue and task = _task and key = it.lane and state = 'scheduled' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1) then 0 end) from (select _lane as lane) it) <= 0 then
      return null;
    end if;
  end if;
  select address, '[' || id::text || ',' || to_json(task)::text || case
    when attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      '"heavy":' || (case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end)::text,
      '"size":' || (case when heavy then size end)::text,
      '"stalls":' || (nullif(stalls, 0))::text,
      '"max_stalls":' || (max_stalls)::text,
      '"timeout":' || (extract(epoch from timeout) * 1000)::text,
      '"key_id":' || (to_json(key_id))::text,
      '"trace":' || (to_json(trace))::text,
      '"meta":' || (meta)::text,
      '"expire_at":' || (to_json(extract(epoch from expire_at) * 1000))::text,
      '"job":' || (case when not heavy then job end)::text) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end into _address, _rendered from (
    select ctid as address, id, task, attempt as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > 16384 or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs
    where queue = _queue and id = _id and wake_at is null and coalesce(key, '') = _lane and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
    for update skip locked) picked;
  if not found then
    return null;
  end if;
  perform mark_running(_queue, array[_address], _terms, _now, case when _limits is not null then array[_task] end);
  if _limits is not null then
    perform record_starts(_queue, _spec -> 'tasks', array[_task], array[_lane], false, _now, _terms);
  end if;
  perform record_queue_starts(_spec, 1, _now, _terms);
  return _rendered;
end $$;

-- Records outcomes, and then claims at most one job: one of _ids, or else a descendant that one of them may be waiting for.
create or replace function "dueq".record_and_claim_awaited(_outcomes jsonb, _queues jsonb, _ids bigint[], _terms jsonb)
returns text language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off set lock_timeout = '5s' as $$ -- dueq revision 2
declare
  _answers jsonb := case when _outcomes = '[]' then _outcomes else record_outcomes(_outcomes) end;
  _specs jsonb := (select jsonb_object_agg(spec ->> 'name', spec) from jsonb_array_elements(_queues) spec);
  _job record;
  _spec jsonb;
  _rendered text;
  _claimed text := 'null';
begin
  if coalesce((_terms -> 'revision')::integer < 2, false) then
    return jsonb_build_object('now', clock(), 'answers', _answers, 'claims', '[]'::jsonb, 'obsolete', true);
  end if;
  <<levels>>
  while _ids <> '{}' loop
    for _job in select id, queue, task, state, wake_at from jobs where id = any (_ids) loop
      continue when (_specs -> _job.queue -> 'tasks' ? _job.task) is not true;
      if _job.state = 'scheduled' and _job.wake_at <= clock() then
        perform promote(_job.queue, clock());
      elsif _job.state <> 'ready' then
        continue;
      end if;
      _spec := apply_controls(_specs -> _job.queue, clock());
      _rendered := claim_by_id(_spec, _job.id, _terms);
      if _rendered is not null then
        _claimed := concat('{"queue":', to_json(_job.queue), ',"status":', _spec -> 'status', ',"job":', _rendered, '}');
        exit levels;
      end if;
    end loop;
    _ids := array(select id from jobs where parent_id = any (_ids) and finished_at is null limit 200);
  end loop;
  return concat('{"now":', to_json(clock()), ',"answers":', _answers, ',"claims":[],"awaited":', _claimed, '}');
end $$;

-- Starts rows that the caller has locked. Of a large batch it gives the position of the last, in the order of jobs_ready.
create or replace function "dueq".mark_running(_queue text, _rows tid[], _terms jsonb, _now timestamptz, _limited text[])
returns jsonb language plpgsql set search_path = "dueq", pg_temp set enable_indexscan = off as $$ -- dueq revision 2
declare
  _token bigint := _terms -> 'token';
  _until timestamptz := _now + (_terms -> 'lease')::float8 * interval '1 millisecond';
  _worker text := _terms ->> 'worker';
  _batch_id bigint := _terms -> 'batch_id';
  _prefetched boolean := nullif(cardinality(_rows) > (_terms -> 'free_slots')::integer, false);
  _last tid := _rows[cardinality(_rows)];
  _position jsonb;
begin
  if cardinality(_rows) >= 50 then
    select jsonb_build_array(-priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) into _position from jobs where queue = _queue and ctid = _last;
  end if;
  update jobs
  set state = 'running', token = _token, wake_at = _until, started_at = _now, attempt = attempt + 1, worker = _worker,
    batch_id = _batch_id,
    -- A job is spared a stall only once, and never if a single stall is to fail it.
    prefetched = case when not prefetched or stalls > 0 or max_stalls = 1 then false else _prefetched end,
    key = case when task = any (_limited) then coalesce(key, '') else key end
  where queue = _queue and ctid = any (_rows);
  return _position;
end $$;

-- How many of the picked rows to take, when the first that is on its last chance is at _position. Such a job is claimed by
-- itself, so that if it kills its process it takes no others along.
create or replace function "dueq".count_before_last_chance(_position integer, _first boolean) returns integer immutable strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return greatest(_position - 1, _first::integer);
end $$;

-- The usual claim: along jobs_ready.
create or replace function "dueq".claim_in_order(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb, _now timestamptz,
  out rendered text, out taken integer, out status jsonb
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _tasks jsonb := _spec -> 'tasks';
  _keys text[] := _terms ->> 'keys';
  _rank integer := coalesce((_spec #> '{from,0}')::integer, -2147483647);
  _expected timestamptz := coalesce(_spec #>> '{from,1}', '-infinity');
  _due timestamptz := coalesce(_spec #>> '{from,2}', '-infinity');
  _id bigint := coalesce((_spec #> '{from,3}')::bigint, 0);
  _lane_task text := _spec #>> '{from,4}';
  _lane_key text := _spec #>> '{from,5}';
  _began timestamptz := clock_timestamp();
  _detail boolean := _terms ? 'detail';
  _max_inline integer := case
    when _wanted >= (_terms -> 'free_slots')::integer + 50 then 2000 else 16384 end;
  _from jsonb;
  _locker xid;
  _task text;
  _shared_json text;
  _rows tid[];
  _last_chances tid[];
  _sealed_by text;
begin
  select -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id, xmax, task into _rank, _expected, _due, _id, _locker, _task from jobs
  where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and num_nulls(task) = 0 and (-priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_rank, _expected, _due, _id) order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
  status := jsonb_build_object('cost', date_part('epoch', clock_timestamp() - _began) * 1000);
  taken := 0;
  if not found then
    return;
  end if;
  _from := jsonb_build_array(_rank, _expected, _due, _id);

  -- Another claim is often at work on the first rows. Skipping every row whose xmax is that claim's transaction costs a
  -- third of trying each lock.
  for _pass in 1 .. 4 loop
    exit when _locker = '0' or _wanted < 50;
    perform from jobs where queue = _queue and id = _id and wake_at is null for update skip locked;
    exit when found;
    select -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id, xmax into _rank, _expected, _due, _id, _locker from jobs
    where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and num_nulls(task) = 0 and (-priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_rank, _expected, _due, _id) and xmax <> _locker order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
    if not found then
      status := status || '{"left": true, "again": "soon"}';
      return;
    end if;
  end loop;

  -- Most jobs of a batch are of the same task as its first, so that one is looked up and quoted once.
  _task := case when _tasks -> _task = 'null' then _task end;
  _shared_json := ',' || to_json(_task)::text || ',1,null,';
  loop
    select array_agg(address), array_agg(address) filter (where stalls > 0 and stalls + 1 = coalesce(max_stalls, (_terms -> 'max_stalls' -> task)::integer, 3)), string_agg(case
      when task = _task and payload is not null and attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null then '[' || id::text || _shared_json || payload::text || ']'
      else '[' || id::text || ',' || to_json(task)::text || case
    when attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      '"heavy":' || (case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end)::text,
      '"size":' || (case when heavy then size end)::text,
      '"stalls":' || (nullif(stalls, 0))::text,
      '"max_stalls":' || (max_stalls)::text,
      '"timeout":' || (extract(epoch from timeout) * 1000)::text,
      '"key_id":' || (to_json(key_id))::text,
      '"trace":' || (to_json(trace))::text,
      '"meta":' || (meta)::text,
      '"expire_at":' || (to_json(extract(epoch from expire_at) * 1000))::text,
      '"job":' || (case when not heavy then job end)::text) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end end, ',')
    into _rows, _last_chances, rendered from (
      select ctid as address, id, task, attempt as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > _max_inline or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs
      where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and num_nulls(task) = 0 and (-priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_rank, _expected, _due, _id) and (task = _task or _tasks -> task = 'null') and (key_id is null or key_id = any (_keys))
      order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit _wanted for update skip locked) picked;
    exit when _last_chances is null;
    status := status || '{"last_chance": true}';
    _wanted := count_before_last_chance(array_position(_rows, _last_chances[1]), _first);
    exit when _wanted = cardinality(_rows);
  end loop;
  if _rows is not null then
    taken := cardinality(_rows);
    _from := coalesce(mark_running(_queue, _rows, _terms, _now, null), _from);
  end if;
  status := status || jsonb_build_object('from', _from);
  if _wanted = 0 or status ? 'last_chance' or taken >= greatest(_wanted, 50) then
    status := status || '{"left": true, "again": "now"}';
    return;
  end if;

  -- Unless the claim is full, what is still ready is locked by a transaction that may yet give it up, or is sealed by a
  -- key that the worker lacks.
  select key_id into _sealed_by from jobs where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and num_nulls(task) = 0 and (-priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_rank, _expected, _due, _id) order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
  if found and taken = _wanted then
    status := status || '{"left": true, "again": "now"}';
  elsif _sealed_by is not null and _sealed_by <> all (_keys) then
    status := status || jsonb_build_object('missing_key', _sealed_by);
  elsif found then
    status := status || '{"left": true, "again": "soon"}';
  end if;
end $$;

-- The same along jobs_lanes, when only one lane can run. Its "from" ends with the lane's task and key.
create or replace function "dueq".claim_in_lane(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb, _now timestamptz,
  out rendered text, out taken integer, out status jsonb
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _tasks jsonb := _spec -> 'tasks';
  _keys text[] := _terms ->> 'keys';
  _rank integer := coalesce((_spec #> '{from,0}')::integer, -2147483647);
  _expected timestamptz := coalesce(_spec #>> '{from,1}', '-infinity');
  _due timestamptz := coalesce(_spec #>> '{from,2}', '-infinity');
  _id bigint := coalesce((_spec #> '{from,3}')::bigint, 0);
  _lane_task text := _spec #>> '{from,4}';
  _lane_key text := _spec #>> '{from,5}';
  _began timestamptz := clock_timestamp();
  _detail boolean := _terms ? 'detail';
  _max_inline integer := case
    when _wanted >= (_terms -> 'free_slots')::integer + 50 then 2000 else 16384 end;
  _from jsonb;
  _locker xid;
  _task text;
  _shared_json text;
  _rows tid[];
  _last_chances tid[];
  _sealed_by text;
begin
  select -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id, xmax, task into _rank, _expected, _due, _id, _locker, _task from jobs
  where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and task = _lane_task and -priority = _rank and coalesce(key, '') = _lane_key
    and (coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_expected, _due, _id) order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
  status := jsonb_build_object('cost', date_part('epoch', clock_timestamp() - _began) * 1000);
  taken := 0;
  if not found then
    return;
  end if;
  _from := jsonb_build_array(_rank, _expected, _due, _id);

  -- Another claim is often at work on the first rows. Skipping every row whose xmax is that claim's transaction costs a
  -- third of trying each lock.
  for _pass in 1 .. 4 loop
    exit when _locker = '0' or _wanted < 50;
    perform from jobs where queue = _queue and id = _id and wake_at is null for update skip locked;
    exit when found;
    select -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id, xmax into _rank, _expected, _due, _id, _locker from jobs
    where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and task = _lane_task and -priority = _rank and coalesce(key, '') = _lane_key
    and (coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_expected, _due, _id) and xmax <> _locker order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
    if not found then
      status := status || '{"left": true, "again": "soon"}';
      return;
    end if;
  end loop;

  -- Most jobs of a batch are of the same task as its first, so that one is looked up and quoted once.
  _task := case when _tasks -> _task = 'null' then _task end;
  _shared_json := ',' || to_json(_task)::text || ',1,null,';
  loop
    select array_agg(address), array_agg(address) filter (where stalls > 0 and stalls + 1 = coalesce(max_stalls, (_terms -> 'max_stalls' -> task)::integer, 3)), string_agg(case
      when task = _task and payload is not null and attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null then '[' || id::text || _shared_json || payload::text || ']'
      else '[' || id::text || ',' || to_json(task)::text || case
    when attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      '"heavy":' || (case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end)::text,
      '"size":' || (case when heavy then size end)::text,
      '"stalls":' || (nullif(stalls, 0))::text,
      '"max_stalls":' || (max_stalls)::text,
      '"timeout":' || (extract(epoch from timeout) * 1000)::text,
      '"key_id":' || (to_json(key_id))::text,
      '"trace":' || (to_json(trace))::text,
      '"meta":' || (meta)::text,
      '"expire_at":' || (to_json(extract(epoch from expire_at) * 1000))::text,
      '"job":' || (case when not heavy then job end)::text) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end end, ',')
    into _rows, _last_chances, rendered from (
      select ctid as address, id, task, attempt as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > _max_inline or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs
      where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and task = _lane_task and -priority = _rank and coalesce(key, '') = _lane_key
    and (coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_expected, _due, _id) and (task = _task or _tasks -> task = 'null') and (key_id is null or key_id = any (_keys))
      order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit _wanted for update skip locked) picked;
    exit when _last_chances is null;
    status := status || '{"last_chance": true}';
    _wanted := count_before_last_chance(array_position(_rows, _last_chances[1]), _first);
    exit when _wanted = cardinality(_rows);
  end loop;
  if _rows is not null then
    taken := cardinality(_rows);
    _from := coalesce(mark_running(_queue, _rows, _terms, _now, null), _from);
  end if;
  status := status || jsonb_build_object('from', case when taken >= 50 then _from || jsonb_build_array(_lane_task, _lane_key) end);
  if _wanted = 0 or status ? 'last_chance' or taken >= greatest(_wanted, 50) then
    status := status || '{"left": true, "again": "now"}';
    return;
  end if;

  -- Unless the claim is full, what is still ready is locked by a transaction that may yet give it up, or is sealed by a
  -- key that the worker lacks.
  select key_id into _sealed_by from jobs where queue = _queue and state = 'ready' and (expire_at is null or expire_at > _now) and task = _lane_task and -priority = _rank and coalesce(key, '') = _lane_key
    and (coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_expected, _due, _id) order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
  if found and taken = _wanted then
    status := status || '{"left": true, "again": "now"}';
  elsif _sealed_by is not null and _sealed_by <> all (_keys) then
    status := status || jsonb_build_object('missing_key', _sealed_by);
  elsif found then
    status := status || '{"left": true, "again": "soon"}';
  end if;
end $$;

-- The type picked_jobs holds locked rows in the order to run them, as parallel lists. "possible" says that some job may start, even if it was
-- locked; "needs_lock" that the choice needs the queue's lock; "truncated" that there were too many lanes to see them all.
-- "stalled" marks the jobs that are on their last chance.
-- In the place of rows, "only_lane" may hold the task and key of the only lane that is open.

-- Whether reading the front of the queue is cheaper than visiting every lane. It is if the front holds many keys, or if it
-- holds many jobs without limits while the tasks in _limited have many lanes.
create or replace function "dueq".prefers_front(_queue text, _rank integer, _tasks jsonb, _limited text[])
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _keys integer;
  _unlimited integer;
  _task text;
  _lane text;
  _lanes integer := 0;
begin
  select count(distinct key), count(*) filter (where _tasks -> task = 'null') into _keys, _unlimited
  from (select task, key from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 0 and -priority = _rank order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 64) front;
  if _keys >= 16 or _keys + _unlimited < 16 then
    return _keys >= 16;
  end if;
  foreach _task in array _limited loop
    _lane := '';
    while _lanes < 16 loop
      select coalesce(key, '') into _lane from jobs where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') > _lane order by 1 limit 1;
      exit when not found;
      _lanes := _lanes + 1;
    end loop;
  end loop;
  return _lanes = 16;
end $$;

-- The position of the first ready job that comes after the priority _rank, and not before the position _from.
create or replace function "dueq".find_front(_queue text, _rank integer, _from jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _from_rank integer := _from -> 0;
  _expected timestamptz := coalesce(_from ->> 1, '-infinity');
  _due timestamptz := coalesce(_from ->> 2, '-infinity');
  _id bigint := coalesce((_from -> 3)::bigint, 0);
begin
  if _rank = 2147483647 then
    return null;
  elsif _from_rank is null or _from_rank <= _rank then
    select _rank + 1, '-infinity', '-infinity', 0 into _from_rank, _expected, _due, _id;
  end if;
  select -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id into _from_rank, _expected, _due, _id from jobs
  where queue = _queue and state = 'ready' and num_nulls(task) = 0 and (-priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_from_rank, _expected, _due, _id) order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
  return case when found then jsonb_build_array(_from_rank, _expected, _due, _id) end;
end $$;

-- Whether there may be more jobs of this priority than pick_from_front reads.
create or replace function "dueq".is_front_full(_queue text, _rank integer, _wanted integer, _from jsonb)
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _expected timestamptz := coalesce(_from ->> 1, '-infinity');
  _due timestamptz := coalesce(_from ->> 2, '-infinity');
  _id bigint := coalesce((_from -> 3)::bigint, 0);
  _front_size integer := _wanted * 5 / 4 + 64;
begin
  return (select count(*) = _front_size from (select from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 0 and -priority = _rank and (coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_expected, _due, _id)
        order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit _front_size) front);
end $$;

-- Locks those jobs at the front of the queue that their limits let start. The caller holds the queue's lock.
create or replace function "dueq".pick_from_front(
  _queue text, _tasks jsonb, _rank integer, _wanted integer, _keys text[], _now timestamptz, _detail boolean,
  _max_stalls jsonb, _from jsonb, _leases_from timestamptz
) returns "dueq".picked_jobs language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _pick picked_jobs := row(true, true, false, null, null, null, null, null, null);
  _expected timestamptz := coalesce(_from ->> 1, '-infinity');
  _due timestamptz := coalesce(_from ->> 2, '-infinity');
  _id bigint := coalesce((_from -> 3)::bigint, 0);
  _front_size integer := _wanted * 5 / 4 + 64;
  _ids bigint[];
begin
  _ids := array(
    select id from (
      select *, row_number() over (partition by task, lane order by expected, due, id) as nth, _tasks -> task as limits
      from (select task, key_id, expire_at, coalesce(key, '') as lane, coalesce(expected_at, 'infinity') as expected, coalesce(schedule_at, enqueued_at) as due, id, key is null as unindexed from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 0 and -priority = _rank and (coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (_expected, _due, _id)
        order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit _front_size) front
      where _tasks ? task and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
      order by expected, due, id offset 0
    ) it
    where nth <= least(
        1000000,
        case when it.limits ?| '{ordered,concurrency}' then case when it.limits ? 'ordered' then 1 else (it.limits -> 'concurrency')::integer end - coalesce(case when _leases_from is not null then coalesce(((
          select jsonb_object_agg(length(task) || ' ' || task || key, runs) from (
            select task, key, count(distinct token # coalesce(batch_id, id)) as runs from jobs
            where queue = _queue and state = 'running' and wake_at >= _leases_from and task || key is not null group by 1, 2) counted
        ) -> (length(it.task) || ' ' || it.task || it.lane))::integer, 0) end, case
          when it.limits ? 'size' then (select count(distinct token # coalesce(batch_id, id)) from (select id, batch_id, token from jobs where queue = _queue and task = it.task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit all) running)
          else (select count(*) from (select from jobs where queue = _queue and task = it.task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit case when it.limits ? 'ordered' then 1 else (it.limits -> 'concurrency')::integer end) running) end)
          - case when it.lane = '' then coalesce((it.limits -> 'running_without_key')::integer, 0) else 0 end end,
        case when it.limits ? 'rate_limit' then (it.limits #> '{rate_limit,max}')::integer - (
          select coalesce(sum(count), 0) from starts
          where queue = _queue and task = it.task and key = it.lane and until > _now
            and (latest_start + (it.limits #> '{rate_limit,per}')::float8 * interval '1 millisecond' <= _now) is not true) end,
        case when it.limits ? 'size' then case
          when it.limits ? 'wait' and (
          select case when count(*) < (it.limits -> 'size')::integer then
            min(due + least((it.limits -> 'wait')::float8 * interval '1 millisecond', (expire_at - due) / 2)) end from (
            select coalesce(schedule_at, enqueued_at) as due, expire_at from jobs
            where queue = _queue and state = 'ready' and task = it.task and -priority = _rank and coalesce(key, '') = it.lane
              and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
            order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit (it.limits -> 'size')::integer) first_batch) > _now then 0 else greatest(1, 2000 / (it.limits -> 'size')::integer) end end,
        case when it.limits ? 'ordered' and it.id > (select id from jobs where queue = _queue and task = it.task and key = it.lane and state = 'scheduled' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1) then 0 end)
      and (not limits ? 'ordered' or unindexed or id = (select id from jobs where queue = _queue and task = it.task and key = it.lane and state = 'ready' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1))
    limit _wanted);
  select array_agg(address), array_agg(stalls > 0 and stalls + 1 = coalesce(max_stalls, (_max_stalls -> task)::integer, 3)), array_agg(task), array_agg(name), array_agg('[' || id::text || ',' || to_json(task)::text || case
    when attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      '"heavy":' || (case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end)::text,
      '"size":' || (case when heavy then size end)::text,
      '"stalls":' || (nullif(stalls, 0))::text,
      '"max_stalls":' || (max_stalls)::text,
      '"timeout":' || (extract(epoch from timeout) * 1000)::text,
      '"key_id":' || (to_json(key_id))::text,
      '"trace":' || (to_json(trace))::text,
      '"meta":' || (meta)::text,
      '"expire_at":' || (to_json(extract(epoch from expire_at) * 1000))::text,
      '"job":' || (case when not heavy then job end)::text) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end) into _pick.addresses, _pick.stalled, _pick.tasks, _pick.keys, _pick.rendered from (
    select * from (
      select coalesce(key, '') as name, coalesce(expected_at, 'infinity') as expected, coalesce(schedule_at, enqueued_at) as due, ctid as address, id, task, attempt as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > 16384 or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs
      where queue = _queue and id = any (_ids) and wake_at is null and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now) for update skip locked) locked
    order by expected, due, id) picked;
  return _pick;
end $$;

-- The lanes of one task and priority that may start a job now, in key order from the last one served: as many as a
-- fair task needs for its turns, and otherwise up to 1000.
create or replace function "dueq".open_lanes(
  _queue text, _task text, _limits jsonb, _rank integer, _keys text[], _now timestamptz, _wanted integer
) returns table (name text, quota integer, head_expected timestamptz, head_due timestamptz, head_id bigint)
language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _ordered boolean := _limits ? 'ordered';
  _turn text := (select key from turns where queue = _queue and task = _task);
  _low text := coalesce(_turn || chr(1), '');
  _high text := repeat(chr(1114111), 256);
  _room integer := case when _limits ? 'fair' then _wanted + 16 else 1000 end;
  _count integer;
begin
  loop
    return query
    with recursive heads as (
      (select coalesce(key, '') as lane, coalesce(expected_at, 'infinity') as expected, coalesce(schedule_at, enqueued_at) as due, id, key is null as unindexed from jobs
      where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') between _low and _high and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
      order by 1, 2, 3, 4 limit 1)
      union all
      select following.* from heads, lateral (
        select coalesce(key, '') as lane, coalesce(expected_at, 'infinity') as expected, coalesce(schedule_at, enqueued_at) as due, id, key is null as unindexed from jobs
        where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') > heads.lane and coalesce(key, '') <= _high and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
        order by 1, 2, 3, 4 limit 1) following)
    select it.lane collate "default", allowed.count::integer, coalesce(earliest.expected, it.expected),
      coalesce(earliest.due, it.due), coalesce(earliest.id, it.id)
    from heads it
    left join lateral (
      select * from (
        select coalesce(expected_at, 'infinity') as expected, coalesce(schedule_at, enqueued_at) as due, id, -priority = _rank and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now) as here
        from jobs where queue = _queue and task = _task and key = it.lane and state = 'ready' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1) first
      where _ordered and not it.unindexed) earliest on true
    cross join lateral (select least(
        1000000,
        case when _limits ?| '{ordered,concurrency}' then case when _limits ? 'ordered' then 1 else (_limits -> 'concurrency')::integer end - coalesce(null, case
          when _limits ? 'size' then (select count(distinct token # coalesce(batch_id, id)) from (select id, batch_id, token from jobs where queue = _queue and task = _task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit all) running)
          else (select count(*) from (select from jobs where queue = _queue and task = _task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit case when _limits ? 'ordered' then 1 else (_limits -> 'concurrency')::integer end) running) end)
          - case when it.lane = '' then coalesce((_limits -> 'running_without_key')::integer, 0) else 0 end end,
        case when _limits ? 'rate_limit' then (_limits #> '{rate_limit,max}')::integer - (
          select coalesce(sum(count), 0) from starts
          where queue = _queue and task = _task and key = it.lane and until > _now
            and (latest_start + (_limits #> '{rate_limit,per}')::float8 * interval '1 millisecond' <= _now) is not true) end,
        case when _limits ? 'size' then case
          when _limits ? 'wait' and (
          select case when count(*) < (_limits -> 'size')::integer then
            min(due + least((_limits -> 'wait')::float8 * interval '1 millisecond', (expire_at - due) / 2)) end from (
            select coalesce(schedule_at, enqueued_at) as due, expire_at from jobs
            where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') = it.lane
              and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
            order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit (_limits -> 'size')::integer) first_batch) > _now then 0 else greatest(1, 2000 / (_limits -> 'size')::integer) end end,
        case when _limits ? 'ordered' and coalesce(earliest.id, it.id) > (select id from jobs where queue = _queue and task = _task and key = it.lane and state = 'scheduled' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1) then 0 end) as count offset 0) allowed
    where allowed.count > 0 and earliest.here is not false
    limit _room;
    get diagnostics _count = row_count;
    _room := _room - _count;
    exit when _room = 0 or _low = '';
    _low := '';
    _high := _turn;
  end loop;
end $$;

-- Locks the best rows of the open lanes of some tasks, within one priority.
-- Limits are counted under a lock on the queue: without _locked it stops at "needs_lock" when it would need one.
create or replace function "dueq".pick_from_lanes(
  _queue text, _tasks jsonb, _names text[], _rank integer, _wanted integer, _keys text[], _now timestamptz, _locked boolean,
  _detail boolean, _max_stalls jsonb
) returns "dueq".picked_jobs language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _pick picked_jobs;
  _lanes record;
  _depth integer;
begin
  -- A fair task competes with other tasks by its oldest job, the anchor; among its own keys only the turn counts.
  with seen as (
    select task, lane.*, _tasks -> task as limits,
      case when _tasks -> task ? 'fair' then first_value(head_expected) over oldest end as anchor_expected,
      case when _tasks -> task ? 'fair' then first_value(head_due) over oldest end as anchor_due
    from unnest(_names) task, open_lanes(_queue, task, _tasks -> task, _rank, _keys, _now, _wanted) with ordinality lane
    window oldest as (partition by task order by head_expected, head_due)),
  best as (
    select * from seen
    order by coalesce(anchor_expected, head_expected), coalesce(anchor_due, head_due),
      case when anchor_due is null then head_id else ordinality end
    -- The best rows can only come from the best lanes; a few more stand in for lanes that others have locked.
    limit _wanted + 4)
  select count(*) as count, array_agg(task) as tasks, array_agg(name) as names, array_agg(quota) as quotas,
    array_agg(head_expected) as heads_expected, array_agg(head_due) as heads_due, array_agg(head_id) as head_ids,
    array_agg(case when limits ? 'ordered' then head_id end) as only_ids,
    array_agg(anchor_expected) as anchors_expected, array_agg(anchor_due) as anchors_due,
    bool_or(limits <> 'null') as limited, (select max(ordinality) >= 1000 from seen) as truncated
  into _lanes from best;
  _pick.possible := _lanes.count > 0;
  _pick.truncated := _lanes.truncated;
  _pick.needs_lock := _lanes.limited or _lanes.truncated;
  if not _pick.possible or (_pick.needs_lock and not _locked) then
    return _pick;
  elsif _lanes.count = 1 and not _pick.needs_lock and _wanted >= 50 then
    _pick.only_lane := array[_lanes.tasks[1], _lanes.names[1]];
    return _pick;
  end if;

  _depth := least(_wanted, greatest(16, 4 * _wanted / _lanes.count));
  select array_agg(address), array_agg(stalls > 0 and stalls + 1 = coalesce(max_stalls, (_max_stalls -> task)::integer, 3)), array_agg(task), array_agg(name), array_agg('[' || id::text || ',' || to_json(task)::text || case
    when attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      '"heavy":' || (case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end)::text,
      '"size":' || (case when heavy then size end)::text,
      '"stalls":' || (nullif(stalls, 0))::text,
      '"max_stalls":' || (max_stalls)::text,
      '"timeout":' || (extract(epoch from timeout) * 1000)::text,
      '"key_id":' || (to_json(key_id))::text,
      '"trace":' || (to_json(trace))::text,
      '"meta":' || (meta)::text,
      '"expire_at":' || (to_json(extract(epoch from expire_at) * 1000))::text,
      '"job":' || (case when not heavy then job end)::text) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end)
  into _pick.addresses, _pick.stalled, _pick.tasks, _pick.keys, _pick.rendered from (
    select candidate.*, lane.name
    from unnest(_lanes.tasks, _lanes.names, _lanes.quotas, _lanes.only_ids, _lanes.anchors_expected, _lanes.anchors_due,
        _lanes.heads_expected, _lanes.heads_due, _lanes.head_ids)
      with ordinality as lane (task, name, quota, only_id, anchor_expected, anchor_due, head_expected, head_due, head_id, turn),
    lateral (
      select *, row_number() over () as round from (
        select coalesce(expected_at, 'infinity') as expected, coalesce(schedule_at, enqueued_at) as due, ctid as address, id, task, attempt as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > 16384 or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs
        where lane.only_id is null and queue = _queue and state = 'ready' and task = lane.task and -priority = _rank
          and coalesce(key, '') = lane.name and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
          and (coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) >= (lane.head_expected, lane.head_due, lane.head_id)
        order by 1, 2, id limit least(lane.quota, _depth) for update skip locked) heads
      union all
      select *, 1 from (
        select coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), ctid as address, id, task, attempt as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > 16384 or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs
        where queue = _queue and id = lane.only_id and wake_at is null and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now) for update skip locked) earliest
    ) candidate
    order by coalesce(anchor_expected, expected), coalesce(anchor_due, due),
      case when anchor_due is null then id else round end, turn
    limit _wanted) picked;
  return _pick;
end $$;

-- Takes the lock under which a queue's limits are counted. Only a transaction's first such lock may be waited for, or
-- two workers with their queues in different orders would deadlock.
create or replace function "dueq".lock_limits(_queue text) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _space integer := hashtext('dueq.limits.' || current_schema());
begin
  if current_setting('transaction_isolation') <> 'read committed' then
    -- A snapshot from before the lock would miss other claims. At this error the worker repeats the call as it must be run.
    raise serialization_failure using message = 'task limits are counted only under read committed';
  elsif (current_setting('application_name') = 'Cloudflare Hyperdrive') then
    -- In the place of advisory locks, this one lock keeps out every other claim that counts limits, in all queues.
    lock table limits_lock in exclusive mode;
    return true;
  elsif current_setting('dueq.holds_limits', true) = pg_current_xact_id()::text then
    return pg_try_advisory_xact_lock(_space, hashtext(_queue));
  end if;
  lock table limits_lock in row share mode;
  perform pg_advisory_xact_lock(_space, hashtext(_queue));
  perform set_config('dueq.holds_limits', pg_current_xact_id()::text, true);
  return true;
end $$;

-- Takes the lock under which serializable jobs record their completions. It only spares them conflicts, so rather than
-- wait out another job's slow commit it gives false, and the caller goes on without.
create or replace function "dueq".lock_completions() returns boolean language plpgsql set search_path = "dueq", pg_temp set lock_timeout = '1s' as $$ -- dueq revision 2
begin
  if (current_setting('application_name') = 'Cloudflare Hyperdrive') then
    return false;
  end if;
  perform pg_advisory_xact_lock(hashtext('dueq.completions'), hashtext(current_schema()));
  return true;
exception when lock_not_available then
  return false;
end $$;

-- Counts started jobs against their rate limits, and notes which key was served last.
-- A worker may start a job up to "start_window" after the
-- claim, so a start counts for that much longer than its window.
create or replace function "dueq".record_starts(
  _queue text, _tasks jsonb, _names text[], _lanes text[], _truncated boolean, _now timestamptz, _terms jsonb
) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _latest timestamptz := _now + ms_to_interval(_terms -> 'start_window');
begin
  if _tasks @? '$.*.rate_limit' then
    insert into starts (queue, task, key, latest_start, until, token, count)
    select _queue, task, lane, _latest, _latest + ms_to_interval(_tasks -> task #> '{rate_limit,per}'), (_terms -> 'token')::bigint, count(*)
    from unnest(_names, _lanes) as started (task, lane) where _tasks -> task ? 'rate_limit' group by task, lane;
  end if;
  insert into turns (queue, task, key)
  select distinct on (task) _queue, task, lane from unnest(_names, _lanes) with ordinality as started (task, lane, place)
  where _truncated or _tasks -> task ? 'fair' order by task, place desc
  on conflict (queue, task) do update set key = excluded.key;
end $$;

-- _only_front has the claim read the front of the queue, from the spec's "from" on, and visit the lanes only if that is full
-- of jobs which cannot start. A worker asks for that while it works, and when an old snapshot fills the lanes with dead entries.
create or replace function "dueq".claim_by_lane(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb, _only_front boolean,
  out rendered text, out taken integer, out status jsonb
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _tasks jsonb := _spec -> 'tasks';
  _known text[] := array(select jsonb_object_keys(_tasks));
  _limited text[] := array(select key from jsonb_each(_tasks) where value ?| '{concurrency,rate_limit,ordered,fair}');
  _keys text[] := _terms ->> 'keys';
  _rank integer := -2147483648;
  _names text[];
  _sealed_by text;
  _locked boolean := false;
  _now timestamptz := clock();
  _detail boolean := _terms ? 'detail';
  _max_stalls jsonb := _terms -> 'max_stalls';
  _from_front boolean;
  _pick picked_jobs;
  _count integer;
  _began timestamptz := clock_timestamp();
  _front_began timestamptz;
  _cost float8;
  _batch record;
  _leases_from timestamptz := case when _only_front then
    coalesce(_spec ->> 'leases_from', case when _wanted >= 200 then '-infinity' end) end;
  _front jsonb;
  _front_sufficed boolean := false;
begin
  taken := 0;
  status := '{}';
  loop
    if _only_front then
      -- Under "ordered", no job may be passed over for being before the cursor.
      _front := find_front(_queue, _rank, case when not _tasks @? '$.*.ordered' then _spec -> 'from' end);
      status := jsonb_build_object('from', _front, 'cost', date_part('epoch', clock_timestamp() - _began) * 1000) || status;
      exit when _front is null;
      _rank := _front -> 0;
      _names := _known;
    else
      -- The highest priority not yet tried, and the known tasks that have jobs at it.
      select rank, array_agg(name), max(key_id) filter (where key_id <> all (_keys)) into _rank, _names, _sealed_by
      from unnest(_known) name, lateral (
        select -priority as rank, key_id from jobs
        where queue = _queue and state = 'ready' and task = name and -priority > _rank
        order by -priority, coalesce(key, '') limit 1) head
      group by rank order by rank limit 1;
      exit when not found;
    end if;
    status := status || case
      when _sealed_by is null then '{"left": true}' else jsonb_build_object('missing_key', _sealed_by) end;
    exit when _wanted = 0;

    _from_front := _only_front;
    if not _only_front and not exists (select from unnest(_names) name where _tasks -> name ? 'fair') then
      _front_began := clock_timestamp();
      _from_front := prefers_front(_queue, _rank, _tasks, _limited);
      status := jsonb_build_object('cost', date_part('epoch', clock_timestamp() - _front_began) * 1000) || status;
    end if;
    if not _from_front then
      -- A first pass without the lock, so that a backlog which cannot run makes no worker wait for another.
      _pick := pick_from_lanes(_queue, _tasks, _names, _rank, _wanted - taken, _keys, _now, _locked, _detail, _max_stalls);
    end if;
    if _from_front or (_pick.needs_lock and not _locked) then
      _locked := _locked or lock_limits(_queue);
      if not _locked then
        status := status || '{"again": "soon"}';
        exit;
      end if;
      status := status || '{"counted_limits": true}';
      _now := clock();
      if _from_front then
        _pick := pick_from_front(_queue, _tasks, _rank, _wanted - taken, _keys, _now, _detail, _max_stalls,
          _front, _leases_from);
        _front_sufficed := _pick.addresses is not null;
      end if;
      if _pick.addresses is null and (not _only_front or is_front_full(_queue, _rank, _wanted - taken, _front)) then
        _pick := pick_from_lanes(_queue, _tasks, _names, _rank, _wanted - taken, _keys, _now, true, _detail, _max_stalls);
      end if;
    end if;
    continue when not _pick.possible;

    if _pick.only_lane is not null then
      _cost := date_part('epoch', clock_timestamp() - _began) * 1000;
      _batch := claim_in_lane(
        _spec || jsonb_build_object('from', jsonb_build_array(_rank, null, null, 0, _pick.only_lane[1], _pick.only_lane[2])),
        _wanted - taken, _first and taken = 0, _terms, _now);
      -- Later claims may resume in this lane only if this one has found nothing else.
      status := status || case
        when taken = 0 then _batch.status || jsonb_build_object('cost', _cost) else _batch.status - '{from,again}'::text[] end;
      if _batch.taken > 0 then
        -- Even if the lane is empty now, lower priorities may not be.
        status := status || '{"again": "now"}';
      end if;
      rendered := nullif(concat_ws(',', rendered, _batch.rendered), '');
      taken := taken + _batch.taken;
      exit when _batch.taken > 0 or status ? 'last_chance';
      continue;
    end if;

    _count := coalesce(
      count_before_last_chance(array_position(_pick.stalled, true), _first and taken = 0), cardinality(_pick.stalled), 0);
    if _count > 0 and _tasks @? '$.*.size' and not _pick.stalled[1] then
      _batch := start_with_batches(_spec, _pick, _count, _rank, _wanted - taken, _terms, _now, _limited);
      rendered := concat_ws(',', rendered, _batch.rendered);
      status := status || jsonb_strip_nulls(jsonb_build_object('batches', _batch.batches));
      _pick.tasks := _batch.tasks;
      _pick.keys := _batch.keys;
      _count := cardinality(_batch.tasks);
    elsif _count > 0 then
      perform mark_running(_queue, _pick.addresses[:_count], _terms, _now, _limited);
      rendered := concat_ws(',', rendered, array_to_string(_pick.rendered[:_count], ','));
    end if;
    if _count > 0 then
      if _only_front and not (_pick.tasks && _limited) then
        -- So the worker learns when it can stop asking for the front.
        status := status - 'counted_limits';
      elsif _front_sufficed and _count = _wanted and _pick.tasks && _limited then
        status := status || '{"front_sufficed": true}';
      end if;
      taken := taken + _count;
      if _pick.needs_lock then
        perform record_starts(
          _queue, _tasks, _pick.tasks[:_count], _pick.keys[:_count], _pick.truncated, _now, _terms);
      end if;
      -- These lanes may hold more than one pick reaches, and that goes before any lower priority.
      _rank := _rank - 1;
    end if;
    status := status || case when taken > 0 then '{"again": "now"}' else '{"again": "soon"}' end::jsonb;
    if true = any (_pick.stalled) then
      status := status || '{"again": "now", "last_chance": true}';
      exit;
    end if;
    exit when taken = _wanted or (_count > 0 and _pick.needs_lock);
  end loop;
end $$;

-- The spec as the stored pauses and overrides change it. A paused task is left out, as if the worker did not know it.
-- It gains "paused" if the whole queue is, "resumes_at", and "status", which tells the worker what applies.
create or replace function "dueq".apply_controls(_spec jsonb, _now timestamptz) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  -- The limits of each task by its stored name, and of the queue by the empty name.
  _all jsonb := _spec -> 'tasks' || jsonb_build_object('', _spec -> 'limits');
  _control record;
  _own jsonb;
  _resumes_at timestamptz;
  _limited boolean := _spec ? 'limits';
  _plain text[];
begin
  for _control in
    with served (name, queue, task) as (
      select name, _queue, name from jsonb_object_keys(_all) name
      union all select key, value ->> 0, value ->> 1 from jsonb_each(_spec -> 'renamed'))
    select name, null::timestamptz as until, limits from served join overrides using (queue, task)
    union all select name, until, null from served join pauses using (queue, task) where until > _now
  loop
    continue when not _all ? _control.name;
    if _control.until is not null then
      _all := _all - _control.name;
      _resumes_at := least(_resumes_at, nullif(_control.until, 'infinity'));
      continue;
    end if;
    _own := nullif(_all -> _control.name, 'null');
    if coalesce(_own - '{size,wait}'::text[], '{}') = '{}' and _control.name <> '' and _control.limits ? 'concurrency' then
      -- Jobs that started while their task had no limits may have no key, and then the count by keys misses them.
      _own := coalesce(_own, '{}') || jsonb_build_object('running_without_key', (
        select count(distinct token # coalesce(batch_id, id)) from jobs where queue = _queue and state = 'running' and wake_at is not null and task is not null and task || '' = _control.name and key is null));
    end if;
    _all := _all || jsonb_build_object(_control.name, coalesce(_own, '{}') || _control.limits);
    _limited := true;
  end loop;
  _plain := array(select key from jsonb_each(_all) where value = 'null' and key <> '' order by key collate "C");
  if _spec #>> '{from,4}' <> all (_plain) then
    _spec := _spec - 'from';
  end if;
  return _spec || jsonb_build_object('tasks', _all - '', 'plain', _plain::text) || jsonb_strip_nulls(jsonb_build_object(
    'limits', _all -> '', 'paused', nullif(not _all ? '', false), 'resumes_at', _resumes_at,
    'status', jsonb_build_object('limited', nullif(_limited, false), 'rate_limited', (
      select jsonb_agg(key) from jsonb_each(_all) where value ? 'rate_limit'))));
end $$;

-- How many more runs the limits of a whole queue let start. It is exact only under lock_limits.
create or replace function "dueq".queue_room(
  _queue text, _limits jsonb, _now timestamptz, _leases_from timestamptz default null
) returns integer language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _room bigint;
begin
  if _limits ? 'concurrency' then
    _room := (_limits -> 'concurrency')::integer - (
      select count(distinct token # coalesce(batch_id, id)) from jobs where queue = _queue and state = 'running' and wake_at is not null and task is not null and wake_at >= coalesce(_leases_from, '-infinity'));
  end if;
  if _limits ? 'rate_limit' then
    _room := least(_room, (_limits #> '{rate_limit,max}')::integer - (
          select coalesce(sum(count), 0) from starts
          where queue = _queue and task = '' and key = '' and until > _now
            and (latest_start + (_limits #> '{rate_limit,per}')::float8 * interval '1 millisecond' <= _now) is not true));
  end if;
  return greatest(_room, 0);
end $$;

create or replace function "dueq".record_queue_starts(_spec jsonb, _count integer, _now timestamptz, _terms jsonb)
returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _latest timestamptz := _now + ms_to_interval(_terms -> 'start_window');
  _until timestamptz := _latest + ms_to_interval(_spec #> '{limits,rate_limit,per}');
  _token bigint := _terms -> 'token';
begin
  if _count > 0 and _until is not null then
    insert into starts (queue, task, key, latest_start, until, token, count)
    values (_queue, '', '', _latest, _until, _token, _count);
  end if;
end $$;

-- The function claim, for no more jobs than the queue's own limits have room for.
create or replace function "dueq".claim_under_controls(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb,
  out rendered text, out taken integer, out status jsonb
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _now timestamptz := clock();
  _room integer := _wanted;
  _leases_from timestamptz := _spec ->> 'leases_from';
  _claim record;
begin
  _spec := apply_controls(_spec, _now);
  status := _spec -> 'status';
  taken := 0;
  if not _spec ? 'paused' then
    if _spec ? 'limits' and _wanted > 0 then
      -- A first count without the lock, so that a queue which is full makes no worker wait for another.
      _room := queue_room(_queue, _spec -> 'limits', _now, _leases_from);
      if _room > 0 then
        if not lock_limits(_queue) then
          status := status || '{"left": true, "again": "soon"}';
          return;
        end if;
        _now := clock();
        _room := queue_room(_queue, _spec -> 'limits', _now, _leases_from);
      end if;
      status := status || '{"counted_limits": true}';
    end if;
    _claim := claim(_spec, least(_room, _wanted), _first, _terms);
    rendered := _claim.rendered;
    taken := _claim.taken;
    status := _claim.status || status;
    perform record_queue_starts(_spec, taken, _now, _terms);
    if status ? 'counted_limits' and _spec ? 'limits' and taken = _room then
      -- Only a run's end or time can make room, so no other worker needs waking.
      status := status - 'again' || jsonb_build_object(
        'full', true, 'next', least((status ->> 'next')::float8, next_change(_queue, _now, true)));
    end if;
  end if;
  if _spec ? 'resumes_at' and (_wanted = 0 or status ->> 'again' is distinct from 'now') then
    status := status || jsonb_build_object('next', least(
      (status ->> 'next')::float8, extract(epoch from (_spec ->> 'resumes_at')::timestamptz - _now) * 1000));
  end if;
end $$;

-- Locks the jobs for up to _limit / _size batches of one key. Lower priorities only fill the last batch.
create or replace function "dueq".pick_batches(
  _queue text, _task text, _lane text, _rank integer, _size integer, _limit integer, _terms jsonb, _now timestamptz,
  out addresses tid[], out ids bigint[], out rendered text[]
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _keys text[] := _terms ->> 'keys';
  _detail boolean := _terms ? 'detail';
  _max_stalls jsonb := _terms -> 'max_stalls';
  _wanted integer := _limit;
  _found record;
begin
  for _priority in 1 .. 16 loop
    select array_agg(address) as addresses, array_agg(id) as ids, array_agg('[' || id::text || ',' || to_json(task)::text || case
    when attempt = 0 and not (_detail or heavy or stalls > 0)
      and max_stalls is null and timeout is null and key_id is null and trace is null and meta is null and expire_at is null
    then ',1,null'
    else ',' || (attempt + 1)::text || ',{' || concat_ws(',',
      '"heavy":' || (case when heavy and (has_history or _detail) then '"row"' when heavy then '"payload"' end)::text,
      '"size":' || (case when heavy then size end)::text,
      '"stalls":' || (nullif(stalls, 0))::text,
      '"max_stalls":' || (max_stalls)::text,
      '"timeout":' || (extract(epoch from timeout) * 1000)::text,
      '"key_id":' || (to_json(key_id))::text,
      '"trace":' || (to_json(trace))::text,
      '"meta":' || (meta)::text,
      '"expire_at":' || (to_json(extract(epoch from expire_at) * 1000))::text,
      '"job":' || (case when not heavy then job end)::text) || '}'
    end || case when heavy or payload is null then ']' else ',' || payload::text || ']' end) as rendered
    into _found from (
      select ctid as address, id, task, attempt as attempt, stalls, max_stalls, timeout, key_id, trace, meta, expire_at,
      payload, size, size > 16384 or steps is not null or tick is not null as heavy,
      steps is not null or tick is not null as has_history, case when _detail then to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] end as job from jobs
      where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') = _lane
        and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now) and not (stalls > 0 and stalls + 1 = coalesce(max_stalls, (_max_stalls -> task)::integer, 3))
      order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit _wanted for update skip locked) picked;
    addresses := addresses || _found.addresses;
    ids := ids || _found.ids;
    rendered := rendered || _found.rendered;
    _wanted := least(_limit - cardinality(ids), (_size - cardinality(ids) % _size) % _size);
    exit when coalesce(_wanted, 0) = 0;
    select -priority into _rank from jobs
    where queue = _queue and state = 'ready' and task = _task and -priority > _rank order by -priority limit 1;
    exit when not found;
  end loop;
end $$;

-- Starts the first _count picked jobs, those of batch tasks with the rest of their batches. "tasks" and "keys" have an
-- item for each run, and "batches" gives the size of each batch by the id of its first job.
create or replace function "dueq".start_with_batches(
  _spec jsonb, _pick "dueq".picked_jobs, _count integer, _rank integer, _wanted integer, _terms jsonb, _now timestamptz,
  _limited text[], out rendered text, out tasks text[], out keys text[], out batches jsonb
) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _tasks jsonb := _spec -> 'tasks';
  _free_slots integer := _terms -> 'free_slots';
  -- How many jobs may be taken beyond those that were picked, under the caller's max_jobs.
  _spare integer := (_terms -> 'spare_jobs')::integer + _wanted - _count;
  _room integer := 2000;
  _singles tid[];
  _parts text[];
  _run record;
  _size integer;
  _jobs record;
  _total integer;
  _last integer;
begin
  for _run in
    select task, key, min(place)::integer as place, count(*)::integer as picks
    from unnest(_pick.tasks[:_count], _pick.keys[:_count]) with ordinality as picked (task, key, place)
    group by task, key, case when not _tasks -> task ? 'size' then place end order by 3
  loop
    _size := _tasks -> _run.task -> 'size';
    if _size is null then
      _singles := _singles || _pick.addresses[_run.place];
      _parts := _parts || _pick.rendered[_run.place];
      tasks := tasks || _run.task;
      keys := keys || _run.key;
      continue;
    end if;
    continue when _room < _size and batches is not null;
    _jobs := pick_batches(_queue, _run.task, _run.key, _rank, _size,
      least(least(_run.picks, greatest(1, _room / _size)) * _size, _run.picks + _spare), _terms, _now);
    _total := coalesce(cardinality(_jobs.ids), 0);
    for _first in 1 .. _total by _size loop
      _last := least(_first + _size - 1, _total);
      -- The lane was picked because its first batch is due. The next claim decides whether what is left over is.
      exit when _first > 1 and _last - _first + 1 < _size and _tasks -> _run.task ? 'wait';
      tasks := tasks || _run.task;
      keys := keys || _run.key;
      perform mark_running(_queue, _jobs.addresses[_first:_last], _terms || jsonb_build_object(
        'batch_id', _jobs.ids[_first], 'free_slots', case when cardinality(tasks) <= _free_slots then _size else 0 end),
        _now, _limited);
      _parts := _parts || array_to_string(_jobs.rendered[_first:_last], ',');
      batches := coalesce(batches, '{}') || jsonb_build_object(_jobs.ids[_first], _last - _first + 1);
    end loop;
    _room := _room - _total;
    _spare := _spare + _run.picks - _total;
  end loop;
  if _singles is not null then
    perform mark_running(_queue, _singles, _terms, _now, _limited);
  end if;
  rendered := array_to_string(_parts, ',');
end $$;

-- Milliseconds until the next batch that is not full has waited long enough. It looks at up to 1000 lanes of each task.
create or replace function "dueq".next_batch(_spec jsonb, _keys text[], _now timestamptz) returns float8 language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _task text;
  _limits jsonb;
  _at timestamptz;
begin
  for _task, _limits in select key, value from jsonb_each(_spec -> 'tasks') where value ? 'wait' loop
    with recursive lanes as (
      (select -priority as rank, coalesce(key, '') as lane from jobs
      where queue = _queue and state = 'ready' and task = _task order by 1, 2 limit 1)
      union all
      select following.* from lanes, lateral (
        select -priority, coalesce(key, '') from jobs
        where queue = _queue and state = 'ready' and task = _task and (-priority, coalesce(key, '')) > (lanes.rank, lanes.lane)
        order by 1, 2 limit 1) following)
    select least(_at, min(due_at) filter (where due_at > _now)) into _at
    from (select (
          select case when count(*) < (_limits -> 'size')::integer then
            min(due + least((_limits -> 'wait')::float8 * interval '1 millisecond', (expire_at - due) / 2)) end from (
            select coalesce(schedule_at, enqueued_at) as due, expire_at from jobs
            where queue = _queue and state = 'ready' and task = _task and -priority = it.rank and coalesce(key, '') = it.lane
              and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
            order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit (_limits -> 'size')::integer) first_batch) as due_at from lanes it limit 1000) due;
  end loop;
  return extract(epoch from _at - _now) * 1000;
end $$;

create or replace function "dueq".key_quota(
  _queue text, _task text, _lane text, _limits jsonb, _rank integer, _id bigint, _keys text[], _now timestamptz
) returns integer language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return (select least(
        1000000,
        case when _limits ?| '{ordered,concurrency}' then case when _limits ? 'ordered' then 1 else (_limits -> 'concurrency')::integer end - coalesce(null, case
          when _limits ? 'size' then (select count(distinct token # coalesce(batch_id, id)) from (select id, batch_id, token from jobs where queue = _queue and task = _task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit all) running)
          else (select count(*) from (select from jobs where queue = _queue and task = _task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit case when _limits ? 'ordered' then 1 else (_limits -> 'concurrency')::integer end) running) end)
          - case when it.lane = '' then coalesce((_limits -> 'running_without_key')::integer, 0) else 0 end end,
        case when _limits ? 'rate_limit' then (_limits #> '{rate_limit,max}')::integer - (
          select coalesce(sum(count), 0) from starts
          where queue = _queue and task = _task and key = it.lane and until > _now
            and (latest_start + (_limits #> '{rate_limit,per}')::float8 * interval '1 millisecond' <= _now) is not true) end,
        case when _limits ? 'size' then case
          when _limits ? 'wait' and (
          select case when count(*) < (_limits -> 'size')::integer then
            min(due + least((_limits -> 'wait')::float8 * interval '1 millisecond', (expire_at - due) / 2)) end from (
            select coalesce(schedule_at, enqueued_at) as due, expire_at from jobs
            where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') = it.lane
              and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
            order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit (_limits -> 'size')::integer) first_batch) > _now then 0 else greatest(1, 2000 / (_limits -> 'size')::integer) end end,
        case when _limits ? 'ordered' and _id > (select id from jobs where queue = _queue and task = _task and key = it.lane and state = 'scheduled' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1) then 0 end) from (select _lane as lane) it);
end $$;

-- The limit in _spec that holds a due job back, or null. At a high rate there is always room for a few. So if a worker
-- _has_free_slot, a limit that is in use also counts as reached when more jobs wait than it has room for.
create or replace function "dueq".limit_in_the_way(
  _spec jsonb, _task text, _key text, _rank integer, _id bigint, _keys text[], _has_free_slot boolean, _now timestamptz
) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _queue text := _spec ->> 'name';
  _lane text := coalesce(_key, '');
  _own jsonb := coalesce(nullif(_spec -> 'tasks' -> _task, 'null'), '{}');
  _scope text;
  _name text;
  _limit jsonb;
  _room integer;
  _is_reached boolean;
  _before bigint;
  _due_at timestamptz;
begin
  if _own ? 'ordered' then
    select coalesce(
      (select id from jobs where queue = _queue and task = _task and key = it.lane and state = 'running' and finished_at is null
          order by id + 0 limit 1),
      least((select id from jobs where queue = _queue and task = _task and key = it.lane and state = 'scheduled' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1), (select id from jobs where queue = _queue and task = _task and key = it.lane and state = 'ready' and finished_at is null
          and (expire_at is null or expire_at > _now) order by id + 0 limit 1)))
    into _before from (select _lane as lane) it;
    if (_key is not null and _before < _id)
      or key_quota(_queue, _task, _lane, _own - 'rate_limit', _rank, _id, _keys, _now) <= 0 then
      return jsonb_build_object('reason', 'ordered', 'behind', nullif(_before, _id)::text);
    end if;
    _own := _own - '{ordered,concurrency}'::text[];
  end if;
  foreach _scope in array '{task,queue}'::text[] loop
    foreach _name in array '{concurrency,rate_limit}'::text[] loop
      _limit := case when _scope = 'task' then _own else _spec -> 'limits' end -> _name;
      continue when _limit is null;
      if _scope = 'queue' then
        _room := queue_room(_queue, jsonb_build_object(_name, _limit), _now);
      else
        _room := key_quota(_queue, _task, _lane, _own - '{concurrency,rate_limit,wait}'::text[] || jsonb_build_object(_name, _limit),
          _rank, _id, _keys, _now);
      end if;
      _is_reached := _room <= 0;
      -- The room of a batch task is counted in batches, and so cannot be compared with its jobs.
      if _has_free_slot and not _is_reached and not _own ? 'size'
        and _room < least(coalesce(_limit -> 'max', _limit)::integer, 1000) then
        _is_reached := exists (
          select from jobs where queue = _queue and state = 'ready' and task = _task and -priority = _rank
            and coalesce(key, '') = _lane order by coalesce(key, '') offset _room limit 1);
      end if;
      if _is_reached then
        return jsonb_build_object('reason', _name, 'scope', _scope, _name, _limit, 'overridden', exists (
          select from overrides where limits ? _name and (queue, task) = (
            case when _scope = 'task' then coalesce(_spec -> 'renamed' -> _task ->> 0, _queue) else _queue end,
            case when _scope = 'task' then coalesce(_spec -> 'renamed' -> _task ->> 1, _task) else '' end)));
      end if;
    end loop;
  end loop;
  if _own ? 'wait' then
    select (
          select case when count(*) < (_own -> 'size')::integer then
            min(due + least((_own -> 'wait')::float8 * interval '1 millisecond', (expire_at - due) / 2)) end from (
            select coalesce(schedule_at, enqueued_at) as due, expire_at from jobs
            where queue = _queue and state = 'ready' and task = _task and -priority = _rank and coalesce(key, '') = it.lane
              and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
            order by coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit (_own -> 'size')::integer) first_batch) into _due_at from (select _lane as lane) it;
  end if;
  return case when _due_at > _now then jsonb_build_object('reason', 'batch', 'size', _own -> 'size', 'until', _due_at) end;
end $$;

-- The pause that holds a task's jobs, or with a null _task a queue's messages. Null if there is none.
create or replace function "dueq".pause_in_the_way(_queue text, _task text, _now timestamptz) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _successor jsonb;
begin
  if not exists (select from pauses where until > _now) then
    return null;
  end if;
  -- The jobs of a former name are paused with the task that runs them now.
  _successor := (select limits -> _queue -> 'renamed' -> _task from workers where serves -> _queue ? _task order by seen_at desc limit 1);
  return (
    select jsonb_build_object('reason', 'paused', 'pause', jsonb_build_object('queue', queue, 'task', nullif(task, '')),
      'until', nullif(until, 'infinity'))
    from pauses where until > _now and (queue, task) in ((_queue, ''), (_queue, _task), (_successor ->> 0, _successor ->> 1))
    order by until desc, task limit 1);
end $$;

-- Why a task's job that is due, and is not paused, has not started.
create or replace function "dueq".why_unclaimed(
  _queue text, _task text, _key text, _key_id text, _rank integer, _id bigint, _loads jsonb, _now timestamptz
) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _serving text[] := array(
    select id from workers where (_loads ? id or (mode = 'drain' and seen_at > _now - interval '5 minutes')) and serves -> _queue ? _task);
  _able text[] := array(select id from workers where id = any (_serving) and (_key_id is null or _key_id = any (key_ids)));
  _live text[] := array(select id from workers where id = any (_able) and _loads ? id and not finishing);
  _slots record;
  _terms record;
  _cause jsonb;
begin
  if _able = '{}' and _serving <> '{}' then
    return jsonb_build_object('reason', 'missing_key', 'key_id', _key_id);
  end if;
  select sum(concurrency) as total, sum(concurrency - (_loads -> id)::integer) as free into _slots
  from workers where id = any (_live);
  -- Workers of two deploys may differ. The job is held only if the limits of each hold it.
  for _terms in
    select distinct jsonb_strip_nulls(jsonb_build_object('name', _queue, 'limits', limits -> _queue -> 'limits',
        'renamed', jsonb_build_object(_task, limits -> _queue -> 'renamed' -> _task)))
      || jsonb_build_object('tasks', jsonb_build_object(_task, limits -> _queue -> 'tasks' -> _task)) as spec, key_ids
    from workers where id = any (case when _live = '{}' then _able else _live end)
  loop
    _cause := limit_in_the_way(
      apply_controls(_terms.spec, _now), _task, _key, _rank, _id, _terms.key_ids, coalesce(_slots.free > 0, false), _now);
    -- A drain does not wait for a batch to fill, so "batch" comes only from live workers.
    exit when _cause is null;
  end loop;
  if _cause is not null then
    return _cause;
  elsif _live <> '{}' then
    return jsonb_build_object('reason', 'workers_busy', 'workers', cardinality(_live), 'slots', _slots.total, 'free', _slots.free);
  end if;
  return jsonb_build_object('reason', 'no_worker', 'others_alive', _loads <> '{}',
    'last', (
      select jsonb_build_object('id', id, 'mode', mode, 'died', stopped_at is null, 'seen_at', seen_at,
        'finishing', finishing and _loads ? id)
      from workers where serves -> _queue ? _task order by seen_at desc limit 1),
    'other_queue', (
      select name from workers, jsonb_each(serves) served (name, names)
      where _loads ? id and name <> _queue and names ? _task limit 1));
end $$;

-- Null for a job that runs, has ended or is gone.
create or replace function "dueq".find_cause(_id bigint, _loads jsonb, _now timestamptz) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _dead text[] := array(select id from workers where stopped_at is null and not _loads ? id);
  _holding text[] := array(select id from workers where holds_until > _now);
  _job record;
  _queue text;
  _cause jsonb;
begin
  select queue, task, state, key, key_id, priority, wake_at, expire_at, worker, coalesce(worker = any (_dead) or (wake_at <= _now and coalesce(worker, '') <> all (_holding)), false) as is_lost into _job
  from jobs where id = _id and finished_at is null;
  if not found or (_job.state = 'running' and not _job.is_lost) then
    return null;
  end if;
  _queue := _job.queue;
  if _job.state = 'running' then
    _cause := jsonb_build_object('reason', 'lease_expired', 'worker', _job.worker, 'died', _job.worker = any (_dead));
  elsif _job.expire_at <= _now then
    _cause := jsonb_build_object('reason', 'expired', 'until', _job.expire_at);
  elsif _job.state = 'scheduled' and _job.wake_at > _now then
    _cause := jsonb_build_object('reason', 'not_due', 'until', nullif(_job.wake_at, 'infinity'));
  else
    _cause := pause_in_the_way(_queue, _job.task, _now);
  end if;
  if _cause is null and _job.task is null then
    -- Consumers have no heartbeat, so only the messages that they hold show them.
    _cause := jsonb_build_object('reason', 'message', 'held', (
      select count(*) from (
        select task from jobs where queue = _queue and state = 'running' and wake_at > _now order by wake_at limit 10000) running
      where task is null));
  elsif _cause is null then
    _cause := why_unclaimed(_queue, _job.task, _job.key, _job.key_id, -_job.priority, _id, _loads, _now);
  end if;
  -- A sealed job's key is stored as a digest, which would only mislead.
  return _cause || jsonb_build_object(
    'queue', _queue, 'task', _job.task, 'key', case when _job.key_id is null then nullif(_job.key, '') end);
end $$;

create or replace function "dueq".explain_job(_id bigint) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
begin
  return find_cause(_id, worker_loads(_now), _now);
end $$;

-- For each task, and each queue's messages, the job that has been due for longest if that is over _patience, and why. Running
-- jobs whose worker has lost them are listed too, at once. _only narrows it to one queue.
create or replace function "dueq".long_waits(_only text, _patience interval) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _before timestamptz := _now - _patience;
  _loads jsonb := worker_loads(_now);
  _dead text[] := array(select id from workers where stopped_at is null and not _loads ? id);
  _holding text[] := array(select id from workers where holds_until > _now);
  _queue text;
  _task text;
  _running jsonb;
  _overdue jsonb;
  _wait record;
  _cause jsonb;
  _waits jsonb := '[]';
  _losses jsonb := '[]';
begin
  foreach _queue in array case when _only is null then array(select queues()) else array[_only] end loop
    _running := '{}';
    for _wait in
      select task, is_lost, count(*) as count, min(id)::text as id, min(started_at) as since, false as more from (
        select id, coalesce(task, '') as task, started_at, coalesce(worker = any (_dead) or (wake_at <= _now and coalesce(worker, '') <> all (_holding)), false) as is_lost from jobs
        where queue = _queue and state = 'running' and wake_at is not null order by wake_at limit 10000) running
      group by 1, 2
    loop
      if not _wait.is_lost then
        _running := _running || jsonb_build_object(_wait.task, _wait.count);
      elsif jsonb_array_length(_losses) < 100 then
        _cause := find_cause(_wait.id::bigint, _loads, _now);
        continue when _cause ->> 'reason' is distinct from 'lease_expired';
        _losses := _losses || (to_jsonb(_wait) - '{task,is_lost}'::text[] || jsonb_build_object('cause', _cause, 'running', 0));
      end if;
    end loop;
    -- With no process to make them ready, jobs stay scheduled past their time.
    _overdue := (
      select coalesce(jsonb_agg(overdue), '[]') from (
        select id, coalesce(task, '') as task, wake_at as due from jobs
        where queue = _queue and state = 'scheduled' and wake_at < _before and (expire_at is null or expire_at > _now) order by wake_at limit 101) overdue);
    _task := '';
    while _task is not null and jsonb_array_length(_waits) < 100 loop
      -- A job that has expired is the example only if all have.
      select least(count(*), 100) as count, count(*) > 100 as more, min(due) as since,
        (array_agg(id order by is_expired, due, id))[1]::text as id
      into _wait from (
        (select id, coalesce(schedule_at, enqueued_at) as due, not (expire_at is null or expire_at > _now) as is_expired from jobs
          where _task = '' and queue = _queue and state = 'ready' and num_nulls(task) = 1 order by -priority limit 101)
        union all (select id, coalesce(schedule_at, enqueued_at), not (expire_at is null or expire_at > _now) from jobs
          where queue = _queue and state = 'ready' and task = _task order by -priority, coalesce(key, '') limit 101)
        union all select id, due, false from jsonb_to_recordset(_overdue) overdue (id bigint, task text, due timestamptz)
          where task = _task) head;
      _cause := case when _wait.since < _before then find_cause(_wait.id::bigint, _loads, _now) end;
      if _cause ->> 'reason' not in ('not_due', 'lease_expired') then
        _waits := _waits || (to_jsonb(_wait) || jsonb_build_object('cause', _cause, 'running', coalesce(_running -> _task, '0')));
      end if;
      _task := least(
        (select task from jobs where queue = _queue and state = 'ready' and task > _task order by task, -priority limit 1),
        (select min(task collate "C") from jsonb_to_recordset(_overdue) overdue (task text) where task collate "C" > _task));
    end loop;
  end loop;
  return _losses || _waits;
end $$;

-- Claims plain messages, after doing the maintenance of their queue, so that no worker needs to run.
-- Gives { messages, stalled, next }: next is the milliseconds until time alone may bring another.
-- A null _lease stands for each message's own timeout.
-- _lasting says that the caller's transaction goes on, so that every row changed here stays hidden from others.
-- Without _whole, a message has only what a delivery needs, which costs a fraction of its row.
create or replace function "dueq".claim_messages(
  _queue text, _count integer, _topic text, _lease interval, _keys text[], _lasting boolean, _whole boolean default true
) returns text language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _utc timestamp := _now at time zone 'UTC';
  _token bigint := ('x' || substr(md5(gen_random_uuid()::text), 1, 13))::bit(52)::bigint;
  _stalled jsonb;
  _ids bigint[] := '{}';
  _messages text;
  _next float8;
  _sealed_by text;
begin
  perform require(_queue is not null, 'queue must be the name of a queue, got null.');
  perform require(_topic !~ '(^|[^\\])(\\\\)*\\$', 'topic is a LIKE pattern, so it must not end with a lone backslash.');
  perform require(coalesce(_count between 1 and 10000, false), 'count must be from 1 to 10000.');
  perform require(_lease > '0', 'lease must be longer than zero.');
  if _lasting then
    _ids := array(
      select id from jobs
      where queue = _queue and state = 'scheduled' and wake_at <= _now and task is null and (_topic is null or topic like _topic) and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
      order by wake_at limit greatest(_count, 1000));
    _ids := array(
      -- "state || ''" keeps the planner on the primary key.
      select id from jobs where queue = _queue and id = any (_ids) and state || '' = 'scheduled'
      order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit _count for update skip locked);
    update jobs set state = 'ready', wake_at = null where queue = _queue and id = any (_ids);
    _ids := '{}';
    _stalled := recover(_queue, _now, '{}', _count, false);
  else
    perform promote(_queue, _now);
    _stalled := recover(_queue, _now, '{}', 1000, true);
    perform expire(_queue, _now, 1000);
    perform prune(_queue, null);
  end if;
  if not exists (select from pauses where queue = _queue and task = '' and until > _now) then
    _ids := array(
      select id from (
        select id, sum(size) over (rows unbounded preceding) - size as bytes_before from (
          select id, size from jobs
          where queue = _queue and state = 'ready' and num_nulls(task) = 1 and (_topic is null or topic like _topic) and (key_id is null or key_id = any (_keys)) and (expire_at is null or expire_at > _now)
          order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit _count for update skip locked) picked) summed
      where bytes_before <= 32000000);
  end if;
  if _ids <> '{}' then
    with delivered as (
      update jobs set state = 'running', token = _token, started_at = _now, attempt = attempt + 1,
        wake_at = (_utc + coalesce(_lease, nullif(timeout, '0'), '60 seconds')) at time zone interval '0'
      where queue = _queue and id = any (_ids)
      returning queue, token, attempt, enqueued_at, topic, schedule_at, expected_at, key_id, meta, validated, id, priority, payload)
    select string_agg(concat('{"id":"', id, '","task":null', ',"queue":' || coalesce(to_json(queue)::text, 'null'), ',"token":' || coalesce(to_json(token)::text, 'null'), ',"attempt":' || coalesce(to_json(attempt)::text, 'null'), ',"enqueued_at":' || coalesce(to_json(enqueued_at)::text, 'null'), ',"topic":' || coalesce(to_json(topic)::text, 'null'), ',"schedule_at":' || coalesce(to_json(schedule_at)::text, 'null'), ',"expected_at":' || coalesce(to_json(expected_at)::text, 'null'), ',"key_id":' || coalesce(to_json(key_id)::text, 'null'), ',"meta":' || coalesce(to_json(meta)::text, 'null'), ',"validated":' || coalesce(to_json(validated)::text, 'null'), ',"payload":' || payload::text, '}'), ',' order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id) into _messages from delivered where not _whole;
    if _whole then
      select string_agg((to_jsonb(jobs) - array['logs', case when (jobs).payload is null then 'payload' else '' end, case when (jobs).result is null then 'result' else '' end, case when (jobs).progress is null then 'progress' else '' end] || jsonb_build_object('id', id::text))::text, ',' order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id)
      into _messages from jobs where queue = _queue and id = any (_ids);
    end if;
  else
    if not _lasting then
      perform prune_taken_keys(_queue);
    end if;
    _next := next_change(_queue, _now, false);
    _next := least(_next, 1000 * extract(epoch from (
      select wake_at from jobs where queue = _queue and state = 'running' and wake_at > _now order by wake_at limit 1
    ) - _now));
    _next := least(_next, 1000 * extract(epoch from (
      select until from pauses where queue = _queue and task = '' and until > _now and until < 'infinity') - _now));
    select key_id into _sealed_by from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 1
    order by -priority, coalesce(expected_at, 'infinity'), coalesce(schedule_at, enqueued_at), id limit 1;
  end if;
  return concat('{"messages":[', _messages, '],', substr(jsonb_build_object(
    'stalled', coalesce(_stalled, '[]'), 'next', _next,
    'transaction', case when _lasting and _ids <> '{}' then pg_current_xact_id()::text end,
    'missing_key', case when _sealed_by <> all (_keys) then _sealed_by end)::text, 2));
end $$;

create or replace function "dueq".consume(
  queue text, count integer default 1, topic text default null, lease interval default null
) returns setof "dueq".delivery language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return query
  select (it ->> 'id')::bigint, (it ->> 'id') || ':' || (it ->> 'token'), it ->> 'topic',
    it -> 'payload', (it ->> 'attempt')::integer
  from jsonb_array_elements(claim_messages(queue, count, topic, lease, '{}', false, false)::jsonb -> 'messages') it;
end $$;

-- Deletes a queue's unfinished messages, and counts them.
create or replace function "dueq".clear_messages(_queue text) returns bigint language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _count bigint;
begin
  delete from jobs where queue = _queue and (state = 'ready' and num_nulls(task) = 1
    or task is null and wake_at is not null and state in ('scheduled', 'running'));
  get diagnostics _count = row_count;
  return _count;
end $$;

-- A receipt is "id:token", in SQL and in TypeScript alike.
create or replace function "dueq".parse_receipt(_receipt text, out id bigint, out token bigint, out queue text) language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _parts text[] := regexp_match(_receipt, '^(\d{1,18}):(\d{1,18})$');
begin
  perform require(_parts is not null, 'receipt must be a receipt that consume or get gave.');
  id := _parts[1];
  token := _parts[2];
  -- Citus cannot route a null. No queue has the empty name.
  queue := coalesce((select jobs.queue from jobs where jobs.id = parse_receipt.id), '');
end $$;

create or replace function "dueq".ack(receipt text, result jsonb default null) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _receipt record := parse_receipt(receipt);
  _results jsonb := case when result is not null then jsonb_build_object(_receipt.id, result) end;
begin
  if result is not null then
    perform from jobs where queue = _receipt.queue and id = _receipt.id and token = _receipt.token and key_id is not null;
    perform require(not found, format('Message %s is sealed, and SQL has no key to seal a result for it.', _receipt.id));
  end if;
  return complete(_receipt.queue, _receipt.token, array[_receipt.id], _results, null) = '{}';
end $$;

create or replace function "dueq".nack(receipt text, error text default null, schedule_at timestamptz default null)
returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _receipt record := parse_receipt(receipt);
  _error jsonb := jsonb_build_object('name', 'Error', 'message', left(coalesce(error, 'Not acknowledged.'), 4000));
begin
  return fail(_receipt.queue, _receipt.id, _receipt.token, _error, null, jsonb_strip_nulls(jsonb_build_object('schedule_at', schedule_at)))
    is not null;
end $$;

create or replace function "dueq".extend(receipt text, lease interval default '60 seconds') returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _receipt record := parse_receipt(receipt);
begin
  perform require(coalesce(lease > '0', false), 'lease must be longer than zero.');
  return renew(_receipt.queue, _receipt.token, array[_receipt.id], lease) = '{}';
end $$;

create or replace function "dueq".pause_schedule(name text) returns boolean language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  update schedules set paused = true where schedules.name = pause_schedule.name;
  return found;
end $$;

-- Moves the cursor past the ticks that fell in the pause.
create or replace function "dueq".resume_schedule(name text) returns boolean language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _now timestamptz;
  _it schedules;
  _every_ms numeric;
begin
  select * into _it from schedules where schedules.name = resume_schedule.name for update;
  if not found or not _it.paused then
    return found;
  end if;
  _now := date_trunc('milliseconds', clock());
  _every_ms := _it.timing -> 'every';
  if _it.next_at > _now then
    -- No tick was missed.
  elsif _it.timing ? 'cron' then
    -- The next process to read the pattern finds the first tick after saved_at.
    _it.next_at := null;
    _it.saved_at := _now;
  elsif _every_ms is not null then
    _it.next_at := _now + (_every_ms - extract(epoch from _now - _it.next_at) * 1000 % _every_ms) * interval '1 millisecond';
  else
    _it.next_at := 'infinity';
  end if;
  update schedules set paused = false, next_at = _it.next_at, saved_at = _it.saved_at where schedules.name = _it.name;
  perform signal('schedule', '');
  return true;
end $$;

-- Enqueues a schedule's job to run now, and leaves its cursor alone. The id is negative for a duplicate.
create or replace function "dueq".enqueue_schedule(_name text) returns bigint language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job jsonb := (select job from schedules where name = _name);
  _ids bigint[];
begin
  if _job is null then
    return null;
  end if;
  perform signal('ready', _job ->> 'queue');
  _ids := insert_group(_job - 'schedule_at', null, null);
  perform add_schedule_runs(_name, _job ->> 'queue', _ids, array[clock()]);
  return _ids[1];
end $$;

create or replace function "dueq".run_schedule(name text) returns bigint language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return abs(enqueue_schedule(name));
end $$;

-- Notes jobs that a schedule has just made. A negative id is a duplicate, which made no job.
create or replace function "dueq".add_schedule_runs(_name text, _queue text, _ids bigint[], _times timestamptz[])
returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  insert into schedule_runs (job_id, queue, schedule, at)
  select id, _queue, _name, at from unnest(_ids, _times) made (id, at) where id > 0 order by id desc limit 10
  on conflict do nothing;
  delete from schedule_runs where ctid = any (array(
    select ctid from schedule_runs
    where schedule = _name
      and (at, job_id) <= (select at, job_id from schedule_runs where schedule = _name order by at desc, job_id desc offset 10 limit 1)
    for update skip locked));
end $$;

-- Called before finished jobs are deleted. It keeps no error, since that is part of the job's contents.
create or replace function "dueq".keep_run_outcomes(_queue text, _ids bigint[]) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _runs bigint[] := array(select job_id from schedule_runs where job_id = any (_ids));
  _job record;
begin
  if _runs = '{}' then
    return;
  end if;
  for _job in select id, state, finished_at from jobs where queue = _queue and id = any (_runs) loop
    update schedule_runs set state = _job.state, finished_at = _job.finished_at where job_id = _job.id;
  end loop;
end $$;

-- The runs of every schedule by its name, newest first. The jobs are read before the runs, so that one which is deleted in
-- between is not taken for completed.
create or replace function "dueq".list_schedule_runs() returns jsonb language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _ids bigint[] := array(select job_id from schedule_runs);
  _jobs jsonb;
begin
  -- Across shards, Citus would drop the names of a whole row's columns, so they are spelled out.
  select jsonb_object_agg(id, jsonb_build_object('state', state, 'finished_at', finished_at, 'error', error, 'deleted', false))
  into _jobs from (
    select id, state, finished_at, case when state <> 'completed' and errors is not null then coalesce(
      left((errors -> -1 ->> 'name') || ': ' || split_part(errors -> -1 ->> 'message', chr(10), 1), 200),
      'The error is encrypted.') end as error
    from jobs where id = any (_ids)) job;
  return (
    select coalesce(jsonb_object_agg(schedule, runs), '{}') from (
      select schedule, jsonb_agg(jsonb_build_object('id', job_id::text, 'at', at) || coalesce(_jobs -> job_id::text,
        jsonb_build_object('state', coalesce(state, 'completed'), 'finished_at', finished_at, 'error', null, 'deleted', true))
        order by at desc, job_id desc) as runs
      from schedule_runs where job_id = any (_ids) group by schedule) lists);
end $$;

create or replace function "dueq".require_owner() returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if not pg_has_role(caller(), (select nspowner from pg_namespace where nspname = current_schema()), 'member') then
    raise insufficient_privilege using message = 'only the owner of the schema can store or change scheduled SQL';
  end if;
end $$;

-- The cursor stays where it is unless the timing has changed, so every process may save its schedules as it starts.
create or replace function "dueq".save_schedule(_name text, _timing jsonb, _job jsonb, _command text, _declared boolean)
returns void language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _now timestamptz := date_trunc('milliseconds', clock());
  _first timestamptz := date_trunc('milliseconds', coalesce(to_timestamptz(_timing -> 'at', _now), _now + ms_to_interval(_timing -> 'every')));
  -- "In an hour", said again, is a new time.
  _restart boolean := jsonb_typeof(_timing -> 'at') = 'number' and not _timing ? 'every';
  _old schedules;
begin
  perform require(coalesce(length(_name) between 1 and 260, false), 'name must be 1 to 255 characters.');
  select * into _old from schedules where name = _name;
  if _command is not null or _old.command is not null or _job ->> 'task' = 'dueq.sql' then
    perform require_owner();
  end if;
  if _command is not null then
    _job := (coalesce(_job, '{}') - '{key,key_id}'::text[]) || jsonb_build_object('queue', 'dueq.sql', 'task', 'dueq.sql',
      'payloads', jsonb_build_array(jsonb_build_object('schedule', _name)));
  end if;
  if (_old.timing, _old.job, _old.command) is not distinct from (_timing, _job, _command) and _restart is not true then
    return;
  end if;
  insert into schedules as old (name, timing, job, command, declared, saved_at, next_at)
  values (_name, _timing, _job, _command, _declared, _now, _first)
  on conflict (name) do update
  set timing = _timing, job = _job, command = _command, declared = _declared,
    saved_at = case when old.timing - 'catch_up' = _timing - 'catch_up' then old.saved_at else _now end,
    error = case when old.timing = _timing then old.error end,
    job_id = case when old.timing - 'catch_up' = _timing - 'catch_up' and _restart is not true then old.job_id end,
    next_at = case
      when old.timing - 'catch_up' = _timing - 'catch_up' and _restart is not true then old.next_at else _first end;
  perform signal('schedule', '');
end $$;

create or replace function "dueq".schedule(
  name text,
  sql text default null,
  task text default null,
  payload jsonb default null,
  queue text default 'default',
  at timestamptz default null,
  every interval default null,
  cron text default null,
  timezone text default null,
  catch_up text default null,
  priority integer default null,
  schedule_at interval default null,
  expected_at interval default null,
  max_retries integer default null,
  retry_in interval default null,
  timeout interval default null,
  unique_key text default null,
  key text default null,
  subject text default null,
  on_duplicate text default null,
  max_stalls integer default null,
  keep interval default null,
  keep_failed interval default null,
  expire_at interval default null,
  max_delay interval default null,
  unique_for interval default null,
  meta jsonb default null
) returns void language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _job jsonb := job_group(jsonb_build_object('queue', queue, 'task', task, 'own_schedule_at', nullif(schedule_at is not null, false),
    'priority', priority,
    'schedule_at', interval_to_ms(schedule_at, 'schedule_at'),
    'expected_at', interval_to_ms(expected_at, 'expected_at'),
    'max_retries', max_retries,
    'retry_in', interval_to_ms(retry_in, 'retry_in'),
    'timeout', interval_to_ms(timeout, 'timeout'),
    'unique_key', unique_key,
    'key', key,
    'subject', subject,
    'on_duplicate', on_duplicate,
    'max_stalls', max_stalls,
    'keep', interval_to_ms(keep, 'keep'),
    'keep_failed', interval_to_ms(keep_failed, 'keep_failed'),
    'expire_at', interval_to_ms(expire_at, 'expire_at'),
    'max_delay', interval_to_ms(max_delay, 'max_delay'),
    'unique_for', interval_to_ms(unique_for, 'unique_for'),
    'meta', meta), payload);
  _checked jobs;
  _problem text;
begin
  perform require(length(name) <= 255 and name not like 'task:%', 'name must be at most 255 characters and not start with "task:".');
  perform require(num_nonnulls(sql, task) = 1, 'A schedule needs either sql or task.');
  perform require(length(task) between 1 and 255 and coalesce(length(queue), 0) between 1 and 255,
    'task and queue must be 1 to 255 characters.');
  perform require((cron is null) = (num_nonnulls(at, every) > 0), 'A schedule needs either cron, or every, at or both.');
  perform require(every >= '100 milliseconds', 'every must be at least 100 milliseconds.');
  perform check_cron(cron);
  perform require(catch_up in ('none', 'latest', 'all'), 'catch_up must be "none", "latest" or "all".');
  perform now() at time zone timezone;
  -- What a tick would refuse is refused now.
  perform check_expiry(_job);
  _checked.queue := queue;
  _checked.task := task;
  _checked.priority := priority;
  _checked.max_retries := max_retries;
  _checked.max_stalls := max_stalls;
  _problem := validation_error(_checked, _job -> 'marks');
  perform require(_problem is null, _problem);
  perform save_schedule(
    name,
    jsonb_strip_nulls(jsonb_build_object(
      'cron', cron, 'every', interval_to_ms(every, 'every'), 'at', at, 'timezone', timezone, 'catch_up', catch_up)),
    _job, sql, false);
end $$;

create or replace function "dueq".unschedule(name text) returns boolean language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _command text;
begin
  delete from schedules where schedules.name = unschedule.name returning command into _command;
  if not found then
    return false;
  elsif _command is not null then
    perform require_owner();
  end if;
  delete from schedule_runs where schedule = unschedule.name;
  return true;
end $$;

-- Saves the schedule of a task's cron option, as the worker _worker defines it.
create or replace function "dueq".declare_schedule(_name text, _timing jsonb, _job jsonb, _worker text) returns void language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  perform save_schedule(_name, _timing, _job, null, true);
  update schedules set declared_by = _worker where name = _name;
end $$;

-- Deletes the schedule of a task's former name, and gives its cursor to the schedule _name. As when a schedule is saved
-- again, a different timing starts afresh.
create or replace function "dueq".succeed_schedule(_former text, _name text) returns void language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _now timestamptz := date_trunc('milliseconds', clock());
  _old schedules;
begin
  delete from schedules where name = _former and declared returning * into _old;
  if found then
    update schedules
    set next_at = case when timing - 'catch_up' = _old.timing - 'catch_up' then _old.next_at end,
      saved_at = case
        when timing - 'catch_up' = _old.timing - 'catch_up' then _old.saved_at else _now end,
      last_at = greatest(last_at, _old.last_at), paused = paused or _old.paused
    where name = _name and declared;
    update schedule_runs set schedule = _name where schedule = _former;
  end if;
end $$;

-- Notes the job that a one-off schedule has just made.
create or replace function "dueq".link_schedule(_name text, _job_id bigint) returns void language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  update schedules set job_id = _job_id where name = _name and next_at = 'infinity' and not timing ?| '{cron,every}';
end $$;

-- It has its caller's rights, so only the functions below can make use of it.
create or replace function "dueq".delete_schedules(_names text[]) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  if _names <> '{}' then
    delete from schedules where name = any (_names);
    delete from schedule_runs where schedule = any (_names);
  end if;
end $$;

-- Deletes the one-off schedules of jobs that have been deleted. It takes the caller's word for that, who could delete them
-- anyway: on Citus the owner may not read a shard that another role has changed in this transaction.
create or replace function "dueq".prune_schedules(_job_ids bigint[]) returns void language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
begin
  perform delete_schedules(array(
    select name from schedules where job_id = any (_job_ids) and next_at = 'infinity' and not timing ?| '{cron,every}' for update skip locked));
end $$;

-- A one-off schedule that has no job to go by, as after a skipped tick, is kept for 14 days.
create or replace function "dueq".prune_schedules_without_job() returns void language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _before timestamptz := clock() - interval '14 days';
begin
  perform delete_schedules(array(
    select name from schedules
    where job_id is null and next_at = 'infinity' and not timing ?| '{cron,every}' and error is null and coalesce(last_at, saved_at) < _before
    limit 100 for update skip locked));
end $$;

-- Prunes the one-off schedules whose job was deleted other than by prune. So that a poll stays cheap, it checks the newest
-- hundred and another hundred at random.
create or replace function "dueq".prune_spent_schedules() returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _ids bigint[] := array(select job_id from schedules where job_id is not null and next_at = 'infinity' and not timing ?| '{cron,every}' order by job_id desc limit 100);
  _from bigint;
  _existing bigint[];
begin
  if cardinality(_ids) = 100 then
    _from := (select min(job_id) from schedules where job_id is not null and next_at = 'infinity' and not timing ?| '{cron,every}');
    _from := _from + ((_ids[100] - _from) * random())::bigint;
    _ids := _ids || array(select job_id from schedules where job_id >= _from and next_at = 'infinity' and not timing ?| '{cron,every}' order by job_id limit 100);
  end if;
  if _ids <> '{}' then
    _existing := array(select id from jobs where id = any (_ids));
    perform prune_schedules(array(select unnest(_ids) except select unnest(_existing)));
  end if;
  perform prune_schedules_without_job();
end $$;

-- Keeps declared schedules in line with the live workers, and gives the schedules that are due and the time of the next.
-- A process saves its own as it starts. After that it saves one only if it is missing, or was last saved by a worker that
-- has gone. So once the processes of one deploy are all that is left, their definitions are in force.
create or replace function "dueq".maintain_schedules(_request jsonb, _now timestamptz, _worker text) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _mine jsonb := _request -> 'declared';
  _it jsonb;
  _refused jsonb := '{}';
  -- The declared schedules that the caller fires.
  _fired jsonb := _mine;
  _renamed record;
begin
  for _it in select jsonb_array_elements(_request -> 'save') loop
    begin
      perform declare_schedule(_it ->> 'name', _it -> 'timing', _it -> 'job', _worker);
    exception when data_exception or program_limit_exceeded then
      _refused := _refused || jsonb_build_object(_it ->> 'name', sqlerrm);
    end;
  end loop;
  -- While a live worker declares a task's former schedule, that one is fired in the place of its successor. So both
  -- deploys move one cursor, and a tick makes one job.
  for _renamed in
    select key as former, value as successor from jsonb_each_text(_request -> 'renamed')
    where not _refused ? value and exists (select from schedules where name = key and declared) order by key
  loop
    if exists (select from workers where stopped_at is null and expires_at > _now and id <> _worker and _renamed.former = any (workers.schedules)) then
      _fired := (_fired - _renamed.successor) || to_jsonb(_renamed.former);
    else
      perform succeed_schedule(_renamed.former, _renamed.successor);
    end if;
  end loop;
  perform unschedule(name) from schedules
  where declared and name = any (array(select jsonb_array_elements_text(_request -> 'undeclared')))
    and not exists (select from workers where stopped_at is null and expires_at > _now and id <> _worker and name = any (workers.schedules));
  perform prune_spent_schedules();
  return jsonb_build_object(
    'refused', _refused,
    'unsaved', array(
      select mine from jsonb_array_elements_text(_mine) mine where not _refused ? mine and not exists (
        select from schedules where name = mine
          and (declared_by = _worker or declared_by in (select id from workers where stopped_at is null and expires_at > _now)))),
    'due', (select coalesce(jsonb_agg(due), '[]') from (
      select name, timing, saved_at, next_at from schedules
      where coalesce(next_at, '-infinity') <= _now and not paused and (not declared or _fired ? name)
      order by coalesce(next_at, '-infinity') limit 100) due),
    'next_tick', (
      select next_at from schedules
      where coalesce(next_at, '-infinity') > _now and next_at < 'infinity' and not paused and (not declared or _fired ? name)
      order by coalesce(next_at, '-infinity') limit 1));
end $$;

-- A schedule's job for one tick, from which its durations count.
create or replace function "dueq".job_of_tick(_job jsonb, _tick jsonb) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _at timestamptz := _tick #>> '{}';
begin
  return _job || jsonb_strip_nulls(jsonb_build_object(
    'tick', _tick,
    'schedule_at', case when _job ? 'own_schedule_at' then to_timestamptz(_job -> 'schedule_at', _at) else _at end,
    'expected_at', to_timestamptz(_job -> 'expected_at', _at),
    'expire_at', to_timestamptz(_job -> 'expire_at', _at)));
end $$;

-- Moves a schedule's cursor and enqueues a job for each tick, in one transaction, unless another process got there
-- first. A job that cannot be stored is noted on the schedule, and does not stop the others.
create or replace function "dueq".fire(_move jsonb) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job jsonb;
  _tick jsonb;
  _ids bigint[] := '{}';
begin
  update schedules
  set next_at = coalesce(_move ->> 'to', 'infinity')::timestamptz, error = _move ->> 'error',
    last_at = coalesce((_move #>> '{ticks,-1}')::timestamptz, last_at)
  where name = _move ->> 'name' and timing = _move -> 'timing' and not paused
    and next_at is not distinct from (_move ->> 'from')::timestamptz
  returning job into _job;
  if found and _move -> 'ticks' <> '[]' then
    begin
      for _tick in select jsonb_array_elements(_move -> 'ticks') loop
        _ids := _ids || insert_group(job_of_tick(_job, _tick), null, null);
      end loop;
      perform add_schedule_runs(
        _move ->> 'name', _job ->> 'queue', _ids, array(select jsonb_array_elements_text(_move -> 'ticks')::timestamptz));
      if not _move -> 'timing' ?| '{cron,every}' then
        perform link_schedule(_move ->> 'name', abs(_ids[1]));
      end if;
      perform signal('ready', _job ->> 'queue');
    exception when data_exception then
      update schedules set error = sqlerrm where name = _move ->> 'name';
    end;
  end if;
end $$;

-- Whether a type is bigint or numeric, or is made of one by arrays and domains.
create or replace function "dueq".is_exact(_type oid) returns boolean stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  while _type not in (0, 'int8'::regtype, 'numeric'::regtype) loop
    select greatest(typbasetype, typelem) into _type from pg_type where oid = _type;
  end loop;
  return _type <> 0;
end $$;

-- A row as JSON, limited to some columns. Exact numbers become text, because JavaScript would round them.
create or replace function "dueq".row_json(_row jsonb, _table oid, _columns text[]) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _name text;
begin
  if _row is null then
    return null;
  elsif _columns is not null then
    _row := (select coalesce(jsonb_object_agg(key, value), '{}') from jsonb_each(_row) where key = any (_columns));
  end if;
  for _name in
    select attname from pg_attribute
    where attrelid = _table and attnum > 0 and _row ? attname
      -- Types below this number are built in.
      and case when atttypid < 10000 then atttypid = any ('{int8,numeric,int8[],numeric[]}'::regtype[]::oid[])
        else is_exact(atttypid) end
  loop
    _row := jsonb_set(_row, array[_name], regexp_replace((_row -> _name)::text, '-?\d[\d.]*', '"\&"', 'g')::jsonb);
  end loop;
  -- Data that looks like one of the codec's tags must stay data.
  return case when _row::text like '%"$dueq"%' then jsonb_build_object('$dueq', 'json', 'value', _row) else _row end;
end $$;

-- Runs with the owner's rights and refuses no row, so that the application's own write cannot fail through it.
create or replace function "dueq".on_change() returns trigger language plpgsql set search_path = "dueq", pg_temp security definer as $$ -- dueq revision 2
declare
  _watch jsonb := tg_argv[0];
  _columns text[] := _watch ->> 'columns';
  _change jsonb := jsonb_build_object(
    'table', coalesce(_watch ->> 'table', tg_table_name), 'action', lower(tg_op), 'old', null, 'new', null,
    'time', round(extract(epoch from clock()) * 1000, 3));
  _rows jsonb := '{"truncated": true}';
  -- A listener that has stopped reading fills the server's queue, and then a NOTIFY fails its transaction.
  _may_notify boolean := pg_notification_queue_usage() < 0.9;
begin
  begin
    _rows := jsonb_build_object(
      'old', row_json(to_jsonb(old), tg_relid, _columns), 'new', row_json(to_jsonb(new), tg_relid, _columns));
  exception when data_exception or program_limit_exceeded or out_of_memory then
    -- A json column can hold what jsonb cannot, such as NUL. The change is still reported, without its rows.
  end;
  if _columns is not null and _rows -> 'old' = _rows -> 'new' then
    return null;
  elsif _rows @? 'strict $.**{101}' then
    _rows := '{"truncated": true}';
  end if;
  if _watch ? 'task' then
    -- row_json has printed each row already, so this cannot fail.
    if not is_printable(_rows) then
      _rows := '{"truncated": true}';
    end if;
    perform insert_group(coalesce(_watch -> 'options', '{}') || jsonb_build_object(
      'queue', _watch -> 'queue', 'task', _watch -> 'task', 'key', '', 'payloads', jsonb_build_array(_change || _rows)), null, null);
    if _may_notify then
      perform signal('ready', _watch ->> 'queue');
    end if;
    return null;
  end if;
  if octet_length((_change || _rows)::text) >= 8000 then
    _columns := array(
      select attname from pg_index join pg_attribute on attrelid = indrelid and attnum = any (indkey)
      where indrelid = tg_relid and indisprimary);
    _rows := jsonb_build_object('truncated', true,
      'old', row_json(to_jsonb(old), tg_relid, _columns), 'new', row_json(to_jsonb(new), tg_relid, _columns));
  end if;
  if octet_length((_change || _rows)::text) >= 8000 then
    _rows := '{"truncated": true}';
  end if;
  if _may_notify then
    perform pg_notify(_watch ->> 'channel', (_change || _rows)::text);
  end if;
  return null;
end $$;

create or replace function "dueq".watch_trigger(_name text) returns text stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return 'dueq_' || left(regexp_replace(_name, '[^a-zA-Z0-9]', '_', 'g'), 30) || '_'
    || left(encode(sha256(convert_to(current_schema() || '.' || _name, 'UTF8')), 'hex'), 16);
end $$;

create or replace function "dueq".unwatch(name text) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _table regclass;
begin
  for _table in select tgrelid from pg_trigger where tgname = watch_trigger(name) and tgparentid = 0 loop
    execute format('drop trigger %I on %s', watch_trigger(name), _table);
  end loop;
  return _table is not null;
end $$;

-- The options that a watch gives its jobs, checked now so that the trigger cannot fail on them. A worker supplies the
-- others from the task's definition. Null when there are none.
create or replace function "dueq".watch_options(_options jsonb) returns jsonb strict language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _parsed jsonb;
begin
  perform require(jsonb_typeof(_options) = 'object', 'options must be a JSON object.');
  perform require(_options - '{priority,schedule_at,expected_at,expire_at,meta}'::text[] = '{}',
    'The options of a watch are priority, schedule_at, expected_at, expire_at and meta.');
  select jsonb_strip_nulls(jsonb_object_agg(key, parse_option(key, value))) into _parsed from jsonb_each(_options);
  perform require(abs((_parsed -> 'priority')::numeric) <= 2147483647, 'priority must be from -2147483647 to 2147483647.');
  perform to_timestamptz(_parsed -> 'schedule_at', clock()), to_timestamptz(_parsed -> 'expected_at', clock());
  perform check_expiry(_parsed);
  return nullif(_parsed, '{}');
end $$;

create or replace function "dueq".watch(
  name text,
  "table" regclass,
  task text default null,
  queue text default 'default',
  channel text default null,
  "on" text[] default null,
  columns text[] default null,
  options jsonb default null
) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _events text := (select string_agg(distinct event, ' or ') from unnest(coalesce("on", '{insert,update,delete}')) event);
  _table text := (select relname from pg_class where oid = "table");
  _watch jsonb := jsonb_strip_nulls(jsonb_build_object(
    'name', name, 'on', _events, 'task', task, 'queue', queue, 'channel', channel, 'columns', columns::text,
    'options', watch_options(options),
    -- A partition's trigger would otherwise report the partition's name.
    'table', (select relname from pg_class where oid = "table" and relkind = 'p')));
  _missing text := (
    select min(wanted) from unnest(columns) wanted
    where not exists (select from pg_attribute where attrelid = "table" and attname = wanted and attnum > 0));
begin
  perform require(coalesce(length(name) between 1 and 255, false), 'name must be 1 to 255 characters.');
  perform require(_table is not null and "table" <> 'jobs'::regclass, 'table must be a table other than the jobs table.');
  perform require(num_nonnulls(task, channel) = 1, 'A watch needs either task or channel.');
  perform require(task is not null or not _watch ? 'options', 'options go with task, not with channel.');
  perform require(length(task) between 1 and 255 and task <> 'dueq.sql' and coalesce(length(queue), 0) between 1 and 255,
    'task and queue must be 1 to 255 characters.');
  perform require(octet_length(channel) between 1 and 63, 'channel must be 1 to 63 bytes.');
  perform require("on" <@ '{insert,update,delete}' and "on" <> '{}', '"on" must list insert, update or delete.');
  perform require(_missing is null, format('The table %s has no column "%s".', _table, _missing));
  -- Creating a trigger locks the table, so an unchanged watch is left alone.
  if not exists (
    select from pg_trigger where tgrelid = "table" and tgname = watch_trigger(name)
      and tgargs = convert_to(_watch::text, 'UTF8') || '\x00'::bytea
  ) then
    perform pg_advisory_xact_lock(hashtext('dueq.watch'), hashtext(name));
    perform unwatch(name);
    execute format('create trigger %I after %s on %s for each row execute function on_change(%L)',
      watch_trigger(name), _events, "table", _watch);
  end if;
end $$;

create or replace function "dueq".settle(_outcomes jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return record_outcomes(_outcomes);
end $$;

-- Records the outcomes, and says that every queue is empty.
create or replace function "dueq".exchange(_outcomes jsonb, _queues jsonb, _wanted integer, _terms jsonb)
returns text language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return jsonb_build_object('now', clock(), 'settled', record_outcomes(_outcomes), 'claims', (
    select coalesce(jsonb_agg('{"status": {}, "jobs": []}'::jsonb), '[]') from jsonb_array_elements(_queues)));
end $$;

-- The worker's poll. It logs this error, and reports it as its health.
create or replace function "dueq".sweep(_request jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  raise object_not_in_prerequisite_state using message =
    'the schema has been upgraded, so this dueq 0.1.0 finishes the jobs that it holds and claims no more. Upgrade dueq';
end $$;

-- Appends a step to the job's row, and inserts the children that it names.
create or replace function "dueq".record_step(
  _queue text, _id bigint, _token bigint, _position integer, _step jsonb, _children jsonb
) returns boolean language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _job record;
  _entry jsonb := jsonb_build_array(_step);
begin
  select coalesce(jsonb_array_length(steps), 0) as length, subject into _job
  from jobs where queue = _queue and id = _id and token = _token for update;
  if not found or _job.length > _position then
    return found;
  end if;
  update jobs set steps = coalesce(steps, '[]') || _entry where queue = _queue and id = _id;
  perform insert_children(_id, _job.subject, _children);
  return true;
end $$;

-- Plain messages have no steps, so their consumers go on as they are.
create or replace function "dueq".receive(
  _queue text, _count integer, _topic text, _lease interval, _keys text[], _lasting boolean
) returns jsonb language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
begin
  return claim_messages(_queue, _count, _topic, _lease, _keys, _lasting)::jsonb;
end $$;

-- Every queue that holds a job, found with one index probe each.
create or replace function "dueq".queues() returns setof text stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _queue text collate "C" := '';
begin
  loop
    _queue := least(
      (select queue from jobs where wake_at is not null and queue > _queue order by queue, state, wake_at limit 1),
      (select queue from jobs where state = 'ready' and queue > _queue order by queue, num_nulls(task) limit 1));
    exit when _queue is null;
    return next _queue;
  end loop;
end $$;

-- The percentage of the table that a look at all of it may read.
create or replace function "dueq".sample_size() returns float4 stable language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _bytes bigint := pg_relation_size('jobs');
begin
  if to_regclass('pg_catalog.pg_dist_partition') is not null then
    if exists (select from pg_dist_partition where logicalrelid = 'jobs'::regclass) then
      begin
        _bytes := citus_relation_size('jobs');
      exception when active_sql_transaction then
        -- Citus tells no size to a transaction that has written to several shards.
        return 100;
      end;
    end if;
  end if;
  return case when _bytes <= 8192 * 8192 then 100 else 100.0 * 2048 * 8192 / _bytes end;
end $$;

-- Late jobs of a queue. Ready ones stand at the head of their priority; those in _others states are found if their
-- wake_at is among the next.
create or replace function "dueq".late_ids(_queue text, _now timestamptz, _limit integer, _others text[])
returns bigint[] stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _ids bigint[] := '{}';
  _state text;
  _rank integer;
begin
  for _kind in 0..1 loop
    _rank := -2147483648;
    for _step in 1..100 loop
      select -priority into _rank from jobs
      where queue = _queue and state = 'ready' and num_nulls(task) = _kind and -priority > _rank order by -priority limit 1;
      exit when not found;
      _ids := _ids || array(
        select id from jobs
        where queue = _queue and state = 'ready' and num_nulls(task) = _kind and -priority = _rank and coalesce(expected_at, 'infinity') < _now
        order by coalesce(expected_at, 'infinity') limit _limit - cardinality(_ids));
    end loop;
  end loop;
  foreach _state in array _others loop
    _ids := _ids || array(
      select id from (select id, expected_at from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at asc limit 2000) head
      where expected_at < _now limit _limit - cardinality(_ids));
  end loop;
  return _ids;
end $$;

-- One row for each queue and state. In a large table a sample tells which groups are small enough to count.
create or replace function "dueq".count_jobs()
returns table (in_queue text, in_state text, total bigint, late bigint, oldest timestamptz, estimated boolean)
stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _percent float4 := sample_size();
  _sample constant text := format(
    $sql$select queue, state, count(*) as seen, min(coalesce(schedule_at, enqueued_at)) as oldest,
      count(*) filter (where finished_at is null and expected_at < %L) as late
    from jobs tablesample system (%s) repeatable (0) group by queue, state$sql$, _now, _percent);
  _budget bigint := 25000;
  _limit bigint;
  _queue text;
  _state text;
  _groups jsonb;
  _guess record;
begin
  if _percent = 100 then
    return query execute format(
      'select queue collate "default", state collate "default", seen, late, oldest, false from (%s) sample', _sample);
    return;
  end if;
  execute format('select jsonb_agg(sample) from (%s) sample', _sample) into _groups;
  for _guess in
    select queue, state, round(coalesce(seen, 0) * 100 / _percent) as total, sample.oldest,
      round(coalesce(sample.late, 0) * 100 / _percent) as late
    from queues() queue cross join unnest('{scheduled,ready,running,completed,failed,cancelled}'::text[]) state
      left join jsonb_to_recordset(_groups) sample (queue text, state text, seen bigint, late bigint, oldest timestamptz)
      using (queue, state)
    order by 3
  loop
    _queue := _guess.queue;
    _state := _guess.state;
    _limit := 1 + greatest(1000, case when _guess.total <= _budget then _budget end);
    if _state in ('scheduled', 'ready', 'running') then
      select count(*), count(*) filter (where expected_at < _now), min(due) into total, late, oldest
      from ((select expected_at, coalesce(schedule_at, enqueued_at) as due from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at asc limit _limit)
      union all (select expected_at, coalesce(schedule_at, enqueued_at) as due from jobs where _state = 'ready' and queue = _queue and state = 'ready'
        order by num_nulls(task), -priority limit _limit)) head;
    else
      select count(*), 0 into total, late from (select  from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at asc limit _limit) head;
    end if;
    _budget := _budget - total;
    estimated := total = _limit;
    if estimated then
      total := greatest(total, _guess.total);
      oldest := least(oldest, _guess.oldest);
      if _state = 'ready' then
        late := cardinality(late_ids(_queue, _now, 1000, '{}'));
      end if;
      -- A few late jobs that the sample happened to meet must not be multiplied.
      if late >= 1000 or _guess.late * _percent / 100 > late + 0.5 then
        late := greatest(late, _guess.late);
      end if;
    end if;
    in_queue := _queue;
    in_state := _state;
    return next;
  end loop;
end $$;

-- The jobs with one of these unique keys, in any state. Those that still hold theirs take a probe for each queue and task.
create or replace function "dueq".find_by_unique_key(_only text, _keys text[]) returns bigint[] stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _ids bigint[] := array(select id from jobs where unique_key = any (_keys) and holder is null);
  _queue text := coalesce(_only, '');
  _task text := '';
begin
  loop
    _ids := _ids || array(
      select id from jobs where queue = _queue and coalesce(task, '') = _task and unique_key = any (_keys) and holder is not null);
    select queue, coalesce(task, '') into _queue, _task from jobs
    where holder is not null and (queue, coalesce(task, '')) > (_queue, _task) order by 1, 2 limit 1;
    exit when not found or _queue <> _only;
  end loop;
  return _ids;
end $$;

-- The first jobs that match, by id, as { ids, complete }. Only a "quick" search can be incomplete.
create or replace function "dueq".find_ids(_request jsonb) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _only text := _request ->> 'queue';
  _states text[] := _request ->> 'states';
  _task text := _request ->> 'task';
  _messages boolean := _request ->> 'messages';
  _keys text[] := _request ->> 'keys';
  _unique_keys text[] := _request ->> 'unique_keys';
  _parent bigint := _request ->> 'parent_id';
  _worker text := _request ->> 'worker';
  _error text := lower(_request ->> 'error');
  _failure text := _request ->> 'failure';
  _group text := _request ->> 'group';
  _payload jsonb := _request ->> 'payload';
  _payload_text text := lower(_request ->> 'payload_text');
  _since timestamptz := to_timestamptz(_request -> 'since', clock());
  _until timestamptz := to_timestamptz(_request -> 'until', clock());
  _limit integer := _request -> 'limit';
  _newest boolean := _request -> 'newest';
  _low bigint := coalesce(case when not _newest then (_request ->> 'after')::bigint end + 1, 0);
  _high bigint := coalesce(case when _newest then (_request ->> 'after')::bigint end - 1, 9223372036854775807);
  _quick boolean := _request -> 'quick';
  _bulky boolean := 'completed' = any (_states);
  _window bigint := greatest(10000, 2 * _limit);
  _budget bigint := case when _quick then 5000 when _bulky then 30000 else 10 * 30000 end;
  _complete boolean := true;
  _edge bigint;
  _from bigint;
  _to bigint;
  _left bigint;
  _most bigint;
  _queue text;
  _state text;
  _read record;
  _grouped bigint[];
  _ids bigint[] := '{}';
begin
  if _unique_keys is not null then
    _ids := find_by_unique_key(_only, _unique_keys);
    _ids := array(
      select id from jobs where id = any (_ids)
        and (_parent is null or parent_id = _parent) and (_only is null or queue || '' = _only) and state || '' = any (_states) and id + 0 between _low and _high and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0));
  elsif _parent is not null then
    _ids := array(select id from jobs where parent_id = _parent and (_only is null or queue || '' = _only) and state || '' = any (_states) and id + 0 between _low and _high and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0));
  end if;
  -- A walk by id suits common jobs, and reading whole groups suits rare ones. They take turns, each with a growing budget.
  while _parent is null and _unique_keys is null loop
    _edge := null;
    if _window is not null then
      _edge := ((select id from jobs where _newest and id between _low and _high order by id desc offset _window limit 1)
    union all (select id from jobs where not _newest and id between _low and _high order by id asc offset _window limit 1));
    end if;
    _from := coalesce(case when _newest then _edge end, _low);
    _to := coalesce(case when not _newest then _edge end, _high);
    _ids := _ids || array((select id from jobs where _newest and id between _from and _to and (_only is null or queue || '' = _only) and state || '' = any (_states) and id + 0 between _low and _high and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0) order by id desc limit _limit - cardinality(_ids))
    union all (select id from jobs where not _newest and id between _from and _to and (_only is null or queue || '' = _only) and state || '' = any (_states) and id + 0 between _low and _high and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0) order by id asc limit _limit - cardinality(_ids)));
    _complete := true;
    exit when _edge is null or cardinality(_ids) = _limit;
    _low := case when _newest then _low else _edge + 1 end;
    _high := case when _newest then _edge - 1 else _high end;

    _left := _budget;
    _grouped := '{}';
    <<groups>>
    foreach _state in array _states loop
      foreach _queue in array case when _only is null then array(select queues()) else array[_only] end loop
        _most := 1 + greatest(_left, 1000);
        select count(*) as total, array_agg(id) filter (where id + 0 between _low and _high and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0)) as ids into _read
        from ((select id, queue, state, task, key, key_id, worker, errors, payload, waits_for, enqueued_at, schedule_at, started_at, finished_at from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at desc limit _most)
      union all (select id, queue, state, task, key, key_id, worker, errors, payload, waits_for, enqueued_at, schedule_at, started_at, finished_at from jobs where _state = 'ready' and queue = _queue and state = 'ready'
        order by num_nulls(task), -priority limit _most)) jobs;
        _complete := _complete and _read.total < _most;
        exit groups when not (_complete or _quick);
        _grouped := _grouped || _read.ids;
        _left := _left - _read.total;
      end loop;
    end loop;
    if _complete or _quick then
      _ids := _ids || _grouped;
      exit;
    end if;
    -- Completed jobs are most of a table, so for them the walk goes on to its end.
    _window := case when not _bulky then _window * 20 end;
    _budget := _budget * 10;
  end loop;

  return jsonb_build_object('complete', _complete, 'ids', array(select id from (select unnest(_ids) as id) ids order by case when _newest then -id else id end limit _limit));
end $$;

-- Like find_ids, for a filter that reads payloads, whose size and not their number sets the time. It walks by id for a
-- bounded time, and gives { ids, stopped_at }: the id to go on after, or null when the page is full or no job is left.
create or replace function "dueq".scan_ids(_request jsonb) returns jsonb language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _only text := _request ->> 'queue';
  _states text[] := _request ->> 'states';
  _task text := _request ->> 'task';
  _messages boolean := _request ->> 'messages';
  _keys text[] := _request ->> 'keys';
  _unique_keys text[] := _request ->> 'unique_keys';
  _parent bigint := _request ->> 'parent_id';
  _worker text := _request ->> 'worker';
  _error text := lower(_request ->> 'error');
  _failure text := _request ->> 'failure';
  _group text := _request ->> 'group';
  _payload jsonb := _request ->> 'payload';
  _payload_text text := lower(_request ->> 'payload_text');
  _since timestamptz := to_timestamptz(_request -> 'since', clock());
  _until timestamptz := to_timestamptz(_request -> 'until', clock());
  _limit integer := _request -> 'limit';
  _newest boolean := _request -> 'newest';
  _low bigint := coalesce(case when not _newest then (_request ->> 'after')::bigint end + 1, 0);
  _high bigint := coalesce(case when _newest then (_request ->> 'after')::bigint end - 1, 9223372036854775807);
  _deadline timestamptz := clock_timestamp() + interval '100 milliseconds';
  _window bigint := 10000;
  _rows bigint := 0;
  _bytes bigint := 0;
  _queue text;
  _state text;
  _read record;
  _from bigint;
  _to bigint;
  _ids bigint[] := '{}';
begin
  -- If the filter's queues and states hold few jobs, their indexes give them all.
  <<groups>>
  foreach _state in array _states loop
    foreach _queue in array case when _only is null then array(select queues()) else array[_only] end loop
      select _rows + count(*), _bytes + coalesce(sum(size), 0), _ids || array_agg(id) into _rows, _bytes, _ids
      from ((select id, size from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at asc limit 5000 + 1 - _rows)
      union all (select id, size from jobs where _state = 'ready' and queue = _queue and state = 'ready'
        order by num_nulls(task), -priority limit 5000 + 1 - _rows)) jobs;
      exit groups when _rows > 5000;
    end loop;
  end loop;
  if _rows <= 5000 and _bytes <= 2000000 then
    _ids := array(select id from jobs where id = any (_ids) and id + 0 between _low and _high and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0));
    return jsonb_build_object('stopped_at', null, 'ids', array(select id from (select unnest(_ids) as id) ids order by case when _newest then -id else id end limit _limit));
  end if;

  _ids := '{}';
  _bytes := 0;
  loop
    select count(*) as total, min(id) as low, max(id) as high, coalesce(sum(size) filter (where (_only is null or queue || '' = _only) and state || '' = any (_states)), 0) as bytes
    into _read from ((select id, size, queue, state from jobs where _newest and id between _low and _high order by id desc limit _window)
    union all (select id, size, queue, state from jobs where not _newest and id between _low and _high order by id asc limit _window)) jobs;
    if _read.bytes > 2000000 and _read.total > 1 then
      _window := greatest(1, least(_read.total / 2, _read.total * 2000000 / _read.bytes));
      continue;
    end if;
    _from := _read.low;
    _to := _read.high;
    _ids := _ids || array((select id from jobs where _newest and id between _from and _to and (_only is null or queue || '' = _only) and state || '' = any (_states) and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0) order by id desc limit _limit - cardinality(_ids))
    union all (select id from jobs where not _newest and id between _from and _to and (_only is null or queue || '' = _only) and state || '' = any (_states) and (_task is null or task = _task) and (_messages is null or _messages = (task is null))
      and (_keys is null or key = any (_keys)) and (_worker is null or worker = _worker) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      and (_error is null or errors is not null and strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')
        || coalesce(' ' || (errors -> -1 ->> 'cause'), '') || coalesce(' ' || coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')), '')), _error) > 0)
      and (_failure is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') = _failure)
      and (_group is null or errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and case when right(_group, 3) <> '000' and strpos((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')), right(_group, 3)) = 0 then false
        when left(md5(array[queue, task, regexp_replace(coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace((errors -> -1 ->> 'cause'), '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code'))]::text), 9) <> left(_group, 9) then false
        else coalesce(case when (coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) || coalesce(' ' || (errors -> -1 ->> 'cause'), '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') = right(_group, 3) end)
      and (_payload is null or case when key_id is null then payload else payload -> 'value' end @> _payload)
      and (_payload_text is null or strpos(lower((case when key_id is null then payload else payload -> 'value' end)::text), _payload_text) > 0) order by id asc limit _limit - cardinality(_ids)));
    exit when _read.total < _window or cardinality(_ids) = _limit;
    _bytes := _bytes + _read.bytes;
    if _bytes >= 64000000 or clock_timestamp() > _deadline then
      return jsonb_build_object('stopped_at', (case when _newest then _from else _to end)::text, 'ids', _ids);
    end if;
    _low := case when _newest then _low else _to + 1 end;
    _high := case when _newest then _from - 1 else _high end;
    _window := case when 2 * _read.bytes <= 2000000 then least(10000, 2 * _window) else _window end;
  end loop;
  return jsonb_build_object('stopped_at', null, 'ids', _ids);
end $$;

-- Plain messages that finished in each of the latest _steps spans, since no worker reports those. A large table is sampled,
-- but few failures are counted.
create or replace function "dueq".activity(_only text, _span interval, _steps integer) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _percent float4 := sample_size();
  _queues text[] := case when _only is null then array(select queues()) else array[_only] end;
  _limit integer := greatest(100, 5000 / greatest(1, cardinality(_queues)));
  _state constant text := 'failed';
  _step float8;
  _start float8;
  _queue text;
  _failures timestamptz[] := '{}';
  _latest timestamptz[];
  _buckets jsonb;
begin
  -- A sample is too thin for narrow spans.
  _steps := case when _percent = 100 then _steps else _steps / 5 end;
  _step := extract(epoch from _span) / _steps;
  _start := (floor(extract(epoch from clock()) / _step) + 1 - _steps) * _step;
  execute format(
    $sql$select coalesce(jsonb_agg(bucket), '[]') from (
      select floor((date_part('epoch', finished_at) - %1$s) / %2$s) as index,
        count(*) filter (where state = 'completed') as completed, count(*) filter (where state = 'failed') as failed,
        avg(greatest(0, date_part('epoch', started_at - coalesce(schedule_at, enqueued_at)))) filter (where started_at is not null) * 1000 as wait
      from jobs tablesample system (%3$s) repeatable (0)
      where finished_at >= to_timestamp(%1$s) and task is null and state <> 'cancelled'
        and (%4$L::text is null or queue = %4$L) group by 1
    ) bucket$sql$, _start, _step, _percent, _only) into _buckets;
  foreach _queue in array case when _percent = 100 then '{}' else _queues end loop
    _latest := array(select case when task is null then finished_at end from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at desc limit _limit + 1);
    _failures := case when cardinality(_latest) <= _limit then _failures || array_remove(_latest, null) end;
    exit when _failures is null;
  end loop;
  return jsonb_build_object('start', _start * 1000, 'step', _step * 1000, 'steps', _steps, 'scale', 100 / _percent,
    'buckets', _buckets, 'failures', case when _percent < 100 then _failures end);
end $$;

-- The jobs that are most late.
create or replace function "dueq".most_late(_only text, _limit integer) returns bigint[] stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _now timestamptz := clock();
  _queue text;
  _ids bigint[] := '{}';
begin
  foreach _queue in array case when _only is null then array(select queues()) else array[_only] end loop
    _ids := _ids || late_ids(_queue, _now, _limit, '{running,scheduled}');
  end loop;
  return array(select id from jobs where id = any (_ids) order by expected_at, id limit _limit);
end $$;

-- Jobs that have failed, or wait for a retry, by task and latest error. _request may hold queue, task, since and until.
create or replace function "dueq".group_failures(_request jsonb) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
declare
  _only text := _request ->> 'queue';
  _task text := _request ->> 'task';
  _since timestamptz := to_timestamptz(_request -> 'since', clock());
  _until timestamptz := to_timestamptz(_request -> 'until', clock());
  _queues text[] := case when _only is null then array(select queues()) else array[_only] end;
  _limit integer := greatest(100, 5000 / greatest(1, cardinality(_queues)));
  _queue text;
  _state text;
  _groups jsonb := '[]';
begin
  foreach _queue in array _queues loop
    foreach _state in array '{failed,scheduled}'::text[] loop
      with head as (
        select * from (select id, state, task, errors, waits_for, enqueued_at, schedule_at, started_at, finished_at from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at desc limit _limit + 1) latest where _state = 'failed'
        union all select * from (select id, state, task, errors, waits_for, enqueued_at, schedule_at, started_at, finished_at from jobs where queue = _queue and state = _state and wake_at is not null
        order by wake_at asc limit _limit + 1) next where _state = 'scheduled'
      ), parts as materialized (
        select id, task, coalesce(
  left((errors -> -1 ->> 'name') || ': ' || split_part((errors -> -1 ->> 'message'), chr(10), 1), 200),
  case when errors is not null then 'The error is encrypted.' end) collate "C" as line, (errors -> -1 ->> 'cause') collate "C" as cause,
          coalesce((errors -> -1 ->> 'codes'), (errors -> -1 ->> 'code')) collate "C" as codes, (errors -> -1 ->> 'at') collate "C" as at
        from head
        where errors is not null and (state <> 'scheduled'
        or waits_for is null and coalesce((errors -> -1 ->> 'at')::timestamptz >= started_at, true)) and (_task is null or task = _task) and (_since is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) >= _since) and (_until is null or coalesce(finished_at, greatest(enqueued_at, started_at,
        case state when 'ready' then schedule_at when 'scheduled' then (errors -> -1 ->> 'at')::timestamptz end)) < _until)
      ), alike as (
        -- The id of a group takes long to work out, so that is done once for errors that differ only in their ids.
        select task, codes, count(*) as total, min(at) as first_at, max(array[at, id::text, line, cause]) as latest,
          min(line) <> max(line) or min(cause) is distinct from max(cause) as varies
        from parts group by task, codes, regexp_replace(line, '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]{4,}', '#', 'g'), regexp_replace(cause, '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]{4,}', '#', 'g')
      ), largest as (
        select task, codes, left(md5(array[_queue, task, regexp_replace(latest[3], '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), regexp_replace(latest[4], '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g'), codes]::text), 9) || coalesce(case when (latest[3] || coalesce(' ' || latest[4], '')) ~ '[[:<:]][45][0-9][0-9][[:>:]]'
        then substring(substring((latest[3] || coalesce(' ' || latest[4], '')) from '(?i)(?:http|http/[0-9.]+|status|code|error|respon[a-z]+|returned|answered|replied|with|got)[^0-9a-z]{1,3}[[:<:]][45][0-9][0-9][[:>:]]|[[:<:]][45][0-9][0-9][[:>:]][ :(-]+(?:bad |unauthori|payment req|forbidden|conflict|gone|unprocessable|too many|internal|service|gateway)') from '[[:<:]][45][0-9][0-9][[:>:]]') end, '000') as "group", sum(total) as count,
          count(*) > 1 or bool_or(varies) as varies, min(first_at) as first_at, max(latest) as latest
        from alike group by 1, 2, 3 order by count desc limit 50
      )
      select _groups || coalesce(jsonb_agg(described), '[]') into _groups from (
        select _queue as queue, _state as state, task, codes, "group", count, varies, first_at, latest[1] as last_at,
          latest[2] as id, latest[3] as example, latest[4] as cause, regexp_replace(latest[3], '[^ ]+@[^ ]+|[0-9a-f]{8}[0-9a-f-]*|[0-9]+', '#', 'g') as failure,
          nullif(right("group", 3), '000') as status, (select count(*) > _limit from head) as more
        from largest) described;
    end loop;
  end loop;
  return _groups;
end $$;

-- What the dashboard of revision 1 calls.
create or replace function "dueq".failure_groups(_only text) returns jsonb stable language plpgsql set search_path = "dueq", pg_temp
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set enable_sort = off set enable_incremental_sort = off set jit = off as $$ -- dueq revision 2
begin
  return group_failures(jsonb_build_object('queue', _only));
end $$;

create or replace view "dueq".running as
with holds as materialized (select "dueq".worker_holds() as by_worker)
select id, queue, task, topic, nullif(key, '') as key, priority, attempt, stalls, enqueued_at, started_at,
  greatest(wake_at, ((select by_worker from holds) ->> worker)::timestamptz) as lease_until, worker
from "dueq".jobs where state = 'running' and wake_at is not null;

create or replace view "dueq".expired as
with holds as materialized (select "dueq".worker_holds() as by_worker)
select id, queue, task, topic, nullif(key, '') as key, priority, attempt, stalls, enqueued_at, started_at,
  greatest(wake_at, ((select by_worker from holds) ->> worker)::timestamptz) as lease_until, worker
from "dueq".jobs where state = 'running' and wake_at <= statement_timestamp() and greatest(wake_at, ((select by_worker from holds) ->> worker)::timestamptz) <= statement_timestamp();

-- "estimated" names the columns whose figures come from a sample.
create or replace view "dueq".stats as
select queue, coalesce(sum(total) filter (where state = 'scheduled'), 0)::bigint as scheduled,
  coalesce(sum(total) filter (where state = 'ready'), 0)::bigint as ready,
  coalesce(sum(total) filter (where state = 'running'), 0)::bigint as running,
  coalesce(sum(total) filter (where state = 'completed'), 0)::bigint as completed,
  coalesce(sum(total) filter (where state = 'failed'), 0)::bigint as failed,
  coalesce(sum(total) filter (where state = 'cancelled'), 0)::bigint as cancelled,
  bool_or(pauses.queue is not null) as paused, coalesce(sum(late), 0)::bigint as late,
  min(oldest) filter (where state = 'ready') as oldest_ready_at,
  coalesce(array_agg(state order by state) filter (where estimated), '{}')
    || case when bool_or(estimated and state in ('scheduled', 'ready', 'running')) then '{late}'::text[] end
    || case when bool_or(estimated and state = 'ready') then '{oldest_ready_at}'::text[] end as estimated
from "dueq".count_jobs() counts (queue, state)
  full join (select queue from "dueq".controls where task is null and paused) pauses using (queue)
group by queue;

-- Gives each role that has a kind, or each of _roles as { grantee, kind }, all that its kind needs in this revision.
create or replace function "dueq".reapply_grants(_roles jsonb default null) returns void language plpgsql set search_path = "dueq", pg_temp as $$ -- dueq revision 2
declare
  _statements text[] := array(
    select format('grant %s on %s %s to %I', privileges, object_kind, string_agg(identity, ', '), pg_get_userbyid(grantee))
    from jsonb_to_recordset(coalesce(_roles, (select jsonb_agg(roles) from (
    select grantee, kind from (
      select grantee, array_agg(privilege || ' ' || name) as held from (
    select object.*, grantee, privilege_type as privilege
    from (
    select case relkind when 'S' then 'sequence' else 'table' end as kind, relname::text as name, oid,
      format('%I.%I', current_schema(), relname) collate "default" as identity, relacl as acl, relowner as owner, null::integer as revision
    from pg_class where relnamespace = (select oid from pg_namespace where nspname = current_schema()) and relname = any ('{migrations,jobs,schedules,pauses,turns,starts,secrets,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history,job_ids,controls,running,expired,stats}'::text[])
    union all
    select 'function', proname::text, oid, (pg_identify_object('pg_proc'::regclass, oid, 0)).identity collate "default", proacl, proowner,
      coalesce(substring(prosrc from '^ -- dueq revision (\d+)')::integer, 1)
    from pg_proc where pronamespace = (select oid from pg_namespace where nspname = current_schema()) and (prosrc like ' -- dueq revision %'
      or proname = any ('{ack,activity,add,add_plain,as_json,backoff,before_suspect,caller,cancel,cancel_children,claim,claim_by_lane,claim_in_lane,claim_in_order,clock,complete,consume,count_jobs,drop_children,enqueue,enqueue_many,erase_job,exchange,extend,fail,failure_groups,find_ids,finish,fire,flaw,front_is_varied,group_of,insert_group,insert_unique,is_exact,is_policy,late_ids,lock_due,lock_job,lock_limits,milliseconds,moment,most_late,nack,next_change,note_starts,on_change,open_lanes,parse_option,parse_receipt,parse_span,pause,pick_front,pick_lanes,postpone,promote,prune,prune_starts,put,queues,receive,record_step,recover,release,remove,renew,require,require_owner,require_printable,reserve_ids,resume,retry,row_json,run_schedule,sample_size,save,save_schedule,schedule,settle,signal,sorted_marks,span,stall,sweep,sweep_schedules,take,timed_queues,unclaimed,unschedule,unwatch,wake_parents,watch,watch_trigger,with_error,yield_to_finished}'::text[]) and proconfig[1] like 'search_path=%, pg_temp')
  ) object, aclexplode(acl) where grantee <> owner
  ) privileges
      where grantee <> 0 group by grantee
    ) roles, lateral (select held @> '{EXECUTE reserve_ids, UPDATE jobs}' as works) worker, lateral (values
      ('worker', works),
      ('producer', not works and held @> '{EXECUTE add_plain, INSERT secrets}'),
      ('monitor', not works and held @> '{EXECUTE sample_size, SELECT pauses}')) kinds (kind, matches)
    where matches
  ) roles))) roles (grantee oid, kind text)
    join (values
      ('producer', 'select', 'table', '{migrations}'::text[]),
      ('producer', 'select, insert', 'table', '{secrets}'::text[]),
      ('producer', 'execute', 'function', '{add,add_plain,came_from_other_request,enqueue,enqueue_many,put,set_lock_timeout,send,signal_committed,store_sent_value}'::text[]),
      ('worker', 'select', 'table', '{migrations,controls,running,expired,stats}'::text[]),
      ('worker', 'select, insert', 'table', '{secrets}'::text[]),
      ('worker', 'select, insert, update, delete', 'table', '{jobs,pauses,turns,starts,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history}'::text[]),
      ('worker', 'select, update (next_at, last_at, error)', 'table', '{schedules}'::text[]),
      ('worker', 'usage', 'sequence', '{job_ids}'::text[]),
      ('worker', 'execute', 'function', '{clock,caller,signal,signal_all,signal_committed,require,ms_to_interval,to_timestamptz,interval_to_ms,longest_backoff_ms,backoff_jitter,backoff,unused_id,advance_ids,reserve_ids,key_taker,take_key,keep_key_taken,prune_taken_keys,delete_taken_keys,erase_taken_keys,insert_unique,overwrite_holder,supersede_holder,cancel_replaced,reuse_finished_job,came_from_other_request,unique_key_order,insert_many_unique,check_cron,validation_error,is_retry_policy,insert_group,is_printable,require_printable,check_expiry,add,add_plain,check_meta,job_group,enqueue,put,parse_duration,parse_option,enqueue_many,as_json,with_error,save_job,finish,fail_for_good,complete,fail,record_stall,release,renew,fail_alike,fail_many,with_subject,insert_children,postpone,resume_job,wake_parents,delete_dependents,delete_jobs,append_entries,read_entries,store_sent_value,send,undo_suspension,append_logs,set_lock_timeout,lock_job,find_roots,lock_roots,lock_roots_for,update_job,move_taken_key,delete_job,cancel,cancel_locked,cancel_children,retry,retry_locked,erase_job,erase_locked,change_jobs,require_names,pause,resume,parse_rate_limit,override,expire,expire_queues,record_heartbeat,list_peers,worker_holds,unlocked_workers,expire_dead_workers,prune_workers,worker_loads,list_workers,list_code_limits,find_stranded,measure_waits,record_reports,merge_histograms,add_up_reports,prune_run_history,recover,refund_stall,find_lost,answer_again,lock_due,promote,prune,timed_queues,next_change,maintain_queues,run_maintenance,prune_starts,claim,has_urgent_jobs,record_outcomes,record_and_claim,add_claimed,complete_in_transaction,complete_as_owner,claim_by_id,record_and_claim_awaited,mark_running,count_before_last_chance,claim_in_order,claim_in_lane,prefers_front,find_front,is_front_full,pick_from_front,open_lanes,pick_from_lanes,lock_limits,lock_completions,record_starts,claim_by_lane,apply_controls,queue_room,record_queue_starts,claim_under_controls,pick_batches,start_with_batches,next_batch,key_quota,limit_in_the_way,pause_in_the_way,why_unclaimed,find_cause,explain_job,long_waits,claim_messages,consume,clear_messages,parse_receipt,ack,nack,extend,pause_schedule,resume_schedule,enqueue_schedule,run_schedule,add_schedule_runs,keep_run_outcomes,list_schedule_runs,require_owner,save_schedule,schedule,unschedule,declare_schedule,succeed_schedule,link_schedule,delete_schedules,prune_schedules,prune_schedules_without_job,prune_spent_schedules,maintain_schedules,job_of_tick,fire,is_exact,row_json,watch_trigger,watch_options,settle,exchange,sweep,record_step,receive,queues,sample_size,late_ids,count_jobs,find_by_unique_key,find_ids,scan_ids,activity,most_late,group_failures,failure_groups}'::text[]),
      ('monitor', 'select', 'table', '{migrations,pauses,overrides,run_history,run_reports,controls,running,expired,stats}'::text[]),
      ('monitor', 'select (id, queue, task, topic, key, state, priority, attempt, retries, stalls, size, parent_id, key_id, enqueued_at, schedule_at, expected_at, started_at, finished_at, wake_at, tick, expire_at, enqueued_by, worker)', 'table', '{jobs}'::text[]),
      ('monitor', 'select (name, timing, declared, saved_at, next_at, last_at, paused)', 'table', '{schedules}'::text[]),
      ('monitor', 'execute', 'function', '{clock,count_jobs,late_ids,queues,sample_size,worker_holds}'::text[])
    ) grants (role_kind, privileges, object_kind, names) on role_kind = roles.kind
    join (
    select case relkind when 'S' then 'sequence' else 'table' end as kind, relname::text as name, oid,
      format('%I.%I', current_schema(), relname) collate "default" as identity, relacl as acl, relowner as owner, null::integer as revision
    from pg_class where relnamespace = (select oid from pg_namespace where nspname = current_schema()) and relname = any ('{migrations,jobs,schedules,pauses,turns,starts,secrets,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history,job_ids,controls,running,expired,stats}'::text[])
    union all
    select 'function', proname::text, oid, (pg_identify_object('pg_proc'::regclass, oid, 0)).identity collate "default", proacl, proowner,
      coalesce(substring(prosrc from '^ -- dueq revision (\d+)')::integer, 1)
    from pg_proc where pronamespace = (select oid from pg_namespace where nspname = current_schema()) and (prosrc like ' -- dueq revision %'
      or proname = any ('{ack,activity,add,add_plain,as_json,backoff,before_suspect,caller,cancel,cancel_children,claim,claim_by_lane,claim_in_lane,claim_in_order,clock,complete,consume,count_jobs,drop_children,enqueue,enqueue_many,erase_job,exchange,extend,fail,failure_groups,find_ids,finish,fire,flaw,front_is_varied,group_of,insert_group,insert_unique,is_exact,is_policy,late_ids,lock_due,lock_job,lock_limits,milliseconds,moment,most_late,nack,next_change,note_starts,on_change,open_lanes,parse_option,parse_receipt,parse_span,pause,pick_front,pick_lanes,postpone,promote,prune,prune_starts,put,queues,receive,record_step,recover,release,remove,renew,require,require_owner,require_printable,reserve_ids,resume,retry,row_json,run_schedule,sample_size,save,save_schedule,schedule,settle,signal,sorted_marks,span,stall,sweep,sweep_schedules,take,timed_queues,unclaimed,unschedule,unwatch,wake_parents,watch,watch_trigger,with_error,yield_to_finished}'::text[]) and proconfig[1] like 'search_path=%, pg_temp')
  ) object on object.kind = object_kind and name = any (names)
    group by grantee, privileges, object_kind);
begin
  set local search_path = pg_catalog, pg_temp;
  for _i in 1 .. cardinality(_statements) loop
    execute _statements[_i];
  end loop;
  set local search_path = "dueq", pg_temp;
end $$;

do $$
declare
  _statements text[] := array(
    with created as (
      select * from (
    select case relkind when 'S' then 'sequence' else 'table' end as kind, relname::text as name, oid,
      format('%I.%I', current_schema(), relname) collate "default" as identity, relacl as acl, relowner as owner, null::integer as revision
    from pg_class where relnamespace = (select oid from pg_namespace where nspname = current_schema()) and relname = any ('{migrations,jobs,schedules,pauses,turns,starts,secrets,overrides,workers,entries,schedule_runs,limits_lock,taken_keys,run_reports,run_history,job_ids,controls,running,expired,stats}'::text[])
    union all
    select 'function', proname::text, oid, (pg_identify_object('pg_proc'::regclass, oid, 0)).identity collate "default", proacl, proowner,
      coalesce(substring(prosrc from '^ -- dueq revision (\d+)')::integer, 1)
    from pg_proc where pronamespace = (select oid from pg_namespace where nspname = current_schema()) and (prosrc like ' -- dueq revision %'
      or proname = any ('{ack,activity,add,add_plain,as_json,backoff,before_suspect,caller,cancel,cancel_children,claim,claim_by_lane,claim_in_lane,claim_in_order,clock,complete,consume,count_jobs,drop_children,enqueue,enqueue_many,erase_job,exchange,extend,fail,failure_groups,find_ids,finish,fire,flaw,front_is_varied,group_of,insert_group,insert_unique,is_exact,is_policy,late_ids,lock_due,lock_job,lock_limits,milliseconds,moment,most_late,nack,next_change,note_starts,on_change,open_lanes,parse_option,parse_receipt,parse_span,pause,pick_front,pick_lanes,postpone,promote,prune,prune_starts,put,queues,receive,record_step,recover,release,remove,renew,require,require_owner,require_printable,reserve_ids,resume,retry,row_json,run_schedule,sample_size,save,save_schedule,schedule,settle,signal,sorted_marks,span,stall,sweep,sweep_schedules,take,timed_queues,unclaimed,unschedule,unwatch,wake_parents,watch,watch_trigger,with_error,yield_to_finished}'::text[]) and proconfig[1] like 'search_path=%, pg_temp')
  ) object where oid <> all (current_setting('dueq.objects_before')::oid[])
    ), grantees as (
      select kind, identity, 'public' as role from created
      union
      select kind, identity, quote_ident(pg_get_userbyid(grantee)) from created, aclexplode(acl) where grantee not in (0, owner)
    )
    select format('revoke all on %s %s from %s', kind, string_agg(identity, ', '), role) from grantees group by kind, role);
begin
  set local search_path = pg_catalog, pg_temp;
  for _i in 1 .. cardinality(_statements) loop
    execute _statements[_i];
  end loop;
  set local search_path = "dueq", pg_temp;
end $$;

update migrations set revision = 2, oldest_revision = 2 where version = 2;
update "dueq".migrations set indexed = true where version = 2 and 3 = (
  select count(*) from pg_index join pg_class on pg_class.oid = indexrelid
  where indisvalid and relname = any ('{jobs_by_unique_key,jobs_expiring,schedules_by_job}'::text[])
    and relnamespace = (select relnamespace from pg_class where oid = migrations.tableoid));

do $$ begin perform set_config('search_path', current_setting('dueq.search_path'), true); end $$;
