import { DEFINER, PLPGSQL } from "./header.ts";

/** A schedule's timing is `{ cron?, every?, at?, timezone?, catch_up? }`, and its job is a group of one. */
export const schedules: string = `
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
    _job := jsonb_build_object('queue', 'dueq.sql', 'task', 'dueq.sql',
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
  catch_up text default null
) returns void ${DEFINER} as $$
begin
  perform require(length(name) <= 255 and name not like 'task:%', 'name must be at most 255 characters and not start with "task:".');
  perform require(num_nonnulls(sql, task) = 1, 'A schedule needs either sql or task.');
  perform require(length(task) between 1 and 255 and coalesce(length(queue), 0) between 1 and 255,
    'task and queue must be 1 to 255 characters.');
  perform require((cron is null) = (num_nonnulls(at, every) > 0), 'A schedule needs either cron, or every, at or both.');
  perform require(every >= '100 milliseconds', 'every must be at least 100 milliseconds.');
  perform require(cron ~ '^\\s*(@\\w+|\\S+(\\s+\\S+){4,6})\\s*$', 'cron must be a pattern such as "0 8 * * MON".');
  perform require(catch_up in ('none', 'latest', 'all'), 'catch_up must be "none", "latest" or "all".');
  perform now() at time zone timezone;
  perform save_schedule(
    name,
    jsonb_strip_nulls(jsonb_build_object(
      'cron', cron, 'every', interval_to_ms(every, 'every'), 'at', at, 'timezone', timezone, 'catch_up', catch_up)),
    job_group(jsonb_build_object('queue', queue, 'task', task), payload), sql, false);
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
  return true;
end $$;

-- Saves and drops what the caller's tasks declare, and gives the schedules that are due and the time of the next.
create or replace function @schema@.maintain_schedules(_request jsonb, _now timestamptz) returns jsonb ${PLPGSQL} as $$
declare
  _mine jsonb := _request -> 'declared';
  _it jsonb;
begin
  for _it in select jsonb_array_elements(_request -> 'save') loop
    perform save_schedule(_it ->> 'name', _it -> 'timing', _it -> 'job', null, true);
  end loop;
  if _request ? 'drop' then
    perform unschedule(name) from schedules
    where declared and name = any (array(select jsonb_array_elements_text(_request -> 'drop')));
  end if;
  return jsonb_build_object(
    -- In a deploy, an older process may have dropped what the caller saved.
    'unsaved', (select count(*) from schedules where name = any (array(select jsonb_array_elements_text(_mine))))
      < jsonb_array_length(_mine),
    'due', (select coalesce(jsonb_agg(due), '[]') from (
      select name, timing, saved_at, next_at from schedules
      where coalesce(next_at, '-infinity') <= _now and (not declared or _mine ? name)
      order by coalesce(next_at, '-infinity') limit 100) due),
    'next_tick', (
      select next_at from schedules
      where coalesce(next_at, '-infinity') > _now and next_at < 'infinity' and (not declared or _mine ? name)
      order by coalesce(next_at, '-infinity') limit 1));
end $$;

-- Moves a schedule's cursor and enqueues a job for each tick, in one transaction, unless another process got there
-- first. A job that cannot be stored is noted on the schedule, and does not stop the others.
create or replace function @schema@.fire(_move jsonb) returns void ${PLPGSQL} as $$
declare
  _job jsonb;
  _tick jsonb;
begin
  update schedules
  set next_at = coalesce(_move ->> 'to', 'infinity')::timestamptz, error = _move ->> 'error',
    last_at = coalesce((_move #>> '{ticks,-1}')::timestamptz, last_at)
  where name = _move ->> 'name' and timing = _move -> 'timing'
    and next_at is not distinct from (_move ->> 'from')::timestamptz
  returning job into _job;
  if found and _move -> 'ticks' <> '[]' then
    begin
      for _tick in select jsonb_array_elements(_move -> 'ticks') loop
        perform insert_group(_job || jsonb_build_object('schedule_at', _tick, 'tick', _tick), null, null);
      end loop;
      perform signal('ready', _job ->> 'queue');
    exception when data_exception then
      update schedules set error = sqlerrm where name = _move ->> 'name';
    end;
  end if;
end $$;

-- Enqueues a schedule's job now, and leaves its cursor alone.
create or replace function @schema@.run_schedule(name text) returns bigint ${PLPGSQL} as $$
declare
  _job jsonb := (select job from schedules where schedules.name = run_schedule.name);
begin
  if _job is null then
    return null;
  end if;
  perform signal('ready', _job ->> 'queue');
  return abs((insert_group(_job - 'schedule_at', null, null))[1]);
end $$;
`;
