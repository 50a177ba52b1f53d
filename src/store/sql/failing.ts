import { defaultMs, JOB_OPTIONS } from "../../base/job-options.ts";
import { asJson, EARLIER_ERRORS, PLPGSQL } from "./header.ts";
import { IN_TREE } from "./locks.ts";

/** The job's latest 20 errors, ending with its own from `_errors`. */
const WITH_ERROR = `${EARLIER_ERRORS} || (_errors -> int8out(id)::text || _stamp)`;

/** From 0 to 1, and different for each job and claim. Citus allows no random() in an UPDATE. */
const RANDOM = "(hashint8(id # token) & 1023) / 1024.0::float8";
const RETRY_AT = `(_utc + round(_wait_ms * (1 - _jitter * ${RANDOM})) * interval '1 millisecond') at time zone 'UTC'`;

const STILL_HELD = "queue = _queue and id = any (_group.ids) and token = _token and replaced_by is null";

/** The function `fail` for many jobs at once. */
export const failing: string = `
-- Records the errors of jobs of one claim and task. _errors has each by its job's id, with its attempt and worker. Jobs
-- that fare alike share an UPDATE, and those whose end concerns another job go through fail. _how is as for that, and may
-- also hold "detail". Gives the FailedJobs of store/wire.ts.
create or replace function @schema@.fail_many(
  _queue text, _token bigint, _ids bigint[], _errors jsonb, _defaults jsonb, _how jsonb
) returns jsonb ${PLPGSQL} as $$
declare
  _now timestamptz := clock();
  -- Citus allows no time zone arithmetic on a column in an UPDATE.
  _utc timestamp := _now at time zone 'UTC';
  _stamp jsonb := jsonb_build_object('at', _now);
  _max_retries integer := coalesce((_defaults -> 'max_retries')::integer, ${JOB_OPTIONS.max_retries.default});
  _keep interval := coalesce(ms_to_interval(_defaults -> 'keep_failed'), '${defaultMs("keep_failed") / 1000} seconds');
  _final boolean := _how ? 'final';
  _has_dead_letter boolean := _how ? 'dead_letter';
  _roots_locked boolean := false;
  _wakes boolean := false;
  _group record;
  _policy jsonb;
  _wait_ms float8;
  _jitter float8;
  _done jsonb;
  _by_id jsonb := '{}';
  _answered integer := 0;
begin
  for _group in
    select array_agg(id) as ids, is_final, retry_in, retries, in_tree, bool_or(key is not null) as has_keys from (
      select id, key, retry_in, retries, parent_id, keep_failed, ${IN_TREE} as in_tree,
        _final or retries >= coalesce(max_retries, _max_retries) as is_final
      from jobs where queue = _queue and id = any (_ids) and token = _token) held
    where not (is_final and (_has_dead_letter or parent_id is not null or coalesce(keep_failed, _keep) = '0'))
    group by is_final, retry_in, retries, in_tree
  loop
    if _group.in_tree and not _roots_locked then
      _roots_locked := lock_roots(_ids);
    end if;
    if _group.is_final then
      with done as (
        update jobs
        set state = 'failed', token = null, holder = null, waits_for = null, finished_at = _now,
          wake_at = (_utc + coalesce(keep_failed, _keep)) at time zone 'UTC',
          errors = ${WITH_ERROR}
        where ${STILL_HELD} returning id, state)
      select jsonb_object_agg(id, state), _answered + count(*) into _done, _answered from done;
    else
      _policy := coalesce(_group.retry_in, _defaults -> 'retry_in', '{}');
      _wait_ms := longest_backoff_ms(_policy, _group.retries + 1);
      _jitter := backoff_jitter(_policy);
      with done as (
        update jobs
        set state = case when _wait_ms > 0 then 'scheduled' else 'ready' end, token = null, waits_for = null,
          retries = retries + 1, schedule_at = ${RETRY_AT},
          wake_at = case when _wait_ms > 0 then ${RETRY_AT} end,
          errors = ${WITH_ERROR}
        where ${STILL_HELD} returning id, state)
      select jsonb_object_agg(id, state), _answered + count(*) into _done, _answered from done;
    end if;
    _by_id := _by_id || coalesce(_done, '{}');
    _wakes := _wakes or _group.has_keys or not _group.is_final;
  end loop;
  if _wakes then
    perform signal('ready', _queue);
  end if;
  if _how ? 'detail' then
    select coalesce(jsonb_object_agg(id, ${asJson("jobs")}), '{}') into _by_id
    from jobs where queue = _queue and id = any (_ids) and _by_id ? int8out(id)::text;
  end if;
  if _answered < cardinality(_ids) then
    perform lock_roots(_ids);
    select coalesce(jsonb_object_agg(id, fail(_queue, id, _token, _errors -> id::text, _defaults, _how)), '{}') into _done
    from unnest(_ids) id where not _by_id ? id::text;
    _by_id := _by_id || _done;
  end if;
  return jsonb_build_object('by_id', _by_id);
end $$;
`;
