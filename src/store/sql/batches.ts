import {
  BARE,
  claimedColumns,
  DUE,
  EXPECTED,
  isOnLastChance,
  LARGE_BATCH,
  MAX_INLINE_BYTES,
  msSince,
  OPENABLE,
  ORDER,
  PLPGSQL,
  RENDERED,
  UNEXPIRED,
} from "./header.ts";

const READY = `queue = _queue and state = 'ready' and ${UNEXPIRED}`;
/** Jobs that are fetched ahead have time for a second statement, which sends large payloads at far less cost. */
const MAX_PREFETCHED_INLINE_BYTES = 2000;
const IN_LANE = `${EXPECTED}, ${DUE}, id`;

/**
 * A function that claims the first rows of one index, for tasks without limits. `onward` finds them from a position on.
 * An old snapshot keeps dead entries at the head, so the spec's "from" may resume past them; "cost" tells the worker
 * what finding the first row took.
 */
function claimAlong(name: string, onward: string, order: string, from: string): string {
  return `create or replace function @schema@.${name}(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb, _now timestamptz,
  out rendered text, out taken integer, out status jsonb
) ${PLPGSQL} as $$
declare
  _queue text := _spec ->> 'name';
  _tasks jsonb := _spec -> 'tasks';
  _keys text[] := _terms ->> 'keys';
  _rank integer := coalesce((_spec #> '{from,0}')::integer, -2147483647);
  _expected timestamptz := coalesce(_spec #>> '{from,1}', '-infinity');
  _due timestamptz := coalesce(_spec #>> '{from,2}', '-infinity');
  _id bigint := coalesce((_spec #> '{from,3}')::bigint, 0);
  _lane_task text := _spec #>> '{from,4}';
  _lane_key text := _spec #>> '{from,5}';
  _began timestamptz := clock_timestamp();
  _detail boolean := _terms ? 'detail';
  _max_inline integer := case
    when _wanted >= (_terms -> 'free_slots')::integer + ${LARGE_BATCH} then ${MAX_PREFETCHED_INLINE_BYTES} else ${MAX_INLINE_BYTES} end;
  _from jsonb;
  _locker xid;
  _task text;
  _shared_json text;
  _rows tid[];
  _last_chances tid[];
  _sealed_by text;
begin
  select ${ORDER}, xmax, task into _rank, _expected, _due, _id, _locker, _task from jobs
  where ${onward} order by ${order} limit 1;
  status := jsonb_build_object('cost', ${msSince("_began")});
  taken := 0;
  if not found then
    return;
  end if;
  _from := jsonb_build_array(_rank, _expected, _due, _id);

  -- Another claim is often at work on the first rows. Skipping every row whose xmax is that claim's transaction costs a
  -- third of trying each lock.
  for _pass in 1 .. 4 loop
    exit when _locker = '0' or _wanted < ${LARGE_BATCH};
    perform from jobs where queue = _queue and id = _id and wake_at is null for update skip locked;
    exit when found;
    select ${ORDER}, xmax into _rank, _expected, _due, _id, _locker from jobs
    where ${onward} and xmax <> _locker order by ${order} limit 1;
    if not found then
      status := status || '{"left": true, "again": "soon"}';
      return;
    end if;
  end loop;

  -- Most jobs of a batch are of the same task as its first, so that one is looked up and quoted once.
  _task := case when _tasks -> _task = 'null' then _task end;
  _shared_json := ',' || to_json(_task)::text || ',1,null,';
  loop
    select array_agg(address), array_agg(address) filter (where ${
    isOnLastChance("_terms -> 'max_stalls'")
  }), string_agg(case
      when task = _task and payload is not null and ${BARE} then '[' || id::text || _shared_json || payload::text || ']'
      else ${RENDERED} end, ',')
    into _rows, _last_chances, rendered from (
      select ${claimedColumns("_max_inline")} from jobs
      where ${onward} and (task = _task or _tasks -> task = 'null') and ${OPENABLE}
      order by ${order} limit _wanted for update skip locked) picked;
    exit when _last_chances is null;
    status := status || '{"last_chance": true}';
    _wanted := count_before_last_chance(array_position(_rows, _last_chances[1]), _first);
    exit when _wanted = cardinality(_rows);
  end loop;
  if _rows is not null then
    taken := cardinality(_rows);
    _from := coalesce(mark_running(_queue, _rows, _terms, _now, null), _from);
  end if;
  status := status || jsonb_build_object('from', ${from});
  if _wanted = 0 or status ? 'last_chance' or taken >= greatest(_wanted, ${LARGE_BATCH}) then
    status := status || '{"left": true, "again": "now"}';
    return;
  end if;

  -- Unless the claim is full, what is still ready is locked by a transaction that may yet give it up, or is sealed by a
  -- key that the worker lacks.
  select key_id into _sealed_by from jobs where ${onward} order by ${order} limit 1;
  if found and taken = _wanted then
    status := status || '{"left": true, "again": "now"}';
  elsif _sealed_by is not null and _sealed_by <> all (_keys) then
    status := status || jsonb_build_object('missing_key', _sealed_by);
  elsif found then
    status := status || '{"left": true, "again": "soon"}';
  end if;
end $$;`;
}

export const batches: string = `
-- Starts rows that the caller has locked. Of a large batch it gives the position of the last, in the order of jobs_ready.
create or replace function @schema@.mark_running(_queue text, _rows tid[], _terms jsonb, _now timestamptz, _limited text[])
returns jsonb ${PLPGSQL} set enable_indexscan = off as $$
declare
  _token bigint := _terms -> 'token';
  _until timestamptz := _now + (_terms -> 'lease')::float8 * interval '1 millisecond';
  _worker text := _terms ->> 'worker';
  _batch_id bigint := _terms -> 'batch_id';
  _prefetched boolean := nullif(cardinality(_rows) > (_terms -> 'free_slots')::integer, false);
  _last tid := _rows[cardinality(_rows)];
  _position jsonb;
begin
  if cardinality(_rows) >= ${LARGE_BATCH} then
    select jsonb_build_array(${ORDER}) into _position from jobs where queue = _queue and ctid = _last;
  end if;
  update jobs
  set state = 'running', token = _token, wake_at = _until, started_at = _now, attempt = attempt + 1, worker = _worker,
    batch_id = _batch_id,
    -- A job is spared a stall only once, and never if a single stall is to fail it.
    prefetched = case when not prefetched or stalls > 0 or max_stalls = 1 then false else _prefetched end,
    key = case when task = any (_limited) then coalesce(key, '') else key end
  where queue = _queue and ctid = any (_rows);
  return _position;
end $$;

-- How many of the picked rows to take, when the first that is on its last chance is at _position. Such a job is claimed by
-- itself, so that if it kills its process it takes no others along.
create or replace function @schema@.count_before_last_chance(_position integer, _first boolean) returns integer immutable strict ${PLPGSQL} as $$
begin
  return greatest(_position - 1, _first::integer);
end $$;

-- The usual claim: along jobs_ready.
${
  claimAlong(
    "claim_in_order",
    `${READY} and num_nulls(task) = 0 and (${ORDER}) >= (_rank, _expected, _due, _id)`,
    ORDER,
    "_from",
  )
}

-- The same along jobs_lanes, when only one lane can run. Its "from" ends with the lane's task and key.
${
  claimAlong(
    "claim_in_lane",
    `${READY} and task = _lane_task and -priority = _rank and coalesce(key, '') = _lane_key
    and (${IN_LANE}) >= (_expected, _due, _id)`,
    IN_LANE,
    `case when taken >= ${LARGE_BATCH} then _from || jsonb_build_array(_lane_task, _lane_key) end`,
  )
}
`;
