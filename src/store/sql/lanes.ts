import { msSince, ON_HYPERDRIVE, PLPGSQL } from "./header.ts";

/** For a claim this large, counting all running jobs once costs less than a probe for each key. Set by the many-keys row. */
const COUNT_ALL_RUNS_FROM = 200;

/**
 * The claim for a queue that also holds limited tasks, or tasks the worker does not know. A lane is the ready jobs of one
 * task, priority and key, and a rank is a priority negated, as the indexes store it. The claim reads the first job of each
 * lane, so a backlog that cannot run costs one probe however deep it is.
 */
export const lanes: string = `
-- Takes the lock under which a queue's limits are counted. Only a transaction's first such lock may be waited for, or
-- two workers with their queues in different orders would deadlock.
create or replace function @schema@.lock_limits(_queue text) returns boolean ${PLPGSQL} as $$
declare
  _space integer := hashtext('dueq.limits.' || current_schema());
begin
  if current_setting('transaction_isolation') <> 'read committed' then
    -- A snapshot from before the lock would miss other claims. At this error the worker repeats the call as it must be run.
    raise serialization_failure using message = 'task limits are counted only under read committed';
  elsif ${ON_HYPERDRIVE} then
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
create or replace function @schema@.lock_completions() returns boolean ${PLPGSQL} set lock_timeout = '1s' as $$
begin
  if ${ON_HYPERDRIVE} then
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
create or replace function @schema@.record_starts(
  _queue text, _tasks jsonb, _names text[], _lanes text[], _truncated boolean, _now timestamptz, _terms jsonb
) returns void ${PLPGSQL} as $$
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
create or replace function @schema@.claim_by_lane(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb, _only_front boolean,
  out rendered text, out taken integer, out status jsonb
) ${PLPGSQL} as $$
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
    coalesce(_spec ->> 'leases_from', case when _wanted >= ${COUNT_ALL_RUNS_FROM} then '-infinity' end) end;
  _front jsonb;
  _front_sufficed boolean := false;
begin
  taken := 0;
  status := '{}';
  loop
    if _only_front then
      -- Under "ordered", no job may be passed over for being before the cursor.
      _front := find_front(_queue, _rank, case when not _tasks @? '$.*.ordered' then _spec -> 'from' end);
      status := jsonb_build_object('from', _front, 'cost', ${msSince("_began")}) || status;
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
      status := jsonb_build_object('cost', ${msSince("_front_began")}) || status;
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
      _cost := ${msSince("_began")};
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
`;
