import { DUE, EXPECTED, PINNED, PLPGSQL } from "./header.ts";
import { group, SMALL_GROUP, timed } from "./scans.ts";

/** A table of up to this many pages, 64 MB, is read whole. */
const WHOLE_PAGES = 8192;
const SAMPLE_PAGES = 2048;
/** Rows of a larger table that are counted one by one, smallest groups first. */
const COUNT_BUDGET = 25_000;

/** Counting jobs without a counter, which every claim would have to update. These read no column that a monitor lacks. */
export const counts: string = `
-- Every queue that holds a job, found with one index probe each.
create or replace function @schema@.queues() returns setof text stable ${PINNED} as $$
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
create or replace function @schema@.sample_size() returns float4 stable ${PLPGSQL} as $$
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
  return case when _bytes <= ${WHOLE_PAGES} * 8192 then 100 else 100.0 * ${SAMPLE_PAGES} * 8192 / _bytes end;
end $$;

-- Late jobs of a queue. Ready ones stand at the head of their priority; those in _others states are found if their
-- wake_at is among the next.
create or replace function @schema@.late_ids(_queue text, _now timestamptz, _limit integer, _others text[])
returns bigint[] stable ${PINNED} as $$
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
        where queue = _queue and state = 'ready' and num_nulls(task) = _kind and -priority = _rank and ${EXPECTED} < _now
        order by ${EXPECTED} limit _limit - cardinality(_ids));
    end loop;
  end loop;
  foreach _state in array _others loop
    _ids := _ids || array(
      select id from (${timed("id, expected_at", 2 * SMALL_GROUP)}) head
      where expected_at < _now limit _limit - cardinality(_ids));
  end loop;
  return _ids;
end $$;

-- One row for each queue and state. In a large table a sample tells which groups are small enough to count.
create or replace function @schema@.count_jobs()
returns table (in_queue text, in_state text, total bigint, late bigint, oldest timestamptz, estimated boolean)
stable ${PINNED} as $$
declare
  _now timestamptz := clock();
  _percent float4 := sample_size();
  _sample constant text := format(
    $sql$select queue, state, count(*) as seen, min(${DUE}) as oldest,
      count(*) filter (where finished_at is null and expected_at < %L) as late
    from jobs tablesample system (%s) repeatable (0) group by queue, state$sql$, _now, _percent);
  _budget bigint := ${COUNT_BUDGET};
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
    _limit := 1 + greatest(${SMALL_GROUP}, case when _guess.total <= _budget then _budget end);
    if _state in ('scheduled', 'ready', 'running') then
      select count(*), count(*) filter (where expected_at < _now), min(due) into total, late, oldest
      from (${group(`expected_at, ${DUE} as due`, "_limit")}) head;
    else
      select count(*), 0 into total, late from (${timed("", "_limit")}) head;
    end if;
    _budget := _budget - total;
    estimated := total = _limit;
    if estimated then
      total := greatest(total, _guess.total);
      oldest := least(oldest, _guess.oldest);
      if _state = 'ready' then
        late := cardinality(late_ids(_queue, _now, ${SMALL_GROUP}, '{}'));
      end if;
      -- A few late jobs that the sample happened to meet must not be multiplied.
      if late >= ${SMALL_GROUP} or _guess.late * _percent / 100 > late + 0.5 then
        late := greatest(late, _guess.late);
      end if;
    end if;
    in_queue := _queue;
    in_state := _state;
    return next;
  end loop;
end $$;
`;
