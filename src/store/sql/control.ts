import { PLPGSQL } from "./header.ts";

/** What people do to jobs: cancel, retry and erase. */
export const control: string = `
-- Finds and locks a job by its id alone. The lock names the queue, as a distributed table demands.
create or replace function @schema@.lock_job(_id bigint) returns @schema@.jobs ${PLPGSQL} as $$
declare
  _queue text := coalesce((select queue from jobs where id = _id), '');
  _job jobs;
begin
  select * into _job from jobs where queue = _queue and id = _id for update;
  return _job;
end $$;

create or replace function @schema@.cancel(id bigint) returns boolean ${PLPGSQL} as $$
declare
  _job jobs := lock_job(id);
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
create or replace function @schema@.cancel_children(_parent bigint) returns void ${PLPGSQL} as $$
declare
  _child bigint;
begin
  for _child in select id from jobs where parent_id = _parent and (finished_at is null or steps is not null) order by id loop
    if not cancel(_child) then
      perform cancel_children(_child);
    end if;
  end loop;
end $$;

-- Gives a failed or cancelled job, and such children of it, a fresh start; or runs a scheduled job now.
create or replace function @schema@.retry(id bigint) returns boolean ${PLPGSQL} as $$
declare
  _job jobs := lock_job(id);
  _child bigint;
begin
  if _job.id is null or _job.state not in ('failed', 'cancelled', 'scheduled') then
    return false;
  end if;
  if _job.finished_at is not null then
    _job.retries := 0;
    _job.stalls := 0;
    _job.holder := case when _job.unique_key is not null then caller() end;
    if _job.steps is not null then
      for _child in select child.id from jobs child where parent_id = _job.id and state in ('failed', 'cancelled') loop
        -- A failure that the parent went on past is part of its history, so that child's work is not wanted any more.
        continue when coalesce((
          select child_id > 0 from entries
          where job_id = _job.id and queue = _job.queue and kind = 'step' and abs(child_id) = _child
          order by position desc limit 1), false);
        perform retry(_child);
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
create or replace function @schema@.erase_job(_id bigint) returns integer ${PLPGSQL} as $$
declare
  _job jobs := lock_job(_id);
  _count integer := 1;
  _child bigint;
begin
  if _job.id is null then
    return 0;
  end if;
  delete from jobs where queue = _job.queue and id = _id;
  if _job.steps is not null then
    delete from entries where queue = _job.queue and job_id = _id;
    for _child in select id from jobs where parent_id = _id loop
      _count := _count + erase_job(_child);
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

create or replace function @schema@.pause(queue text) returns void ${PLPGSQL} as $$
begin
  insert into pauses values (queue) on conflict do nothing;
end $$;

create or replace function @schema@.resume(queue text) returns void ${PLPGSQL} as $$
begin
  delete from pauses where pauses.queue = resume.queue;
  perform signal('ready', queue);
end $$;
`;
