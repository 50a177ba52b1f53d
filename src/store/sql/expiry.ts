import { defaultMs } from "../../base/job-options.ts";
import { EARLIER_ERRORS, fromNow, PLPGSQL } from "./header.ts";

/** The jobs in the index jobs_expiring: they have an `expire_at`, and wait. */
const EXPIRING = "expire_at is not null and finished_at is null and token is null";

/** An upgrade builds that index last. Until then expired jobs are only passed over, since finding them would read the table. */
const IS_INDEXED = "exists (select from pg_index where indexrelid = to_regclass('jobs_expiring') and indisvalid)";

/** The most jobs that one statement expires. */
const BATCH = 5000;

/** No claim takes a job that is past its `expire_at`. These functions then cancel it. */
export const expiry: string = `
-- Cancels up to _limit expired jobs of a queue, and says whether more may be left. It waits for no lock.
create or replace function @schema@.expire(_queue text, _now timestamptz, _limit integer) returns boolean ${PLPGSQL} as $$
declare
  _error constant jsonb := '{"name": "DueqError", "code": "expired", "message": "The job passed its expire_at while it waited."}';
  _stamped jsonb := _error || jsonb_build_object('at', _now);
  _utc timestamp := _now at time zone 'UTC';
  _ids bigint[];
  _in_trees bigint[];
  _id bigint;
  _job jobs;
  _count integer;
begin
  if not ${IS_INDEXED} then
    return false;
  end if;
  select array_agg(id) filter (where not in_tree), array_agg(id) filter (where in_tree) into _ids, _in_trees from (
    select id, parent_id is not null or steps is not null as in_tree from jobs
    where queue = _queue and ${EXPIRING} and expire_at <= _now order by expire_at limit _limit for update skip locked) due;
  if _ids is null and _in_trees is null then
    return false;
  end if;
  update jobs
  set state = 'cancelled', finished_at = _now, holder = null,
    wake_at = ${fromNow(`coalesce(keep_failed, '${defaultMs("keep_failed") / 1000} seconds')`)},
    errors = ${EARLIER_ERRORS}
      || jsonb_set(_stamped, '{attempt}', jsonb_in(int4out(attempt)))
  where queue = _queue and id = any (_ids);
  get diagnostics _count = row_count;
  foreach _id in array coalesce(_in_trees, '{}') loop
    continue when not lock_roots(array[_id], false);
    _job := lock_job(_id);
    _job.errors := with_error(_job, _error);
    perform cancel_locked(_job);
    _count := _count + 1;
  end loop;
  return _count = _limit;
end $$;

-- Expires one batch in all. Gives "more", and "next", the milliseconds until the next job that is waiting now expires.
create or replace function @schema@.expire_queues(_now timestamptz, out more boolean, out next float8) ${PLPGSQL} as $$
declare
  _queue text := '';
  _first timestamptz;
begin
  more := false;
  if not ${IS_INDEXED} then
    return;
  end if;
  loop
    select queue, expire_at into _queue, _first from jobs where ${EXPIRING} and queue > _queue order by queue, expire_at limit 1;
    exit when not found;
    if _first <= _now then
      more := expire(_queue, _now, ${BATCH});
      exit when more;
      _first := (select expire_at from jobs where queue = _queue and ${EXPIRING} and expire_at > _now order by expire_at limit 1);
    end if;
    next := least(next, extract(epoch from _first - _now) * 1000);
  end loop;
end $$;
`;
