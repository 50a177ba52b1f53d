import { DEFINER, PLPGSQL } from "./header.ts";
import { INSERT_JOB } from "./job-columns.ts";
import { STILL_TAKEN, takenKeys } from "./taken-keys.ts";

/** The job is not running, and has stored no step that a new payload would contradict. */
const NOT_BEGUN = "token is null and (steps is null or started_at is null)";

/** The job's next run is a first try or a retry. One that is suspended is in the middle of its run. */
export const AWAITS_RUN = "token is null and waits_for is null";

/** Options that a replacing call may leave out, in which case the holder keeps its own. */
const OPTIONAL = ["max_retries", "max_stalls", "retry_in", "timeout", "keep", "keep_failed", "max_delay_ms"];

/** Unique keys. The "holder" of a key is the one unfinished job of its task that has it. */
export const unique: string = `${takenKeys}
-- Inserts a job that has a unique_key. Gives its id, or minus the id of the job that holds the key.
-- _priority is null unless the call gave one.
create or replace function @schema@.insert_unique(_job @schema@.jobs, _replace boolean, _priority integer default null)
returns bigint ${PLPGSQL} as $$
declare
  _held record;
  _taker bigint;
begin
  _job.holder := _job.enqueued_by;
  -- Most calls of a throttle are duplicates. Asking first spares them an insert that would be taken back.
  if _job.unique_for_ms is not null and not _replace then
    _taker := key_taker(_job);
    if _taker is not null then
      perform from jobs where queue = _job.queue and id = _taker and ${AWAITS_RUN} and holder is not null for key share;
      return -_taker;
    end if;
  end if;
  loop
    ${INSERT_JOB}
    on conflict do nothing;
    if found then
      -- Looking after the insert leaves no gap: an enqueue that took the key has committed by now, or waits for this one.
      if _job.unique_for_ms is not null then
        _taker := take_key(_job);
      else
        select job_id into _taker from taken_keys where ${STILL_TAKEN};
      end if;
      if _taker is null then
        return _job.id;
      end if;
      delete from jobs where queue = _job.queue and id = _job.id;
      return -_taker;
    end if;
    select id, holder, max_delay_ms, unique_for_ms, ${AWAITS_RUN} as waiting,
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
      perform from jobs where queue = _job.queue and id = _held.id and ${AWAITS_RUN} and holder is not null for key share;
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
create or replace function @schema@.overwrite_holder(_id bigint, _job @schema@.jobs, _priority integer, _max_delay_ms bigint)
returns boolean ${PLPGSQL} as $$
declare
  _since timestamptz;
begin
  if _max_delay_ms is not null then
    -- The delay counts from the first enqueue, and anew if the holder has had a run and waits for a retry or in a snooze.
    select case when attempt > 0 or (started_at is not null and state = 'scheduled') then _job.enqueued_at else enqueued_at end
    into _since from jobs where queue = _job.queue and id = _id and holder is not null and ${NOT_BEGUN} for update;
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
    ${OPTIONAL.map((column) => `${column} = coalesce(_job.${column}, ${column})`).join(",\n    ")},
    attempt = 0, retries = 0, stalls = 0, started_at = null, worker = null, errors = null, progress = null, logs = null
  where queue = _job.queue and id = _id and holder is not null and ${NOT_BEGUN}
    -- Values that were sent to the job are sealed by its key.
    and (steps is null or key_id is not distinct from _job.key_id);
  return found;
end $$;

-- Takes the key for good from a holder that cannot be overwritten. It may finish what it has begun, but is not retried:
-- its writes would come after those of _job.
create or replace function @schema@.supersede_holder(_id bigint, _job @schema@.jobs) returns void ${PLPGSQL} as $$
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
create or replace function @schema@.cancel_replaced(_queue text, _token bigint, _ids bigint[]) returns boolean ${PLPGSQL} as $$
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
create or replace function @schema@.reuse_finished_job(_job @schema@.jobs) returns bigint ${PLPGSQL} as $$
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
create or replace function @schema@.came_from_other_request(_queue text, _ids bigint[], _digest text)
returns boolean ${DEFINER} as $$
begin
  perform from jobs where queue = _queue and id = any (_ids) and request_digest <> _digest limit 1;
  return found;
end $$;

-- The positions of a group's jobs, from 1, in the order of their unique keys.
create or replace function @schema@.unique_key_order(_job_keys jsonb) returns integer[] immutable ${PLPGSQL} as $$
begin
  return array(
    select n from jsonb_array_elements(_job_keys) with ordinality as given (own, n)
    order by own ->> 'unique_key' collate "C", n);
end $$;
`;
