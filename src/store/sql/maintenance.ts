import { MAX_ANSWER, PINNED, PLPGSQL } from "./header.ts";

/** What time does to jobs. Each step is a bounded batch that skips locked jobs, so any number of processes may run it. */
export const maintenance: string = `
create or replace function @schema@.lock_due(_queue text, _state text, _now timestamptz, _limit integer)
returns bigint[] ${PLPGSQL} as $$
begin
  return array(
    select id from jobs where queue = _queue and state = _state and wake_at <= _now
    order by wake_at limit _limit for update skip locked);
end $$;

-- Makes due jobs ready, and says whether more may be due.
create or replace function @schema@.promote(_queue text, _now timestamptz) returns boolean ${PLPGSQL} as $$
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

-- Takes back jobs whose lease has expired, except those of the caller's own claims, and gives them as a list, or null.
create or replace function @schema@.recover(_queue text, _now timestamptz, _own bigint[], _limit integer, _tasks_too boolean)
returns jsonb ${PLPGSQL} as $$
declare
  _error constant jsonb := '{"name": "DueqError", "code": "lease_lost",
    "message": "The lease expired: the process died, hung or lost the database."}';
  _job record;
  _stalled jsonb;
  _all jsonb[];
  _bytes bigint := 0;
begin
  for _job in
    select id, token from jobs
    where queue = _queue and state = 'running' and wake_at <= _now and token <> all (_own) and (_tasks_too or task is null)
    order by wake_at limit _limit for update skip locked
  loop
    _stalled := record_stall(_queue, _job.id, _job.token, _error, null);
    _all := _all || _stalled;
    _bytes := _bytes + pg_column_size(_stalled);
    exit when _bytes > ${MAX_ANSWER};
  end loop;
  return to_jsonb(_all);
end $$;

-- Deletes a batch of finished jobs: those past their retention, or else those older than _age.
create or replace function @schema@.prune(_queue text, _age interval) returns integer ${PINNED} as $$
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
    end if;
  end loop;
  return _count;
end $$;

-- The queues that hold a job which is not ready, found with one index probe each.
create or replace function @schema@.timed_queues() returns setof text ${PINNED} as $$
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
create or replace function @schema@.next_change(_queue text, _now timestamptz, _limited boolean) returns float8 ${PLPGSQL} as $$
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

-- One poll: promotes, recovers and prunes in every queue, and then says which of the caller's queues and schedules have work.
create or replace function @schema@.run_maintenance(_request jsonb) returns jsonb ${PINNED} set lock_timeout = '5s' as $$
declare
  _now timestamptz := clock();
  _own bigint[] := _request ->> 'tokens';
  _queue text;
  _due text[];
  _more boolean := false;
  _lost jsonb;
  _stalled jsonb := '[]';
  _queues jsonb := '{}';
begin
  -- An idle worker writes nothing, and would otherwise never notice that its server has been demoted.
  if current_setting('transaction_read_only')::boolean then
    raise read_only_sql_transaction using message = 'the server takes no writes';
  end if;
  for _queue in select timed_queues() loop
    _due := array(
      select phase from unnest('{scheduled,running,completed,failed,cancelled}'::text[]) phase, lateral (
        select from jobs where queue = _queue and state = phase and wake_at <= _now order by wake_at limit 1) due);
    if 'scheduled' = any (_due) then
      _more := promote(_queue, _now) or _more;
    end if;
    if 'running' = any (_due) then
      _lost := recover(_queue, _now, _own, 1000, true);
      _more := _more or _lost is not null;
      _stalled := _stalled || case when _request ? 'detail' then coalesce(_lost, '[]') else '[]' end;
    end if;
    if _due && '{completed,failed,cancelled}' then
      _more := prune(_queue, null) = 5000 or _more;
    end if;
    -- The rest waits for the next call, so that this transaction stays short however many queues are behind.
    exit when _more;
  end loop;

  for _queue in select jsonb_array_elements_text(_request -> 'queues') loop
    perform from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 0 order by -priority limit 1;
    _queues := _queues || jsonb_build_object(_queue, case
      when found and not exists (select from pauses where queue = _queue) then 0
      else next_change(_queue, _now, false) end);
  end loop;

  perform prune_starts(_now);
  return jsonb_build_object('now', _now, 'more', _more, 'stalled', _stalled, 'queues', _queues)
    || maintain_schedules(_request -> 'schedules', _now);
end $$;

create or replace function @schema@.prune_starts(_now timestamptz) returns void ${PLPGSQL} as $$
declare
  _queue text := '';
begin
  loop
    select queue into _queue from starts where queue > _queue order by queue, until limit 1;
    exit when not found;
    -- A claim that has read the clock but not yet counted the starts must still find them.
    if pg_try_advisory_xact_lock(hashtext('dueq.starts.' || current_schema()), hashtext(_queue)) then
      delete from starts where queue = _queue and until < _now - interval '1 minute';
    end if;
  end loop;
end $$;
`;
