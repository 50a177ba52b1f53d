import { DEFINER, PLPGSQL } from "./header.ts";
import { optionArguments } from "./producers.ts";
import { scheduleControl } from "./schedule-control.ts";
import { scheduleRuns } from "./schedule-runs.ts";
import { IS_LIVE } from "./workers.ts";

/** A condition on a row of `schedules`: it had one tick, which has passed. */
const IS_SPENT = "next_at = 'infinity' and not timing ?| '{cron,every}'";

/** A schedule's times count from each tick. */
const OPTIONS = optionArguments("interval");

/**
 * A schedule's timing is `{ cron?, every?, at?, timezone?, catch_up? }`, and its job is a group of one. In that,
 * "own_schedule_at" tells the schedule's schedule_at from the task's, which earlier releases stored and a tick overrides.
 */
export const schedules: string = `${scheduleControl}${scheduleRuns}
create or replace function @schema@.require_owner() returns void ${PLPGSQL} as $$
begin
  if not pg_has_role(caller(), (select nspowner from pg_namespace where nspname = current_schema()), 'member') then
    raise insufficient_privilege using message = 'only the owner of the schema can store or change scheduled SQL';
  end if;
end $$;

-- The cursor stays where it is unless the timing has changed, so every process may save its schedules as it starts.
create or replace function @schema@.save_schedule(_name text, _timing jsonb, _job jsonb, _command text, _declared boolean)
returns void ${DEFINER} as $$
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

create or replace function @schema@.schedule(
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
  ${OPTIONS.declarations}
) returns void ${DEFINER} as $$
declare
  _job jsonb := job_group(jsonb_build_object('queue', queue, 'task', task, 'own_schedule_at', nullif(schedule_at is not null, false),
    ${OPTIONS.fields}), payload);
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

create or replace function @schema@.unschedule(name text) returns boolean ${DEFINER} as $$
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
create or replace function @schema@.declare_schedule(_name text, _timing jsonb, _job jsonb, _worker text) returns void ${DEFINER} as $$
begin
  perform save_schedule(_name, _timing, _job, null, true);
  update schedules set declared_by = _worker where name = _name;
end $$;

-- Deletes the schedule of a task's former name, and gives its cursor to the schedule _name. As when a schedule is saved
-- again, a different timing starts afresh.
create or replace function @schema@.succeed_schedule(_former text, _name text) returns void ${DEFINER} as $$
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
create or replace function @schema@.link_schedule(_name text, _job_id bigint) returns void ${DEFINER} as $$
begin
  update schedules set job_id = _job_id where name = _name and ${IS_SPENT};
end $$;

-- It has its caller's rights, so only the functions below can make use of it.
create or replace function @schema@.delete_schedules(_names text[]) returns void ${PLPGSQL} as $$
begin
  if _names <> '{}' then
    delete from schedules where name = any (_names);
    delete from schedule_runs where schedule = any (_names);
  end if;
end $$;

-- Deletes the one-off schedules of jobs that have been deleted. It takes the caller's word for that, who could delete them
-- anyway: on Citus the owner may not read a shard that another role has changed in this transaction.
create or replace function @schema@.prune_schedules(_job_ids bigint[]) returns void ${DEFINER} as $$
begin
  perform delete_schedules(array(
    select name from schedules where job_id = any (_job_ids) and ${IS_SPENT} for update skip locked));
end $$;

-- A one-off schedule that has no job to go by, as after a skipped tick, is kept for 14 days.
create or replace function @schema@.prune_schedules_without_job() returns void ${DEFINER} as $$
declare
  _before timestamptz := clock() - interval '14 days';
begin
  perform delete_schedules(array(
    select name from schedules
    where job_id is null and ${IS_SPENT} and error is null and coalesce(last_at, saved_at) < _before
    limit 100 for update skip locked));
end $$;

-- Prunes the one-off schedules whose job was deleted other than by prune. So that a poll stays cheap, it checks the newest
-- hundred and another hundred at random.
create or replace function @schema@.prune_spent_schedules() returns void ${PLPGSQL} as $$
declare
  _ids bigint[] := array(select job_id from schedules where job_id is not null and ${IS_SPENT} order by job_id desc limit 100);
  _from bigint;
  _existing bigint[];
begin
  if cardinality(_ids) = 100 then
    _from := (select min(job_id) from schedules where job_id is not null and ${IS_SPENT});
    _from := _from + ((_ids[100] - _from) * random())::bigint;
    _ids := _ids || array(select job_id from schedules where job_id >= _from and ${IS_SPENT} order by job_id limit 100);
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
create or replace function @schema@.maintain_schedules(_request jsonb, _now timestamptz, _worker text) returns jsonb ${PLPGSQL} as $$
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
    if exists (select from workers where ${IS_LIVE} and id <> _worker and _renamed.former = any (workers.schedules)) then
      _fired := (_fired - _renamed.successor) || to_jsonb(_renamed.former);
    else
      perform succeed_schedule(_renamed.former, _renamed.successor);
    end if;
  end loop;
  perform unschedule(name) from schedules
  where declared and name = any (array(select jsonb_array_elements_text(_request -> 'undeclared')))
    and not exists (select from workers where ${IS_LIVE} and id <> _worker and name = any (workers.schedules));
  perform prune_spent_schedules();
  return jsonb_build_object(
    'refused', _refused,
    'unsaved', array(
      select mine from jsonb_array_elements_text(_mine) mine where not _refused ? mine and not exists (
        select from schedules where name = mine
          and (declared_by = _worker or declared_by in (select id from workers where ${IS_LIVE})))),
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
create or replace function @schema@.job_of_tick(_job jsonb, _tick jsonb) returns jsonb stable ${PLPGSQL} as $$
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
create or replace function @schema@.fire(_move jsonb) returns void ${PLPGSQL} as $$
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
`;
