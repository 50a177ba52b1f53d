import {
  claimedColumns,
  DEFINER,
  fromNow,
  isObsolete,
  JOB_LOST,
  MAX_INLINE_BYTES,
  ORDER,
  PINNED,
  PLPGSQL,
  READY_TASKS,
  RENDERED,
} from "./header.ts";
import { IN_TREE, WITHOUT_CITUS } from "./locks.ts";

const COMPLETION =
  "_queue text, _id bigint, _token bigint, _result jsonb, _keep_ms float8, _notify boolean, _idle_ms text, _before jsonb";

/** What a worker does with jobs of its own, other than through `record_and_claim`. */
export const claimedJobs: string = `
-- The function add for one job without a unique key, from a process whose own worker has a free slot. If a claim would take
-- this job first, it is stored as claimed under _terms, which saves a commit. Gives { id }, and for a claimed job also
-- "now" and the "job" as a claim sends it.
create or replace function @schema@.add_claimed(_group jsonb, _notify boolean, _terms jsonb) returns text ${PINNED} as $$
declare
  _queue text := _group ->> 'queue';
  _now timestamptz := clock();
  _detail boolean := _terms ? 'detail';
  _id bigint;
  _rendered text;
begin
  if ${isObsolete("_terms")} or _group ?| '{schedule_at,expire_at}' or coalesce(
    (select true from pauses where queue = _queue and until > _now limit 1),
    (select true from overrides where queue = _queue limit 1), false
  ) or coalesce(
    (select true from jobs where ${READY_TASKS} order by ${ORDER} limit 1),
    (select true from jobs where queue = _queue and state = 'scheduled' and wake_at <= _now order by wake_at limit 1), false
  ) then
    return jsonb_build_object('id', (add(jsonb_build_array(_group), _notify))[1]);
  end if;
  _id := (insert_group(_group, null, null, _terms))[1];
  select ${RENDERED} into _rendered from (
    select ${claimedColumns(MAX_INLINE_BYTES, "0")} from jobs where queue = _queue and id = _id) stored;
  return concat('{"id":', _id, ',"now":', to_json(_now), ',"job":', _rendered, '}');
end $$;

-- Completes a transactional task's job in its own transaction. It raises an error if the job is no longer the claim's, so
-- a COMMIT can be sent along without waiting for the answer. That is the answer to _before, operations for record_outcomes.
create or replace function @schema@.complete_in_transaction(
  ${COMPLETION}
) returns jsonb ${PLPGSQL} set enable_seqscan = off set lock_timeout = '500ms' as $$
declare
  _keep interval := _keep_ms * interval '1 millisecond';
  _now timestamptz;
  _utc timestamp;
  _answers jsonb;
  -- If the process stops before the commit, the job's row must not stay locked.
  _ignored text := set_config('idle_in_transaction_session_timeout', _idle_ms, true);
begin
  -- An enqueue runs with the owner's rights, and on Citus no other role may then use that shard in this transaction.
  if not ${WITHOUT_CITUS} then
    begin
      perform from jobs where queue = _queue and id = _id;
    exception when active_sql_transaction then
      return complete_as_owner(_queue, _id, _token, _result, _keep_ms, _notify, _idle_ms, _before);
    end;
  end if;
  -- Serializable transactions take turns from here on, or their completions would conflict over the pages of the primary key.
  if current_setting('transaction_isolation') = 'serializable' then
    perform lock_completions();
  end if;
  if _before is not null then
    _answers := record_outcomes(_before);
  end if;
  _now := clock();
  _utc := _now at time zone 'UTC';
  -- Each job has a commit of its own, so the usual one is spared the lists of the function complete.
  update jobs
  set state = 'completed', token = null, holder = null, finished_at = _now, result = _result,
    wake_at = ${fromNow("coalesce(keep, _keep)")}
  where queue = _queue and id = _id and token = _token and coalesce(keep, _keep) <> '0' and not ${IN_TREE};
  if not found then
    if record_outcomes(jsonb_build_array(jsonb_build_object('kind', 'complete', 'queue', _queue, 'token', _token,
      'ids', array[_id]::text, 'keep', _keep_ms, 'results', case when _result is null then '{}' else jsonb_build_object(_id, _result) end
    ))) <> '[[]]' then
      raise sqlstate '${JOB_LOST}' using message = 'the job was cancelled, or another process has taken it over';
    end if;
  end if;
  if _notify then
    perform signal('ready', _queue);
  end if;
  return _answers;
end $$;

-- Only a worker may call it, and it changes only tables that a worker may change anyway.
create or replace function @schema@.complete_as_owner(
  ${COMPLETION}
) returns jsonb ${DEFINER} as $$
begin
  return complete_in_transaction(_queue, _id, _token, _result, _keep_ms, _notify, _idle_ms, _before);
end $$;
`;
