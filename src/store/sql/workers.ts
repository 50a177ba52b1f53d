import { DEFINER, PINNED, PLPGSQL } from "./header.ts";

/** The first key of every worker's session lock. The second comes from its id. */
const LOCK_SPACE = "hashtext('dueq.workers') & 2147483647";

/** The two keys of the session lock of the worker whose id is the expression `id`. */
export function lockKeys(id: string): string {
  return `${LOCK_SPACE}, hashtext(${id}) & 2147483647`;
}

/**
 * Text that changes whenever a server loses all its sessions at once. A restart or a promotion gives another start
 * time. The crash of one backend leaves that as it is, but resets the statistics.
 */
export const SERVER_IDENTITY =
  "concat(extract(epoch from pg_postmaster_start_time()), ' ', extract(epoch from pg_stat_get_bgwriter_stat_reset_time()))";

/** A worker whose lock is gone has this long to reconnect, from when that was first seen and from its last heartbeat. */
const RECONNECT_GRACE = "interval '2 seconds'";
const MIN_SILENCE = "interval '3.5 seconds'";

/** A condition on a row of `workers`, which reads `_now`. */
export const IS_LIVE = "stopped_at is null and expires_at > _now";

/** The running jobs that the list of workers reads in each queue, and that it gives for each worker. */
const MAX_READ_JOBS = 10_000;
const MAX_LISTED_JOBS = 100;

/** The columns of a WorkerDescription, which a heartbeat may leave out. */
const DESCRIPTION = ["tasks", "serves", "schedules", "limits", "key_ids"];
/** A large value is stored apart from its row. Assigning the old value itself keeps PostgreSQL from storing it again. */
const UPDATE_DESCRIPTION = DESCRIPTION.map((column) =>
  `${column} = case when _worker ? '${column}' and old.${column} <> excluded.${column} then excluded.${column} else old.${column} end`
).join(",\n    ");

/** Who is working, and who has died. */
export const workers: string = `
-- Inserts or refreshes the row of a worker. _worker is the Heartbeat of store/wire.ts.
create or replace function @schema@.record_heartbeat(_worker jsonb) returns boolean ${PLPGSQL} as $$
declare
  _now timestamptz := clock();
begin
  if _worker ? 'stopped' and _worker -> 'listens' = 'true' then
    perform signal('left', _worker ->> 'id');
  end if;
  insert into workers as old (
    id, host, pid, mode, version, concurrency, ${DESCRIPTION.join(", ")}, heartbeat, started_at, seen_at, expires_at,
    stopped_at, holds_until, locked_on, listens, finishing)
  select id, host, pid, mode, version, concurrency, ${
  DESCRIPTION.map((column) => `coalesce(${column}, '{}')`).join(", ")
},
    heartbeat, _now, _now,
    _now + ms_to_interval(_worker -> 'expires_in'), case when _worker ? 'stopped' then _now end,
    _now + ms_to_interval(_worker -> 'holds_for'), locked_on, listens is true, finishing is true
  from jsonb_populate_record(null::workers, _worker)
  on conflict (id) do update
  set ${UPDATE_DESCRIPTION},
    heartbeat = excluded.heartbeat, finishing = excluded.finishing,
    seen_at = excluded.seen_at, expires_at = excluded.expires_at, stopped_at = excluded.stopped_at,
    holds_until = excluded.holds_until, locked_on = excluded.locked_on, unlocked_at = null
  where old.heartbeat < excluded.heartbeat;
  return found;
end $$;

-- The other workers that hear notifications, and claim the very jobs that _worker does.
create or replace function @schema@.list_peers(_worker jsonb, _now timestamptz) returns text[] ${PLPGSQL} as $$
begin
  -- The lock is on the connection that listens. Behind a pooler there is none, and notifications may not arrive.
  return array(
    select id from workers
    where ${IS_LIVE} and listens and locked_on is not null and unlocked_at is null and not finishing and id <> _worker ->> 'id'
      and serves = _worker -> 'serves' and key_ids = (_worker ->> 'key_ids')::text[]);
end $$;

-- The end of each worker's hold, by its id. The views call this, because Citus lets no view join workers with jobs.
create or replace function @schema@.worker_holds() returns jsonb stable ${DEFINER} as $$
begin
  return (select jsonb_object_agg(id, holds_until) from workers where holds_until is not null);
end $$;

-- The workers, other than _except, whose session lock has gone from a server that has been up all the while.
create or replace function @schema@.unlocked_workers(_except text, _now timestamptz) returns text[] ${PLPGSQL} as $$
declare
  _ids text[] := array(select id from workers where ${IS_LIVE} and locked_on is not null and id is distinct from _except);
begin
  -- Reading the locks or the statistics costs something, so each is read only if it can matter.
  if _ids <> '{}' then
    _ids := array(
      select id from unnest(_ids) id where (${lockKeys("id")}) not in (
        select classid::bigint, objid::bigint from pg_locks where locktype = 'advisory' and objsubid = 2));
  end if;
  if _ids <> '{}' then
    _ids := array(select id from workers where id = any (_ids) and locked_on = ${SERVER_IDENTITY});
  end if;
  return _ids;
end $$;

-- Ends the leases of workers that have lost their lock and not come back. Gives the milliseconds until the next such
-- worker's grace is over, or null.
create or replace function @schema@.expire_dead_workers(_except text, _now timestamptz) returns float8 ${PLPGSQL} as $$
declare
  _unlocked text[] := unlocked_workers(_except, _now);
  _worker workers;
  _dead_at timestamptz;
  _next timestamptz;
  _queue text;
  _ids bigint[];
begin
  if _unlocked = '{}' then
    return null;
  end if;
  -- The caller's own row comes first, or two workers that were cut off together could each wait for the other.
  perform from workers where id = _except for update;
  for _worker in select * from workers where id = any (_unlocked) and locked_on is not null for update skip locked loop
    _dead_at := greatest(coalesce(_worker.unlocked_at, _now) + ${RECONNECT_GRACE}, _worker.seen_at + ${MIN_SILENCE});
    if _dead_at > _now then
      update workers set unlocked_at = _now where id = _worker.id and unlocked_at is null;
      _next := least(_next, _dead_at);
      continue;
    end if;
    update workers set expires_at = _now, holds_until = null, locked_on = null where id = _worker.id;
    for _queue in select jsonb_object_keys(_worker.serves) loop
      _ids := array(
        select id from jobs where queue = _queue and state = 'running' and wake_at > _now and worker = _worker.id
        order by wake_at for update skip locked);
      update jobs set wake_at = _now where queue = _queue and id = any (_ids);
    end loop;
  end loop;
  return extract(epoch from _next - _now) * 1000;
end $$;

-- Deletes workers that ended over an hour ago. Drains may come by the thousand, so only the last ten of those that serve
-- the same tasks are kept, and a hundred in all. The very last stays for a week, to show when it came.
create or replace function @schema@.prune_workers(_now timestamptz) returns void ${PLPGSQL} as $$
declare
  _ids text[];
begin
  _ids := array(
    select id from (
      select id, mode, seen_at, nth, row_number() over (partition by mode order by nth, seen_at desc) as overall
      from (
        select id, mode, seen_at, row_number() over (partition by mode, serves order by seen_at desc) as nth
        from workers where not (${IS_LIVE})) ended) ranked
    where seen_at < _now - case when mode = 'drain' and nth = 1 then interval '7 days' else interval '1 hour' end
      or (mode = 'drain' and (nth > 10 or overall > 100)));
  if _ids <> '{}' then
    delete from workers where id = any (array(select id from workers where id = any (_ids) for update skip locked));
  end if;
end $$;

-- How many slots each live worker has taken, by its id. It does not wait for maintenance to find a worker dead, since none
-- may be left to run it. It and its callers are stable, so that a worker which starts meanwhile is not taken for dead.
create or replace function @schema@.worker_loads(_now timestamptz) returns jsonb stable ${PLPGSQL} as $$
declare
  _unlocked text[] := unlocked_workers(null, _now);
  _live text[] := array(
    select id from workers where ${IS_LIVE} and not (id = any (_unlocked) and seen_at + ${MIN_SILENCE} <= _now));
  _queue text;
  _holders text[] := '{}';
begin
  for _queue in select distinct jsonb_object_keys(serves) from workers where id = any (_live) loop
    _holders := _holders || array(
      select worker from jobs where queue = _queue and state = 'running' and wake_at is not null
        and coalesce(batch_id, id) = id order by wake_at);
  end loop;
  -- What a worker holds beyond its slots is only fetched ahead.
  return (
    select coalesce(jsonb_object_agg(id, least(concurrency, cardinality(array_positions(_holders, id)))), '{}')
    from workers where id = any (_live));
end $$;

-- What dueq.workers() lists.
create or replace function @schema@.list_workers() returns jsonb stable ${PINNED} as $$
declare
  _now timestamptz := clock();
  _loads jsonb := worker_loads(_now);
  _queue text;
  _held jsonb := '[]';
  _by_worker jsonb;
begin
  for _queue in select distinct jsonb_object_keys(serves) from workers where stopped_at is null loop
    _held := _held || (
      select coalesce(jsonb_agg(job), '[]') from (
        select id, queue, task, started_at, worker, prefetched is true as prefetched from jobs
        where queue = _queue and state = 'running' and wake_at is not null and coalesce(batch_id, id) = id and task is not null
        order by wake_at limit ${MAX_READ_JOBS}) job);
  end loop;
  select jsonb_object_agg(worker, list) into _by_worker from (
    select worker, jsonb_agg(jsonb_build_object('id', job_id::text, 'queue', queue, 'task', task, 'started_at', began) order by nth) as list
    from (
      select job.id as job_id, job.started_at as began, queue, task, worker,
        row_number() over (partition by worker order by prefetched, job.started_at, job.id) as nth
      from jsonb_to_recordset(_held) job (id bigint, queue text, task text, started_at timestamptz, worker text, prefetched boolean)
    ) ranked join workers on id = worker collate "C"
    where nth <= least(concurrency, ${MAX_LISTED_JOBS}) group by worker) lists;
  return (
    select coalesce(jsonb_agg(listed order by state <> 'live', mode <> 'drain' and state <> 'live', started_at desc), '[]')
    from (
      select id, host, pid, mode, state, version, array(select jsonb_object_keys(serves) order by 1) as queues, tasks,
        concurrency, started_at, seen_at, coalesce(_loads -> id, '0') as running, coalesce(_by_worker -> id, '[]') as jobs
      from workers, lateral (
        select case when _loads ? id then 'live' when stopped_at is null then 'dead' else 'stopped' end as state) states
      where state = 'live' or mode = 'drain' or seen_at >= _now - interval '1 hour') listed);
end $$;

-- The limits in the code of each queue, and of each task that is served under its own name. Where workers differ, it
-- takes the one that started last among those that have not ended, or else among all.
create or replace function @schema@.list_code_limits() returns jsonb ${PLPGSQL} as $$
declare
  _now timestamptz := clock();
begin
  return (
    with descriptions as (
      select serves, limits, bool_or(${IS_LIVE}) as is_live, max(started_at) as started_at from workers group by 1, 2
    ), queues as materialized (
      select key as queue, value as names, limits -> key as terms, is_live, started_at from descriptions, jsonb_each(serves)
    )
    select coalesce(jsonb_agg(newest), '[]') from (
      select distinct on (queue, task) queue, task,
        case when task is null then terms -> 'limits' else terms -> 'tasks' -> task end as limits
      from queues, jsonb_array_elements_text(names || 'null') task
      where terms -> 'renamed' -> task is null
      order by queue, task, is_live desc, started_at desc) newest);
end $$;

-- The [queue, task] of ready jobs that have the name of one of the worker's tasks, but are in a queue where neither it nor
-- any other live worker claims that name. It probes the index once for each queue and task.
create or replace function @schema@.find_stranded(_worker jsonb, _now timestamptz) returns jsonb ${PLPGSQL} as $$
declare
  _queue text := '';
  _task text := '';
  _stranded jsonb := '[]';
begin
  for _probe in 1 .. 1000 loop
    select queue, task into _queue, _task from jobs
    where state = 'ready' and task is not null and (queue, task) > (_queue, _task) order by queue, task limit 1;
    exit when not found;
    continue when not _worker -> 'tasks' ? _task or _worker -> 'serves' -> _queue ? _task;
    continue when exists (select from workers where ${IS_LIVE} and serves -> _queue ? _task);
    _stranded := _stranded || jsonb_build_array(jsonb_build_array(_queue, _task));
  end loop;
  return _stranded;
end $$;
`;
