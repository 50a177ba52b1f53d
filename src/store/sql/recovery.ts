import { MAX_ANSWER, PLPGSQL } from "./header.ts";

/** Jobs whose worker has lost them, and outcomes whose answer it has lost. */
export const recovery: string = `
-- Takes back jobs whose lease has expired, and gives those that it charged a stall as a list, or null if it took none. It
-- leaves the jobs of the claims in _own, which are the caller's, and of the workers in _holders.
create or replace function @schema@.recover(
  _queue text, _now timestamptz, _own bigint[], _limit integer, _tasks_too boolean, _holders text[] default '{}'
) returns jsonb ${PLPGSQL} as $$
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
    exit when _bytes > ${MAX_ANSWER};
  end loop;
  if _spared <> '{}' then
    -- The attempt still counts, because the handler may have begun.
    update jobs set state = 'ready', token = null, wake_at = null, prefetched = false where queue = _queue and id = any (_spared);
    perform signal('ready', _queue);
  end if;
  return case when _all <> '{}' or _spared <> '{}' then to_jsonb(_all) end;
end $$;

-- Takes back the stall that an attempt was charged, on its worker's word that it never called the handler.
create or replace function @schema@.refund_stall(_queue text, _id bigint, _worker text, _attempt integer)
returns boolean ${PLPGSQL} as $$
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
create or replace function @schema@.find_lost(_queue text, _token bigint, _ids bigint[]) returns bigint[] ${PLPGSQL} as $$
declare
  _held bigint[] := array(select id from jobs where queue = _queue and id = any (_ids) and token = _token);
begin
  return array(select unnest(_ids) except select unnest(_held));
end $$;

-- The answer to an operation that was sent again because its first answer was lost. If the first had been applied, the
-- second found its jobs gone, so this works out what the first would have said.
create or replace function @schema@.answer_again(_operation jsonb, _answer jsonb) returns jsonb ${PLPGSQL} as $$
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
`;
