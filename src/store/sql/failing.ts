import { defaultMs, JOB_OPTIONS } from "../../base/job-options.ts";
import { asJson, EARLIER_ERRORS, fromNow, PLPGSQL } from "./header.ts";
import { IN_TREE } from "./locks.ts";

const OWN_ERROR = "jsonb_set(_errors -> int8out(id)::text, '{0,at}', _at)";
/** The job's latest 20 errors, ending with its own from `_errors`. */
const WITH_ERROR = `case when errors is null then ${OWN_ERROR} else ${EARLIER_ERRORS} || ${OWN_ERROR} end`;

/** From 0 to 1, and different for each job and claim. Citus allows no random() in an UPDATE. */
const RANDOM = "(hashint8(id # token) & 1023) / 1024.0::float8";
const RETRY_AT = fromNow(`round(_wait_ms * (1 - _jitter * ${RANDOM})) * interval '1 millisecond'`);

/** Declares what the fragments below read. */
const TERMS =
  `_max_retries integer := coalesce((_how #> '{defaults,max_retries}')::integer, ${JOB_OPTIONS.max_retries.default});
  _final boolean := _how ? 'final';`;
const HELD = "queue = _queue and id = any (_ids) and token = _token and replaced_by is null";
const IS_FINAL = "(_final or retries >= coalesce(max_retries, _max_retries))";
const ALIKE = `${HELD} and ${IS_FINAL} = _is_final and (_roots_locked or not ${IN_TREE})`;

/** The function `fail` for many jobs at once. */
export const failing: string = `
-- Records the errors of those jobs that fare as the arguments say: they end, or are retried after _retries retries under the
-- policy _retry_in. It leaves out any whose end concerns another job. Gives their ids and their new state.
create or replace function @schema@.fail_alike(
  _queue text, _token bigint, _ids bigint[], _errors jsonb, _how jsonb,
  _is_final boolean, _retries integer, _retry_in jsonb, _roots_locked boolean,
  out failed_ids bigint[], out new_state text
) ${PLPGSQL} as $$
declare
  ${TERMS}
  _now timestamptz := clock();
  _utc timestamp := _now at time zone 'UTC';
  _at jsonb := to_jsonb(_now);
  _keep interval;
  _policy jsonb;
  _wait_ms float8;
  _jitter float8;
  _wakes boolean;
begin
  if not _is_final then
    _policy := coalesce(_retry_in, _how #> '{defaults,retry_in}', '{}');
    _wait_ms := longest_backoff_ms(_policy, _retries + 1);
    _jitter := backoff_jitter(_policy);
    new_state := case when _wait_ms > 0 then 'scheduled' else 'ready' end;
    with done as (
      update jobs
      set state = new_state, token = null, waits_for = null, retries = retries + 1, schedule_at = ${RETRY_AT},
        wake_at = case when _wait_ms > 0 then ${RETRY_AT} end, errors = ${WITH_ERROR}
      where ${ALIKE} and retries = _retries and retry_in is not distinct from _retry_in returning id)
    select array_agg(id), count(*) > 0 into failed_ids, _wakes from done;
  elsif not _how ? 'dead_letter' then
    _keep := coalesce(ms_to_interval(_how #> '{defaults,keep_failed}'), '${defaultMs("keep_failed") / 1000} seconds');
    new_state := 'failed';
    with done as (
      update jobs
      set state = new_state, token = null, holder = null, waits_for = null, finished_at = _now,
        wake_at = ${fromNow("coalesce(keep_failed, _keep)")}, errors = ${WITH_ERROR}
      where ${ALIKE} and parent_id is null and coalesce(keep_failed, _keep) <> '0' returning id, key)
    select array_agg(id), count(key) > 0 into failed_ids, _wakes from done;
  end if;
  if _wakes then
    perform signal('ready', _queue);
  end if;
end $$;

-- Records the errors of jobs of one claim and task. _errors has a list of one for each job's id, with its attempt and
-- worker. Jobs that fare alike share an UPDATE, and the rest go through fail. _how is as for that, and also holds
-- "defaults", the likely number of "retries" so far, and maybe "detail". Gives the FailedJobs of store/wire.ts.
create or replace function @schema@.fail_many(_queue text, _token bigint, _ids bigint[], _errors jsonb, _how jsonb)
returns jsonb ${PLPGSQL} as $$
declare
  ${TERMS}
  _retries integer := _how -> 'retries';
  _roots_locked boolean := false;
  _group record;
  _done record;
  _by_id jsonb;
begin
  -- Mostly all fare as their task's definition says, and then no row has to be read first.
  _done := fail_alike(_queue, _token, _ids, _errors, _how, _final or _retries >= _max_retries, _retries, null, false);
  if cardinality(_done.failed_ids) = cardinality(_ids) and not _how ? 'detail' then
    return jsonb_build_object('by_id', '{}'::jsonb, 'all', _done.new_state);
  end if;
  select coalesce(jsonb_object_agg(id, _done.new_state), '{}') into _by_id from unnest(_done.failed_ids) id;
  for _group in
    select array_agg(id) as ids, ${IS_FINAL} as is_final, retries, retry_in, ${IN_TREE} as in_tree
    from jobs where ${HELD} group by 2, 3, 4, 5
  loop
    if _group.in_tree and not _roots_locked then
      _roots_locked := lock_roots(_ids);
    end if;
    _done := fail_alike(
      _queue, _token, _group.ids, _errors, _how, _group.is_final, _group.retries, _group.retry_in, _roots_locked);
    select _by_id || coalesce(jsonb_object_agg(id, _done.new_state), '{}') into _by_id from unnest(_done.failed_ids) id;
  end loop;
  if _how ? 'detail' then
    select coalesce(jsonb_object_agg(id, ${asJson("jobs")}), '{}') into _by_id
    from jobs where queue = _queue and id = any (_ids) and _by_id ? int8out(id)::text;
  end if;
  _ids := array(select id from unnest(_ids) id where not _by_id ? id::text);
  if _ids <> '{}' then
    perform lock_roots(_ids);
    select _by_id || jsonb_object_agg(id, fail(_queue, id, _token, _errors -> id::text -> 0, _how -> 'defaults', _how))
    into _by_id from unnest(_ids) id;
  end if;
  return jsonb_build_object('by_id', _by_id);
end $$;
`;
