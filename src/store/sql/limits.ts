import { PLPGSQL } from "./header.ts";
import { WHOLE_QUEUE } from "./queue-controls.ts";

const RUNNING_TASKS = "queue = _queue and state = 'running' and wake_at is not null and task is not null";

/** Counts running jobs as a limit does: a batch is one. Its first job may have failed and begun another, under a new token. */
export const RUNS = "count(distinct token # coalesce(batch_id, id))";

/** Whether more than the limits of its own tasks may apply to the claim of `_spec`, whose name is `_queue`. */
export const IS_CONTROLLED = `(_spec ?| '{limits,renamed}'
    or exists (select from pauses where queue = _queue and until > _now) or exists (select from overrides where queue = _queue))`;

/**
 * How many more starts the `rate_limit` in the JSON `limits` allows at `_now`. A start that was counted under a longer
 * window stops counting when it leaves today's.
 */
export function startsLeft(limits: string, task: string, key: string): string {
  return `(${limits} #> '{rate_limit,max}')::integer - (
          select coalesce(sum(count), 0) from starts
          where queue = _queue and task = ${task} and key = ${key} and until > _now
            and (latest_start + (${limits} #> '{rate_limit,per}')::float8 * interval '1 millisecond' <= _now) is not true)`;
}

/** The claim for a queue that has limits of its own, a pause or an override. */
export const limits: string = `
-- The spec as the stored pauses and overrides change it. A paused task is left out, as if the worker did not know it.
-- It gains "paused" if the whole queue is, "resumes_at", and "status", which tells the worker what applies.
create or replace function @schema@.apply_controls(_spec jsonb, _now timestamptz) returns jsonb ${PLPGSQL} as $$
declare
  _queue text := _spec ->> 'name';
  -- The limits of each task by its stored name, and of the queue by the empty name.
  _all jsonb := _spec -> 'tasks' || jsonb_build_object(${WHOLE_QUEUE}, _spec -> 'limits');
  _control record;
  _own jsonb;
  _resumes_at timestamptz;
  _limited boolean := _spec ? 'limits';
  _plain text[];
begin
  for _control in
    with served (name, queue, task) as (
      select name, _queue, name from jsonb_object_keys(_all) name
      union all select key, value ->> 0, value ->> 1 from jsonb_each(_spec -> 'renamed'))
    select name, null::timestamptz as until, limits from served join overrides using (queue, task)
    union all select name, until, null from served join pauses using (queue, task) where until > _now
  loop
    continue when not _all ? _control.name;
    if _control.until is not null then
      _all := _all - _control.name;
      _resumes_at := least(_resumes_at, nullif(_control.until, 'infinity'));
      continue;
    end if;
    _own := nullif(_all -> _control.name, 'null');
    if coalesce(_own - '{size,wait}'::text[], '{}') = '{}' and _control.name <> ${WHOLE_QUEUE} and _control.limits ? 'concurrency' then
      -- Jobs that started while their task had no limits may have no key, and then the count by keys misses them.
      _own := coalesce(_own, '{}') || jsonb_build_object('running_without_key', (
        select ${RUNS} from jobs where ${RUNNING_TASKS} and task || '' = _control.name and key is null));
    end if;
    _all := _all || jsonb_build_object(_control.name, coalesce(_own, '{}') || _control.limits);
    _limited := true;
  end loop;
  _plain := array(select key from jsonb_each(_all) where value = 'null' and key <> ${WHOLE_QUEUE} order by key collate "C");
  if _spec #>> '{from,4}' <> all (_plain) then
    _spec := _spec - 'from';
  end if;
  return _spec || jsonb_build_object('tasks', _all - ${WHOLE_QUEUE}, 'plain', _plain::text) || jsonb_strip_nulls(jsonb_build_object(
    'limits', _all -> ${WHOLE_QUEUE}, 'paused', nullif(not _all ? ${WHOLE_QUEUE}, false), 'resumes_at', _resumes_at,
    'status', jsonb_build_object('limited', nullif(_limited, false), 'rate_limited', (
      select jsonb_agg(key) from jsonb_each(_all) where value ? 'rate_limit'))));
end $$;

-- How many more runs the limits of a whole queue let start. It is exact only under lock_limits.
create or replace function @schema@.queue_room(
  _queue text, _limits jsonb, _now timestamptz, _leases_from timestamptz default null
) returns integer ${PLPGSQL} as $$
declare
  _room bigint;
begin
  if _limits ? 'concurrency' then
    _room := (_limits -> 'concurrency')::integer - (
      select ${RUNS} from jobs where ${RUNNING_TASKS} and wake_at >= coalesce(_leases_from, '-infinity'));
  end if;
  if _limits ? 'rate_limit' then
    _room := least(_room, ${startsLeft("_limits", WHOLE_QUEUE, "''")});
  end if;
  return greatest(_room, 0);
end $$;

create or replace function @schema@.record_queue_starts(_spec jsonb, _count integer, _now timestamptz, _terms jsonb)
returns void ${PLPGSQL} as $$
declare
  _queue text := _spec ->> 'name';
  _latest timestamptz := _now + ms_to_interval(_terms -> 'start_window');
  _until timestamptz := _latest + ms_to_interval(_spec #> '{limits,rate_limit,per}');
  _token bigint := _terms -> 'token';
begin
  if _count > 0 and _until is not null then
    insert into starts (queue, task, key, latest_start, until, token, count)
    values (_queue, ${WHOLE_QUEUE}, '', _latest, _until, _token, _count);
  end if;
end $$;

-- The function claim, for no more jobs than the queue's own limits have room for.
create or replace function @schema@.claim_under_controls(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb,
  out rendered text, out taken integer, out status jsonb
) ${PLPGSQL} as $$
declare
  _queue text := _spec ->> 'name';
  _now timestamptz := clock();
  _room integer := _wanted;
  _leases_from timestamptz := _spec ->> 'leases_from';
  _claim record;
begin
  _spec := apply_controls(_spec, _now);
  status := _spec -> 'status';
  taken := 0;
  if not _spec ? 'paused' then
    if _spec ? 'limits' and _wanted > 0 then
      -- A first count without the lock, so that a queue which is full makes no worker wait for another.
      _room := queue_room(_queue, _spec -> 'limits', _now, _leases_from);
      if _room > 0 then
        if not lock_limits(_queue) then
          status := status || '{"left": true, "again": "soon"}';
          return;
        end if;
        _now := clock();
        _room := queue_room(_queue, _spec -> 'limits', _now, _leases_from);
      end if;
      status := status || '{"counted_limits": true}';
    end if;
    _claim := claim(_spec, least(_room, _wanted), _first, _terms);
    rendered := _claim.rendered;
    taken := _claim.taken;
    status := _claim.status || status;
    perform record_queue_starts(_spec, taken, _now, _terms);
    if status ? 'counted_limits' and _spec ? 'limits' and taken = _room then
      -- Only a run's end or time can make room, so no other worker needs waking.
      status := status - 'again' || jsonb_build_object(
        'full', true, 'next', least((status ->> 'next')::float8, next_change(_queue, _now, true)));
    end if;
  end if;
  if _spec ? 'resumes_at' and (_wanted = 0 or status ->> 'again' is distinct from 'now') then
    status := status || jsonb_build_object('next', least(
      (status ->> 'next')::float8, extract(epoch from (_spec ->> 'resumes_at')::timestamptz - _now) * 1000));
  end if;
end $$;
`;
