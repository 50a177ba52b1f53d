import { EXPECTED, isObsolete, LAST_TEXT, msSince, PINNED, PLPGSQL, READY_TASKS } from "./header.ts";
import { IS_CONTROLLED } from "./limits.ts";

/**
 * The claim. `_terms` is the ClaimTerms of store/queries/worker.ts, and a queue is a `queueSpec` of
 * store/wire.ts, whose `tasks` maps each name that the worker knows to its limits, or to null.
 */
export const claim: string = `
-- Claims from one queue. In status, "left" says that due jobs remain, "again" when another claim may get some, and
-- "next" in how many milliseconds time alone changes that. "taken" counts a batch once.
create or replace function @schema@.claim(
  _spec jsonb, _wanted integer, _first boolean, _terms jsonb,
  out rendered text, out taken integer, out status jsonb
) ${PLPGSQL} as $$
declare
  _queue text := _spec ->> 'name';
  _now timestamptz := clock();
  -- The names of the worker's tasks without limits, in byte order.
  _bounds text[] := (_spec ->> 'plain')::text[] || ${LAST_TEXT};
  -- Fair turns need every lane, so they cannot be taken from the front.
  _from_front boolean := _spec ? 'from_front' and not _spec @? '$.tasks.*.fair';
  _due_at timestamptz;
  _more_due boolean;
  _plain boolean;
  _next float8;
  _began timestamptz;
  _look_ahead jsonb;
  _claim record;
begin
  -- Finds the next scheduled job, and sets _plain if every ready job is of a known task without limits. For the latter
  -- it probes the index between those tasks' names, and so never reads their own dead entries.
  loop
    select
      (select wake_at from jobs where queue = _queue and state = 'scheduled' and wake_at < 'infinity' order by wake_at limit 1),
      not _from_front and (select true from unnest(_bounds) with ordinality as bounds (above, gap), lateral (
        select from jobs
        where queue = _queue and state = 'ready' and task > coalesce(_bounds[gap - 1], '') and task < above
        order by task, -priority limit 1) other limit 1) is null
    into _due_at, _plain;
    exit when (_due_at <= _now) is not true or _more_due is not null;
    _more_due := promote(_queue, _now);
  end loop;
  if _spec ? 'look_ahead' then
    _began := clock_timestamp();
    if has_urgent_jobs(_queue, (_spec #> '{from,0}')::integer, (_spec #>> '{from,1}')::timestamptz) then
      _spec := _spec - 'from';
    end if;
    _look_ahead := jsonb_build_object('look_ahead_cost', ${msSince("_began")});
  end if;
  if _spec #> '{from,4}' is not null then
    _claim := claim_in_lane(_spec, _wanted, _first, _terms, _now);
  elsif _plain then
    _claim := claim_in_order(_spec, _wanted, _first, _terms, _now);
  else
    _claim := claim_by_lane(_spec, _wanted, _first, _terms, _from_front);
  end if;
  rendered := _claim.rendered;
  taken := _claim.taken;
  status := coalesce(_claim.status || _look_ahead, _claim.status);
  if _more_due then
    status := status || '{"left": true, "again": "now"}';
  elsif _wanted = 0 or status ->> 'again' is distinct from 'now' then
    if _wanted > 0 and taken = 0 then
      perform expire(_queue, _now, 100);
    end if;
    _next := case
      when _plain and (_due_at <= _now) is not true then date_part('epoch', _due_at - _now) * 1000
      else next_change(_queue, _now, not _plain) end;
    if not _plain and _spec @? '$.tasks.*.wait' then
      _next := least(_next, next_batch(_spec, (_terms ->> 'keys')::text[], _now));
    end if;
    status := status || jsonb_build_object('next', _next);
  end if;
end $$;

-- Whether a ready job has a higher priority than a position in jobs_ready, or an earlier expected_at.
create or replace function @schema@.has_urgent_jobs(_queue text, _rank integer, _expected timestamptz)
returns boolean ${PLPGSQL} as $$
begin
  return coalesce(
    (select true from jobs where ${READY_TASKS} and -priority < _rank order by -priority limit 1),
    (select true from jobs where ${READY_TASKS} and -priority = _rank and ${EXPECTED} < _expected order by ${EXPECTED} limit 1),
    false);
end $$;

-- Records outcomes. A caller's open transaction may hold one of the rows, and must not hold up the worker for long.
create or replace function @schema@.record_outcomes(_outcomes jsonb, _notify boolean default true)
returns jsonb ${PINNED} set lock_timeout = '500ms' as $$
declare
  _it jsonb;
  _queue text;
  _token bigint;
  _id bigint;
  _answer jsonb;
  _answers jsonb[] := '{}';
begin
  -- A batch of renewals waits for no job's lock, so it needs no lock order. Nor does measuring waits, or a last report.
  if jsonb_array_length(_outcomes) > 1 + (_outcomes #>> '{0,kind}' = 'waits')::integer
    and _outcomes #>> '{0,kind}' not in ('renew', 'verify', 'heartbeat') then
    perform lock_roots_for(_outcomes);
  end if;
  for _i in 0 .. jsonb_array_length(_outcomes) - 1 loop
    _it := _outcomes -> _i;
    _queue := _it ->> 'queue';
    _token := _it -> 'token';
    -- A payload that passed its producer's schema may be a newer deploy's, so it keeps its retries.
    if _it ? 'bad_input' then
      _id := _it -> 'id';
      perform from jobs where queue = _queue and id = _id and validated;
      _it := case when found then _it - 'final' else _it end;
    end if;
    _answer := case _it ->> 'kind'
      when 'complete' then
        to_jsonb(complete(_queue, _token, (_it ->> 'ids')::bigint[], _it -> 'results', ms_to_interval(_it -> 'keep')))
      when 'release' then
        to_jsonb(release(_queue, _token, (_it ->> 'ids')::bigint[], (_it ->> 'unstarted')::bigint[]))
      when 'fail' then fail(_queue, (_it ->> 'id')::bigint, _token, _it -> 'error', _it -> 'defaults', _it)
      when 'fail_many' then fail_many(_queue, _token, (_it ->> 'ids')::bigint[], _it -> 'errors', _it - 'errors')
      when 'stall' then record_stall(_queue, (_it ->> 'id')::bigint, _token, _it -> 'error', _it -> 'defaults', _it -> 'dead_letter')
      when 'postpone' then
        to_jsonb(postpone(_queue, (_it ->> 'id')::bigint, _token, _it -> 'until', (_it ->> 'children')::bigint[], _it -> 'waiting'))
      when 'renew' then to_jsonb(renew(_queue, _token, (_it ->> 'ids')::bigint[], ms_to_interval(_it -> 'lease')))
      when 'verify' then to_jsonb(find_lost(_queue, _token, (_it ->> 'ids')::bigint[]))
      when 'refund' then
        to_jsonb(refund_stall(_queue, (_it ->> 'id')::bigint, _it ->> 'worker', (_it -> 'attempt')::integer))
      when 'waits' then measure_waits(_it -> 'of')
      when 'reports' then to_jsonb(record_reports(_it -> 'reports'))
      when 'heartbeat' then to_jsonb(record_heartbeat(_it -> 'worker'))
    end;
    if _it ? 'resent' then
      _answer := answer_again(_it, _answer);
    end if;
    _answers := _answers || _answer;
    if _notify and _it ? 'notify' then
      perform signal('ready', _queue);
    end if;
  end loop;
  return to_jsonb(_answers);
end $$;

-- One round trip of a worker: records the outcomes of the last batch, then claims the next from its queues in the order given.
create or replace function @schema@.record_and_claim(_outcomes jsonb, _queues jsonb, _wanted integer, _terms jsonb)
returns text ${PINNED} set lock_timeout = '5s' as $$
declare
  _answers jsonb := case when _outcomes = '[]' then _outcomes else record_outcomes(_outcomes, false) end;
  _claim record;
  -- The queues in which an outcome may let another worker start a job.
  _freed jsonb := case when _outcomes <> '[]' then jsonb_path_query_array(_outcomes, '$[*] ? (exists (@.notify)).queue') end;
  _now timestamptz := clock();
  _spec jsonb;
  _queue text;
  _claims text;
  _taken integer := 0;
begin
  if ${isObsolete("_terms")} then
    return jsonb_build_object('now', clock(), 'answers', _answers, 'claims', '[]'::jsonb, 'obsolete', true);
  end if;
  for _i in 0 .. jsonb_array_length(_queues) - 1 loop
    _spec := _queues -> _i;
    _queue := _spec ->> 'name';
    if ${IS_CONTROLLED} then
      _claim := claim_under_controls(_spec, _wanted - _taken, _taken = 0, _terms);
    else
      _claim := claim(_spec, _wanted - _taken, _taken = 0, _terms);
    end if;
    _claims := concat(_claims || ',', '{"status":', _claim.status, ',"jobs":[', _claim.rendered, ']}');
    _taken := _taken + _claim.taken;
    if _claim.status ? 'full' then
      _freed := _freed - _queue;
    end if;
    exit when _wanted > 0 and (_taken = _wanted or _claim.status ?| '{last_chance,batches}');
  end loop;
  if _freed <> '[]' then
    perform signal('ready', name) from (select distinct jsonb_array_elements_text(_freed) as name) queues;
  end if;
  return concat('{"now":', to_json(clock()), ',"answers":', _answers, ',"claims":[', _claims, ']}');
end $$;
`;
