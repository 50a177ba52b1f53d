import { FILTER_COLUMNS, FILTER_VARIABLES, IN_GROUPS, UNINDEXED } from "./filter.ts";
import { PINNED } from "./header.ts";
import { group, QUEUES, SMALL_GROUP } from "./scans.ts";

/** Jobs next to the cursor that are read first. A common kind of job fills its page from these. */
const NEARBY = 10_000;
/** Rows that are read through the indexes on state in the first turn. */
const SEARCH_BUDGET = 30_000;
/** The same for a quick search, which then gives up. Each of these rows may be on a page of its own, and on disk. */
const QUICK_BUDGET = 5000;

/** A scan goes on to a further window of jobs until it has taken this long, or has read this much. */
const SCAN_MS = 100;
const SCAN_BYTES = 64_000_000;
/** Bytes of payloads in one window. It holds at least one job. */
const WINDOW_BYTES = 2_000_000;

const MATCHES = `id + 0 between _low and _high and ${UNINDEXED}`;
const PAGE_VARIABLES = `_limit integer := _request -> 'limit';
  _newest boolean := _request -> 'newest';
  _low bigint := coalesce(case when not _newest then (_request ->> 'after')::bigint end + 1, 0);
  _high bigint := coalesce(case when _newest then (_request ->> 'after')::bigint end - 1, 9223372036854775807);`;
const FIRST_IDS =
  "array(select id from (select unnest(_ids) as id) ids order by case when _newest then -id else id end limit _limit)";

/** Both directions of a walk along the primary key, of which `_newest` leaves one. */
function walk(test: string, limit: string, columns = "id"): string {
  const way = (flag: string, direction: string): string =>
    `(select ${columns} from jobs where ${flag} and ${test} order by id ${direction} ${limit})`;
  return `${way("_newest", "desc")}\n    union all ${way("not _newest", "asc")}`;
}

export const search: string = `
-- The jobs with one of these unique keys, in any state. Those that still hold theirs take a probe for each queue and task.
create or replace function @schema@.find_by_unique_key(_only text, _keys text[]) returns bigint[] stable ${PINNED} as $$
declare
  _ids bigint[] := array(select id from jobs where unique_key = any (_keys) and holder is null);
  _queue text := coalesce(_only, '');
  _task text := '';
begin
  loop
    _ids := _ids || array(
      select id from jobs where queue = _queue and coalesce(task, '') = _task and unique_key = any (_keys) and holder is not null);
    select queue, coalesce(task, '') into _queue, _task from jobs
    where holder is not null and (queue, coalesce(task, '')) > (_queue, _task) order by 1, 2 limit 1;
    exit when not found or _queue <> _only;
  end loop;
  return _ids;
end $$;

-- The first jobs that match, by id, as { ids, complete }. Only a "quick" search can be incomplete.
create or replace function @schema@.find_ids(_request jsonb) returns jsonb stable ${PINNED} as $$
declare
  ${FILTER_VARIABLES}
  ${PAGE_VARIABLES}
  _quick boolean := _request -> 'quick';
  _bulky boolean := 'completed' = any (_states);
  _window bigint := greatest(${NEARBY}, 2 * _limit);
  _budget bigint := case when _quick then ${QUICK_BUDGET} when _bulky then ${SEARCH_BUDGET} else 10 * ${SEARCH_BUDGET} end;
  _complete boolean := true;
  _edge bigint;
  _from bigint;
  _to bigint;
  _left bigint;
  _most bigint;
  _queue text;
  _state text;
  _read record;
  _grouped bigint[];
  _ids bigint[] := '{}';
begin
  if _unique_keys is not null then
    _ids := find_by_unique_key(_only, _unique_keys);
    _ids := array(
      select id from jobs where id = any (_ids)
        and (_parent is null or parent_id = _parent) and ${IN_GROUPS} and ${MATCHES});
  elsif _parent is not null then
    _ids := array(select id from jobs where parent_id = _parent and ${IN_GROUPS} and ${MATCHES});
  end if;
  -- A walk by id suits common jobs, and reading whole groups suits rare ones. They take turns, each with a growing budget.
  while _parent is null and _unique_keys is null loop
    _edge := null;
    if _window is not null then
      _edge := (${walk("id between _low and _high", "offset _window limit 1")});
    end if;
    _from := coalesce(case when _newest then _edge end, _low);
    _to := coalesce(case when not _newest then _edge end, _high);
    _ids := _ids || array(${
  walk(`id between _from and _to and ${IN_GROUPS} and ${MATCHES}`, "limit _limit - cardinality(_ids)")
});
    _complete := true;
    exit when _edge is null or cardinality(_ids) = _limit;
    _low := case when _newest then _low else _edge + 1 end;
    _high := case when _newest then _edge - 1 else _high end;

    _left := _budget;
    _grouped := '{}';
    <<groups>>
    foreach _state in array _states loop
      foreach _queue in array ${QUEUES} loop
        _most := 1 + greatest(_left, ${SMALL_GROUP});
        select count(*) as total, array_agg(id) filter (where ${MATCHES}) as ids into _read
        from (${group(FILTER_COLUMNS, "_most", "desc")}) jobs;
        _complete := _complete and _read.total < _most;
        exit groups when not (_complete or _quick);
        _grouped := _grouped || _read.ids;
        _left := _left - _read.total;
      end loop;
    end loop;
    if _complete or _quick then
      _ids := _ids || _grouped;
      exit;
    end if;
    -- Completed jobs are most of a table, so for them the walk goes on to its end.
    _window := case when not _bulky then _window * 20 end;
    _budget := _budget * 10;
  end loop;

  return jsonb_build_object('complete', _complete, 'ids', ${FIRST_IDS});
end $$;

-- Like find_ids, for a filter that reads payloads, whose size and not their number sets the time. It walks by id for a
-- bounded time, and gives { ids, stopped_at }: the id to go on after, or null when the page is full or no job is left.
create or replace function @schema@.scan_ids(_request jsonb) returns jsonb ${PINNED} as $$
declare
  ${FILTER_VARIABLES}
  ${PAGE_VARIABLES}
  _deadline timestamptz := clock_timestamp() + interval '${SCAN_MS} milliseconds';
  _window bigint := ${NEARBY};
  _rows bigint := 0;
  _bytes bigint := 0;
  _queue text;
  _state text;
  _read record;
  _from bigint;
  _to bigint;
  _ids bigint[] := '{}';
begin
  -- If the filter's queues and states hold few jobs, their indexes give them all.
  <<groups>>
  foreach _state in array _states loop
    foreach _queue in array ${QUEUES} loop
      select _rows + count(*), _bytes + coalesce(sum(size), 0), _ids || array_agg(id) into _rows, _bytes, _ids
      from (${group("id, size", `${QUICK_BUDGET} + 1 - _rows`)}) jobs;
      exit groups when _rows > ${QUICK_BUDGET};
    end loop;
  end loop;
  if _rows <= ${QUICK_BUDGET} and _bytes <= ${WINDOW_BYTES} then
    _ids := array(select id from jobs where id = any (_ids) and ${MATCHES});
    return jsonb_build_object('stopped_at', null, 'ids', ${FIRST_IDS});
  end if;

  _ids := '{}';
  _bytes := 0;
  loop
    select count(*) as total, min(id) as low, max(id) as high, coalesce(sum(size) filter (where ${IN_GROUPS}), 0) as bytes
    into _read from (${walk("id between _low and _high", "limit _window", "id, size, queue, state")}) jobs;
    if _read.bytes > ${WINDOW_BYTES} and _read.total > 1 then
      _window := greatest(1, least(_read.total / 2, _read.total * ${WINDOW_BYTES} / _read.bytes));
      continue;
    end if;
    _from := _read.low;
    _to := _read.high;
    _ids := _ids || array(${
  walk(`id between _from and _to and ${IN_GROUPS} and ${UNINDEXED}`, "limit _limit - cardinality(_ids)")
});
    exit when _read.total < _window or cardinality(_ids) = _limit;
    _bytes := _bytes + _read.bytes;
    if _bytes >= ${SCAN_BYTES} or clock_timestamp() > _deadline then
      return jsonb_build_object('stopped_at', (case when _newest then _from else _to end)::text, 'ids', _ids);
    end if;
    _low := case when _newest then _low else _to + 1 end;
    _high := case when _newest then _from - 1 else _high end;
    _window := case when 2 * _read.bytes <= ${WINDOW_BYTES} then least(${NEARBY}, 2 * _window) else _window end;
  end loop;
  return jsonb_build_object('stopped_at', null, 'ids', _ids);
end $$;
`;
