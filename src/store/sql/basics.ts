import { JOB_OPTIONS } from "../../base/job-options.ts";
import { duration } from "../../base/time.ts";
import { DEFINER, ON_HYPERDRIVE, PLPGSQL } from "./header.ts";

const BACKOFF = JOB_OPTIONS.retry_in.default;

/** The body of `caller()`, for hot paths that cannot afford a function call. */
export const CALLER = "coalesce(nullif(current_setting('role'), 'none'), session_user)";

/**
 * The NOTIFY of `signal`. Its last part, the ticket, lets workers agree on which of them answers. It is the same
 * throughout a transaction, so that PostgreSQL drops the repeats.
 */
export function notification(kind: string, about: string, ticket = "date_part('microseconds', now())"): string {
  return `pg_notify('dueq.wake', json_build_array(current_schema(), ${kind}, ${about}, ${ticket})::text)`;
}

export const basics: string = `
-- The one source of time. It moves inside a transaction, unlike now().
create or replace function @schema@.clock() returns timestamptz ${PLPGSQL} as $$
begin
  return clock_timestamp();
end $$;

-- The role that made the call, also from inside a function that runs with its owner's rights.
create or replace function @schema@.caller() returns text stable ${PLPGSQL} as $$
begin
  return ${CALLER};
end $$;

-- Tells listening processes that a queue has changed ('ready'), a running job must stop ('stop'), or a schedule has
-- changed ('schedule').
create or replace function @schema@.signal(_kind text, _about text) returns void ${PLPGSQL} as $$
begin
  if not ${ON_HYPERDRIVE} then
    perform ${notification("_kind", "_about")};
  end if;
end $$;

-- Tells every worker of a queue to claim, where signal would wake only one of them.
create or replace function @schema@.signal_all(_queue text) returns void ${PLPGSQL} as $$
begin
  perform ${notification("'ready'", "_queue", "null")};
end $$;

-- Signals the queues of those transactions that have committed, and gives the transactions that are still open.
create or replace function @schema@.signal_committed(_transactions xid8[], _queues text[]) returns text[] ${DEFINER} as $$
declare
  _open text[];
  _ready text[];
begin
  select array_agg(id::text) filter (where status = 'in progress'), array_agg(distinct queue) filter (where status = 'committed')
  into _open, _ready from unnest(_transactions, _queues) as enqueued (id, queue), pg_xact_status(id) status;
  perform signal('ready', queue) from unnest(_ready) queue;
  return coalesce(_open, '{}');
end $$;

create or replace function @schema@.require(_holds boolean, _message text) returns void ${PLPGSQL} as $$
begin
  if _holds is false then
    raise invalid_parameter_value using message = _message;
  end if;
end $$;

-- In JSON, a duration is milliseconds, and a moment is milliseconds from now or an ISO 8601 instant.
create or replace function @schema@.ms_to_interval(_ms jsonb) returns interval immutable strict ${PLPGSQL} as $$
begin
  return _ms::float8 * interval '1 millisecond';
end $$;

create or replace function @schema@.to_timestamptz(_moment jsonb, _now timestamptz) returns timestamptz stable strict ${PLPGSQL} as $$
declare
  _at timestamptz := case jsonb_typeof(_moment)
    when 'number' then _now + ms_to_interval(_moment) else (_moment #>> '{}')::timestamptz end;
begin
  perform require(_at >= '0001-01-01Z' and _at < '10000-01-01Z', 'A time must be within the years 1 to 9999.');
  return _at;
end $$;

create or replace function @schema@.interval_to_ms(_span interval, _option text) returns jsonb immutable strict ${PLPGSQL} as $$
begin
  perform require(
    date_trunc('month', _span) = '0' and _span between '0' and '36525 days',
    format('%s must be from zero to 36525 days, without months or years, got "%s".', _option, _span));
  return to_jsonb(round(extract(epoch from _span) * 1000)::bigint);
end $$;

-- The wait before a job's retry number _retry, from 1, without its jitter.
create or replace function @schema@.longest_backoff_ms(_policy jsonb, _retry integer) returns float8 immutable ${PLPGSQL} as $$
declare
  _base float8;
  _max float8;
begin
  if jsonb_typeof(_policy) = 'number' then
    return _policy::float8;
  elsif jsonb_typeof(_policy) = 'array' then
    return (_policy -> (least(_retry, jsonb_array_length(_policy)) - 1))::float8;
  end if;
  _base := coalesce((_policy -> 'base')::float8, ${duration(BACKOFF.base, "base")});
  _max := coalesce((_policy -> 'max')::float8, greatest(_base, ${duration(BACKOFF.max, "max")}));
  -- The exponent is capped before it is raised, so that no number of retries overflows.
  return least(_max, _base * exp(least(40, ln(coalesce((_policy -> 'factor')::float8, ${BACKOFF.factor})) * (_retry - 1))));
end $$;

-- The largest share of a wait that is taken off it at random.
create or replace function @schema@.backoff_jitter(_policy jsonb) returns float8 immutable ${PLPGSQL} as $$
begin
  return case when jsonb_typeof(_policy) = 'object' and coalesce((_policy -> 'jitter')::boolean, ${BACKOFF.jitter}) then 0.25 else 0 end;
end $$;

create or replace function @schema@.backoff(_policy jsonb, _retry integer) returns interval ${PLPGSQL} as $$
begin
  return round(longest_backoff_ms(_policy, _retry) * (1 - backoff_jitter(_policy) * random())) * interval '1 millisecond';
end $$;
`;
