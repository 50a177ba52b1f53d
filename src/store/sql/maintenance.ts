import { isObsolete, msSince, PINNED, PLPGSQL, READY_TASKS } from "./header.ts";
import { WHOLE_QUEUE } from "./queue-controls.ts";
import { recovery } from "./recovery.ts";

/** While expired jobs are in the way, a worker looks for live ones, or for more that have expired, no more often than this. */
const EXPIRY_SPACING_MS = 250;

/** A transaction that is still open may have set a `wake_at` that has passed by this much. */
const LATE_COMMIT = "interval '2 seconds'";

/** What time does to jobs. Each step is a bounded batch that skips locked jobs, so any number of processes may run it. */
export const maintenance: string = `${recovery}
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
      perform prune_schedules(_ids);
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

-- Recovers, promotes and prunes in every queue. Gives "more", "stalled", "problems", "checked_from" and "check_cost" of
-- run_maintenance's answer.
create or replace function @schema@.maintain_queues(_request jsonb, _now timestamptz) returns jsonb ${PLPGSQL} as $$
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
    _cost := _cost + ${msSince("_began")};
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
      select jsonb_object_agg(phase, earliest - ${LATE_COMMIT}) from unnest(_phases, _earliest) as checked (phase, earliest)));
end $$;

-- One poll: the upkeep of workers, queues and schedules, and which of the caller's queues and schedules have work. The
-- request and the answer are MaintenanceRequest and MaintenanceResponse of store/queries/worker.ts.
create or replace function @schema@.run_maintenance(_request jsonb) returns jsonb ${PINNED} set lock_timeout = '5s' as $$
declare
  _now timestamptz := clock();
  _worker jsonb := _request -> 'worker';
  _queue text;
  _queues jsonb := '{}';
  _answer jsonb;
  _expiry record;
  _is_late boolean;
begin
  if ${isObsolete("_request")} then
    return '{"obsolete": true}';
  end if;
  _answer := jsonb_build_object('now', _now, 'recheck_in', expire_dead_workers(_worker ->> 'id', _now));
  _answer := _answer || maintain_queues(_request, _now);
  _expiry := expire_queues(_now);
  if _expiry.more then
    _answer := _answer || '{"more": true}';
  elsif _expiry.next is not null then
    _answer := _answer || jsonb_build_object(
      'recheck_in', least((_answer ->> 'recheck_in')::float8, greatest(_expiry.next, ${EXPIRY_SPACING_MS})));
  end if;

  for _queue in select jsonb_array_elements_text(_request -> 'queues') loop
    select expire_at <= _now into _is_late from jobs
    where ${READY_TASKS} order by -priority limit 1;
    _queues := _queues || jsonb_build_object(_queue, case
      when _is_late and _expiry.more then ${EXPIRY_SPACING_MS}
      when found and not exists (select from pauses where queue = _queue and task = ${WHOLE_QUEUE} and until = 'infinity') then 0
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

create or replace function @schema@.prune_starts(_now timestamptz) returns void ${PLPGSQL} as $$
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
`;
