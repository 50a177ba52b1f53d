import { JOB_OPTIONS } from "../../base/job-options.ts";
import { CALLER } from "./basics.ts";
import { isObsolete, JOB_LOST, ORDER, PINNED, PLPGSQL, READY_TASKS } from "./header.ts";
import { NEXT_ID } from "./ids.ts";
import { UNDEFINED } from "./job-columns.ts";
import { IN_TREE } from "./locks.ts";

/** What a worker does with jobs of its own, other than through `record_and_claim`. */
export const claimedJobs: string = `
-- add_plain for a process whose own worker has a free slot. If a claim would take this job first, it is stored as claimed
-- under _terms, which saves a commit. Gives { id }, and for a claimed job also "now" and the "payload" as it is stored.
create or replace function @schema@.add_claimed(
  _queue text, _task text, _payload jsonb, _notify boolean, _validated boolean, _terms jsonb
) returns text ${PINNED} as $$
declare
  _id bigint;
  _remembered text;
  _now timestamptz := clock();
  _role text := ${CALLER};
  _until timestamptz := _now + (_terms -> 'lease')::float8 * interval '1 millisecond';
begin
  if ${isObsolete("_terms")} or coalesce(
    (select true from pauses where queue = _queue and until > _now limit 1),
    (select true from overrides where queue = _queue limit 1), false
  ) or coalesce(
    (select true from jobs where ${READY_TASKS} order by ${ORDER} limit 1),
    (select true from jobs where queue = _queue and state = 'scheduled' and wake_at <= _now order by wake_at limit 1), false
  ) then
    return jsonb_build_object('id', add_plain(_queue, _task, _payload, _notify, _validated));
  end if;
  ${NEXT_ID}
  insert into jobs (
    id, enqueued_at, enqueued_by, validated, priority, size, state, queue, task, payload, token, wake_at, started_at, attempt, worker)
  values (_id, _now, _role, _validated, ${JOB_OPTIONS.priority.default}, pg_column_size(_payload), 'running', _queue, _task,
    nullif(_payload, ${UNDEFINED}), (_terms -> 'token')::bigint, _until, _now, 1, _terms ->> 'worker');
  return concat('{"id":', _id, ',"now":', to_json(_now), ',"payload":', _payload, '}');
end $$;

-- Completes a transactional task's job in its own transaction. It raises an error if the job is no longer the claim's, so
-- a COMMIT can be sent along without waiting for the answer. That is the answer to _before, operations for record_outcomes.
create or replace function @schema@.complete_in_transaction(
  _queue text, _id bigint, _token bigint, _result jsonb, _keep_ms float8, _notify boolean, _idle_ms text, _before jsonb
) returns jsonb ${PLPGSQL} set enable_seqscan = off set lock_timeout = '500ms' as $$
declare
  _keep interval := _keep_ms * interval '1 millisecond';
  _now timestamptz;
  _utc timestamp;
  _answers jsonb;
  -- If the process stops before the commit, the job's row must not stay locked.
  _ignored text := set_config('idle_in_transaction_session_timeout', _idle_ms, true);
begin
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
    wake_at = (_utc + coalesce(keep, _keep)) at time zone 'UTC'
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
`;
