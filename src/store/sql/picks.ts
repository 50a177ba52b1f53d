import { batchDueAt, batchesPerClaim } from "./batch-tasks.ts";
import {
  CLAIMABLE,
  CLAIMED,
  DUE,
  EXPECTED,
  isOnLastChance,
  LARGE_BATCH,
  LAST_TEXT,
  ORDER,
  PLPGSQL,
  READY_TASKS,
  RENDERED,
  UNEXPIRED,
} from "./header.ts";
import { RUNS, startsLeft } from "./limits.ts";

const IN_TASK = "queue = _queue and state = 'ready' and task = _task and -priority = _rank";
const HEAD = `coalesce(key, '') as lane, ${EXPECTED} as expected, ${DUE} as due, id, key is null as unindexed`;
const AT_RANK = `${READY_TASKS} and -priority = _rank`;

const MANY_KEYS = 16;

/** The front of the queue: its first jobs within one priority, from the position `_from` on, or from the head without one. */
const FRONT = `from jobs where ${AT_RANK} and (${EXPECTED}, ${DUE}, id) >= (_expected, _due, _id)
        order by ${ORDER} limit _front_size`;
const FRONT_VARIABLES = `_expected timestamptz := coalesce(_from ->> 1, '-infinity');
  _due timestamptz := coalesce(_from ->> 2, '-infinity');
  _id bigint := coalesce((_from -> 3)::bigint, 0);`;
const FRONT_SIZE = "_front_size integer := _wanted * 5 / 4 + 64;";

/** The runs of the key of `it`, counted along jobs_timers, where the dead entries of long ago are before `_leases_from`. */
const RUNS_BY_LEASE = `case when _leases_from is not null then coalesce(((
          select jsonb_object_agg(length(task) || ' ' || task || key, runs) from (
            select task, key, ${RUNS} as runs from jobs
            where queue = _queue and state = 'running' and wake_at >= _leases_from and task || key is not null group by 1, 2) counted
        ) -> (length(it.task) || ' ' || it.task || it.lane))::integer, 0) end`;

const PICKED = `array_agg(address), array_agg(${
  isOnLastChance("_max_stalls")
}), array_agg(task), array_agg(name), array_agg(${RENDERED})`;
const PICKED_INTO = "_pick.addresses, _pick.stalled, _pick.tasks, _pick.keys, _pick.rendered";

/** The first jobs of one key in a state, in enqueue order. `it` is a row with `lane`. */
export function ofKey(task: string, state: string, limit: string): string {
  return `from jobs where queue = _queue and task = ${task} and key = it.lane and state = '${state}' and finished_at is null
          ${state === "running" ? "" : `and ${UNEXPIRED} `}order by id + 0 limit ${limit}`;
}

/**
 * How many more jobs of a key, or batches of them, may start. Under "ordered" that is only the earliest ready one, whose id is `earliest`, and only
 * if no earlier job waits for its retry or its time. Unless `runs` is null, it is how many of the key's are running.
 */
export function quota(task: string, limits: string, earliest: string, runs = "null"): string {
  const most = `case when ${limits} ? 'ordered' then 1 else (${limits} -> 'concurrency')::integer end`;
  return `least(
        1000000,
        case when ${limits} ?| '{ordered,concurrency}' then ${most} - coalesce(${runs}, case
          when ${limits} ? 'size' then (select ${RUNS} from (select id, batch_id, token ${
    ofKey(task, "running", "all")
  }) running)
          else (select count(*) from (select ${ofKey(task, "running", most)}) running) end)
          - case when it.lane = '' then coalesce((${limits} -> 'running_without_key')::integer, 0) else 0 end end,
        case when ${limits} ? 'rate_limit' then ${startsLeft(limits, task, "it.lane")} end,
        case when ${limits} ? 'size' then case
          when ${limits} ? 'wait' and ${batchDueAt(task, limits, "_rank")} > _now then 0 else ${
    batchesPerClaim(limits)
  } end end,
        case when ${limits} ? 'ordered' and ${earliest} > (select id ${ofKey(task, "scheduled", "1")}) then 0 end)`;
}

/** Two ways to choose jobs within one priority when limits, or tasks that the worker does not know, are in the way. */
export const picks: string = `
-- The type picked_jobs holds locked rows in the order to run them, as parallel lists. "possible" says that some job may start, even if it was
-- locked; "needs_lock" that the choice needs the queue's lock; "truncated" that there were too many lanes to see them all.
-- "stalled" marks the jobs that are on their last chance.
-- In the place of rows, "only_lane" may hold the task and key of the only lane that is open.

-- Whether reading the front of the queue is cheaper than visiting every lane. It is if the front holds many keys, or if it
-- holds many jobs without limits while the tasks in _limited have many lanes.
create or replace function @schema@.prefers_front(_queue text, _rank integer, _tasks jsonb, _limited text[])
returns boolean ${PLPGSQL} as $$
declare
  _keys integer;
  _unlimited integer;
  _task text;
  _lane text;
  _lanes integer := 0;
begin
  select count(distinct key), count(*) filter (where _tasks -> task = 'null') into _keys, _unlimited
  from (select task, key from jobs where ${AT_RANK} order by ${ORDER} limit 64) front;
  if _keys >= ${MANY_KEYS} or _keys + _unlimited < ${MANY_KEYS} then
    return _keys >= ${MANY_KEYS};
  end if;
  foreach _task in array _limited loop
    _lane := '';
    while _lanes < ${MANY_KEYS} loop
      select coalesce(key, '') into _lane from jobs where ${IN_TASK} and coalesce(key, '') > _lane order by 1 limit 1;
      exit when not found;
      _lanes := _lanes + 1;
    end loop;
  end loop;
  return _lanes = ${MANY_KEYS};
end $$;

-- The position of the first ready job that comes after the priority _rank, and not before the position _from.
create or replace function @schema@.find_front(_queue text, _rank integer, _from jsonb) returns jsonb ${PLPGSQL} as $$
declare
  _from_rank integer := _from -> 0;
  ${FRONT_VARIABLES}
begin
  if _rank = 2147483647 then
    return null;
  elsif _from_rank is null or _from_rank <= _rank then
    select _rank + 1, '-infinity', '-infinity', 0 into _from_rank, _expected, _due, _id;
  end if;
  select ${ORDER} into _from_rank, _expected, _due, _id from jobs
  where ${READY_TASKS} and (${ORDER}) >= (_from_rank, _expected, _due, _id) order by ${ORDER} limit 1;
  return case when found then jsonb_build_array(_from_rank, _expected, _due, _id) end;
end $$;

-- Whether there may be more jobs of this priority than pick_from_front reads.
create or replace function @schema@.is_front_full(_queue text, _rank integer, _wanted integer, _from jsonb)
returns boolean ${PLPGSQL} as $$
declare
  ${FRONT_VARIABLES}
  ${FRONT_SIZE}
begin
  return (select count(*) = _front_size from (select ${FRONT}) front);
end $$;

-- Locks those jobs at the front of the queue that their limits let start. The caller holds the queue's lock.
create or replace function @schema@.pick_from_front(
  _queue text, _tasks jsonb, _rank integer, _wanted integer, _keys text[], _now timestamptz, _detail boolean,
  _max_stalls jsonb, _from jsonb, _leases_from timestamptz
) returns @schema@.picked_jobs ${PLPGSQL} as $$
declare
  _pick picked_jobs := row(true, true, false, null, null, null, null, null, null);
  ${FRONT_VARIABLES}
  ${FRONT_SIZE}
  _ids bigint[];
begin
  _ids := array(
    select id from (
      select *, row_number() over (partition by task, lane order by expected, due, id) as nth, _tasks -> task as limits
      from (select task, key_id, expire_at, ${HEAD} ${FRONT}) front
      where _tasks ? task and ${CLAIMABLE}
      order by expected, due, id offset 0
    ) it
    where nth <= ${quota("it.task", "it.limits", "it.id", RUNS_BY_LEASE)}
      and (not limits ? 'ordered' or unindexed or id = (select id ${ofKey("it.task", "ready", "1")}))
    limit _wanted);
  select ${PICKED} into ${PICKED_INTO} from (
    select * from (
      select coalesce(key, '') as name, ${EXPECTED} as expected, ${DUE} as due, ${CLAIMED} from jobs
      where queue = _queue and id = any (_ids) and wake_at is null and ${CLAIMABLE} for update skip locked) locked
    order by expected, due, id) picked;
  return _pick;
end $$;

-- The lanes of one task and priority that may start a job now, in key order from the last one served: as many as a
-- fair task needs for its turns, and otherwise up to 1000.
create or replace function @schema@.open_lanes(
  _queue text, _task text, _limits jsonb, _rank integer, _keys text[], _now timestamptz, _wanted integer
) returns table (name text, quota integer, head_expected timestamptz, head_due timestamptz, head_id bigint)
${PLPGSQL} as $$
declare
  _ordered boolean := _limits ? 'ordered';
  _turn text := (select key from turns where queue = _queue and task = _task);
  _low text := coalesce(_turn || chr(1), '');
  _high text := ${LAST_TEXT};
  _room integer := case when _limits ? 'fair' then _wanted + 16 else 1000 end;
  _count integer;
begin
  loop
    return query
    with recursive heads as (
      (select ${HEAD} from jobs
      where ${IN_TASK} and coalesce(key, '') between _low and _high and ${CLAIMABLE}
      order by 1, 2, 3, 4 limit 1)
      union all
      select following.* from heads, lateral (
        select ${HEAD} from jobs
        where ${IN_TASK} and coalesce(key, '') > heads.lane and coalesce(key, '') <= _high and ${CLAIMABLE}
        order by 1, 2, 3, 4 limit 1) following)
    select it.lane collate "default", allowed.count::integer, coalesce(earliest.expected, it.expected),
      coalesce(earliest.due, it.due), coalesce(earliest.id, it.id)
    from heads it
    left join lateral (
      select * from (
        select ${EXPECTED} as expected, ${DUE} as due, id, -priority = _rank and ${CLAIMABLE} as here
        ${ofKey("_task", "ready", "1")}) first
      where _ordered and not it.unindexed) earliest on true
    cross join lateral (select ${quota("_task", "_limits", "coalesce(earliest.id, it.id)")} as count offset 0) allowed
    where allowed.count > 0 and earliest.here is not false
    limit _room;
    get diagnostics _count = row_count;
    _room := _room - _count;
    exit when _room = 0 or _low = '';
    _low := '';
    _high := _turn;
  end loop;
end $$;

-- Locks the best rows of the open lanes of some tasks, within one priority.
-- Limits are counted under a lock on the queue: without _locked it stops at "needs_lock" when it would need one.
create or replace function @schema@.pick_from_lanes(
  _queue text, _tasks jsonb, _names text[], _rank integer, _wanted integer, _keys text[], _now timestamptz, _locked boolean,
  _detail boolean, _max_stalls jsonb
) returns @schema@.picked_jobs ${PLPGSQL} as $$
declare
  _pick picked_jobs;
  _lanes record;
  _depth integer;
begin
  -- A fair task competes with other tasks by its oldest job, the anchor; among its own keys only the turn counts.
  with seen as (
    select task, lane.*, _tasks -> task as limits,
      case when _tasks -> task ? 'fair' then first_value(head_expected) over oldest end as anchor_expected,
      case when _tasks -> task ? 'fair' then first_value(head_due) over oldest end as anchor_due
    from unnest(_names) task, open_lanes(_queue, task, _tasks -> task, _rank, _keys, _now, _wanted) with ordinality lane
    window oldest as (partition by task order by head_expected, head_due)),
  best as (
    select * from seen
    order by coalesce(anchor_expected, head_expected), coalesce(anchor_due, head_due),
      case when anchor_due is null then head_id else ordinality end
    -- The best rows can only come from the best lanes; a few more stand in for lanes that others have locked.
    limit _wanted + 4)
  select count(*) as count, array_agg(task) as tasks, array_agg(name) as names, array_agg(quota) as quotas,
    array_agg(head_expected) as heads_expected, array_agg(head_due) as heads_due, array_agg(head_id) as head_ids,
    array_agg(case when limits ? 'ordered' then head_id end) as only_ids,
    array_agg(anchor_expected) as anchors_expected, array_agg(anchor_due) as anchors_due,
    bool_or(limits <> 'null') as limited, (select max(ordinality) >= 1000 from seen) as truncated
  into _lanes from best;
  _pick.possible := _lanes.count > 0;
  _pick.truncated := _lanes.truncated;
  _pick.needs_lock := _lanes.limited or _lanes.truncated;
  if not _pick.possible or (_pick.needs_lock and not _locked) then
    return _pick;
  elsif _lanes.count = 1 and not _pick.needs_lock and _wanted >= ${LARGE_BATCH} then
    _pick.only_lane := array[_lanes.tasks[1], _lanes.names[1]];
    return _pick;
  end if;

  _depth := least(_wanted, greatest(16, 4 * _wanted / _lanes.count));
  select ${PICKED}
  into ${PICKED_INTO} from (
    select candidate.*, lane.name
    from unnest(_lanes.tasks, _lanes.names, _lanes.quotas, _lanes.only_ids, _lanes.anchors_expected, _lanes.anchors_due,
        _lanes.heads_expected, _lanes.heads_due, _lanes.head_ids)
      with ordinality as lane (task, name, quota, only_id, anchor_expected, anchor_due, head_expected, head_due, head_id, turn),
    lateral (
      select *, row_number() over () as round from (
        select ${EXPECTED} as expected, ${DUE} as due, ${CLAIMED} from jobs
        where lane.only_id is null and queue = _queue and state = 'ready' and task = lane.task and -priority = _rank
          and coalesce(key, '') = lane.name and ${CLAIMABLE}
          and (${EXPECTED}, ${DUE}, id) >= (lane.head_expected, lane.head_due, lane.head_id)
        order by 1, 2, id limit least(lane.quota, _depth) for update skip locked) heads
      union all
      select *, 1 from (
        select ${EXPECTED}, ${DUE}, ${CLAIMED} from jobs
        where queue = _queue and id = lane.only_id and wake_at is null and ${CLAIMABLE} for update skip locked) earliest
    ) candidate
    order by coalesce(anchor_expected, expected), coalesce(anchor_due, due),
      case when anchor_due is null then id else round end, turn
    limit _wanted) picked;
  return _pick;
end $$;
`;
