import { defaultMs, JOB_OPTIONS } from "../../base/job-options.ts";
import { asJson, fromNow, PLPGSQL } from "./header.ts";
import { IN_TREE } from "./locks.ts";
import { WHOLE_QUEUE } from "./queue-controls.ts";

/** How an attempt ends. `_defaults` is the task's definition, for what the job leaves unset. */
export const outcomes: string = `
create or replace function @schema@.as_json(_job @schema@.jobs) returns jsonb stable ${PLPGSQL} as $$
begin
  return ${asJson("_job")};
end $$;

-- The job's latest 20 errors, ending with this one, which is stamped with its attempt, time and worker.
create or replace function @schema@.with_error(_job @schema@.jobs, _error jsonb) returns jsonb ${PLPGSQL} as $$
declare
  _stamp jsonb := jsonb_strip_nulls(jsonb_build_object('attempt', _job.attempt, 'at', clock(), 'worker', _job.worker));
  _errors jsonb := coalesce(_job.errors, '[]') || (_error || _stamp);
begin
  return case when jsonb_array_length(_errors) > 20 then _errors - 0 else _errors end;
end $$;

-- Writes back a job that the caller has locked and changed, and that is no longer running.
create or replace function @schema@.save_job(_job @schema@.jobs) returns void ${PLPGSQL} as $$
begin
  update jobs
  set state = _job.state, token = null, wake_at = _job.wake_at, schedule_at = _job.schedule_at,
    finished_at = _job.finished_at, attempt = _job.attempt, retries = _job.retries, stalls = _job.stalls,
    errors = _job.errors, holder = _job.holder, replaced_by = _job.replaced_by, waits_for = null
  where queue = _job.queue and id = _job.id;
end $$;

-- Ends a job as 'failed' or 'cancelled'. The caller has locked it, and the root of its tree.
create or replace function @schema@.finish(_job @schema@.jobs, _state text, _defaults jsonb) returns @schema@.jobs ${PLPGSQL} as $$
declare
  _keep interval := coalesce(_job.keep_failed, ms_to_interval(_defaults -> 'keep_failed'), '${
  defaultMs("keep_failed") / 1000
} seconds');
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
create or replace function @schema@.fail_for_good(_job @schema@.jobs, _defaults jsonb, _dead_letter jsonb)
returns jsonb ${PLPGSQL} as $$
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
create or replace function @schema@.complete(_queue text, _token bigint, _ids bigint[], _results jsonb, _default_keep interval)
returns bigint[] ${PLPGSQL} as $$
declare
  _keep interval := coalesce(_default_keep, '${defaultMs("keep") / 1000} seconds');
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
          and (_roots_locked or not ${IN_TREE})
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
          wake_at = case when parent_id is null then ${fromNow("coalesce(keep, _keep)")} else 'infinity' end
        where queue = _queue and id = any (_ids) and token = _token
          and (coalesce(keep, _keep) <> '0' or parent_id is not null) and (_roots_locked or not ${IN_TREE})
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
create or replace function @schema@.fail(_queue text, _id bigint, _token bigint, _error jsonb, _defaults jsonb, _how jsonb)
returns jsonb ${PLPGSQL} as $$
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
  if _how ? 'final' or _job.retries >= coalesce(_job.max_retries, (_defaults -> 'max_retries')::integer, ${JOB_OPTIONS.max_retries.default}) then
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
create or replace function @schema@.record_stall(
  _queue text, _id bigint, _token bigint, _error jsonb, _defaults jsonb, _dead_letter jsonb default null
) returns jsonb ${PLPGSQL} as $$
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
    and _job.stalls >= coalesce(_job.max_stalls, (_defaults -> 'max_stalls')::integer, ${JOB_OPTIONS.max_stalls.default}) then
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
create or replace function @schema@.release(_queue text, _token bigint, _ids bigint[], _unstarted bigint[])
returns boolean ${PLPGSQL} as $$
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
    from jobs, unnest(array[jobs.task, ${WHOLE_QUEUE}], array[jobs.key, '']) counted (task, key)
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
create or replace function @schema@.renew(_queue text, _token bigint, _ids bigint[], _lease interval)
returns bigint[] ${PLPGSQL} as $$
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
`;
