import { PINNED } from "./header.ts";
import { group, LAST_ERROR, QUEUES, signature, SMALL_GROUP } from "./scans.ts";

/** Jobs next to the cursor that are read first. A common kind of job fills its page from these. */
const NEARBY = 10_000;
/** Rows that are read through the indexes on state in the first turn. */
const SEARCH_BUDGET = 30_000;
/** The same for a quick search, which then gives up. Each of these rows may be on a page of its own, and on disk. */
const QUICK_BUDGET = 5000;

/** Declares a variable for each member of the filter in `_request`. */
export const FILTER_VARIABLES = `_only text := _request ->> 'queue';
  _states text[] := _request ->> 'states';
  _task text := _request ->> 'task';
  _keys text[] := _request ->> 'keys';
  _unique_keys text[] := _request ->> 'unique_keys';
  _parent bigint := _request ->> 'parent_id';
  _error text := lower(_request ->> 'error');
  _failure text := _request ->> 'failure';`;

/** The members that no index serves. */
const UNINDEXED = `(_task is null or task = _task) and (_keys is null or key = any (_keys))
      and (_error is null or strpos(lower((errors -> -1 ->> 'name') || ': ' || (errors -> -1 ->> 'message')), _error) > 0)
      and (_failure is null or ${signature(LAST_ERROR)} = _failure)`;
const MATCHES = `id + 0 between _low and _high and ${UNINDEXED}`;
/** Spelled so that no index on queue or state fits. */
const IN_GROUPS = `(_only is null or queue || '' = _only) and state || '' = any (_states)`;

/** The whole filter, for a statement that finds its row by id. */
export const MATCHES_FILTER: string = `${IN_GROUPS} and ${UNINDEXED}
      and (_unique_keys is null or unique_key = any (_unique_keys)) and (_parent is null or parent_id = _parent)`;

/** Both directions of a walk along the primary key, of which `_newest` leaves one. */
function walk(test: string, limit: string): string {
  const way = (flag: string, direction: string): string =>
    `(select id from jobs where ${flag} and ${test} order by id ${direction} ${limit})`;
  return `${way("_newest", "desc")}\n    union all ${way("not _newest", "asc")}`;
}

export const search: string = `
-- The first jobs that match, by id, as { ids, complete }. Only a "quick" search can be incomplete.
create or replace function @schema@.find_ids(_request jsonb) returns jsonb stable ${PINNED} as $$
declare
  ${FILTER_VARIABLES}
  _limit integer := _request -> 'limit';
  _quick boolean := _request -> 'quick';
  _newest boolean := _request -> 'newest';
  _low bigint := coalesce(case when not _newest then (_request ->> 'after')::bigint end + 1, 0);
  _high bigint := coalesce(case when _newest then (_request ->> 'after')::bigint end - 1, 9223372036854775807);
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
    _ids := array(
      select id from jobs where unique_key || '' = any (_unique_keys) and unique_key is not null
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
        from (${group("id, task, key, errors", "_most", "desc")}) jobs;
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

  return jsonb_build_object('complete', _complete, 'ids', array(
    select id from (select unnest(_ids) as id) ids order by case when _newest then -id else id end limit _limit));
end $$;
`;
