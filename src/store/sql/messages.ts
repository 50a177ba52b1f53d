import { asJson, CLAIMABLE, fromNow, MAX_ANSWER, ORDER, PINNED, PLPGSQL } from "./header.ts";
import { QUEUE_IS_PAUSED, WHOLE_QUEUE } from "./queue-controls.ts";

/** For a message that has no `timeout`, when the consumer gives no lease. */
const DEFAULT_LEASE = "60 seconds";

const WANTED = `(_topic is null or topic like _topic) and ${CLAIMABLE}`;

/** The columns of a MessageRow, but for its id and payload. */
const DELIVERED = [
  "queue",
  "token",
  "attempt",
  "enqueued_at",
  "topic",
  "schedule_at",
  "expected_at",
  "key_id",
  "meta",
  "validated",
];
/** A MessageRow as JSON text. Joining text costs far less than building JSON. */
const RENDERED_MESSAGE = `concat('{"id":"', id, '","task":null', ${
  DELIVERED.map((column) => `',"${column}":' || coalesce(to_json(${column})::text, 'null')`).join(", ")
}, ',"payload":' || payload::text, '}')`;

export const messages: string = `
-- Claims plain messages, after doing the maintenance of their queue, so that no worker needs to run.
-- Gives { messages, stalled, next }: next is the milliseconds until time alone may bring another.
-- A null _lease stands for each message's own timeout.
-- _lasting says that the caller's transaction goes on, so that every row changed here stays hidden from others.
-- Without _whole, a message has only what a delivery needs, which costs a fraction of its row.
create or replace function @schema@.claim_messages(
  _queue text, _count integer, _topic text, _lease interval, _keys text[], _lasting boolean, _whole boolean default true
) returns text ${PINNED} as $$
declare
  _now timestamptz := clock();
  _utc timestamp := _now at time zone 'UTC';
  _token bigint := ('x' || substr(md5(gen_random_uuid()::text), 1, 13))::bit(52)::bigint;
  _stalled jsonb;
  _ids bigint[] := '{}';
  _messages text;
  _next float8;
  _sealed_by text;
begin
  perform require(_queue is not null, 'queue must be the name of a queue, got null.');
  perform require(_topic !~ '(^|[^\\\\])(\\\\\\\\)*\\\\$', 'topic is a LIKE pattern, so it must not end with a lone backslash.');
  perform require(coalesce(_count between 1 and 10000, false), 'count must be from 1 to 10000.');
  perform require(_lease > '0', 'lease must be longer than zero.');
  if _lasting then
    _ids := array(
      select id from jobs
      where queue = _queue and state = 'scheduled' and wake_at <= _now and task is null and ${WANTED}
      order by wake_at limit greatest(_count, 1000));
    _ids := array(
      -- "state || ''" keeps the planner on the primary key.
      select id from jobs where queue = _queue and id = any (_ids) and state || '' = 'scheduled'
      order by ${ORDER} limit _count for update skip locked);
    update jobs set state = 'ready', wake_at = null where queue = _queue and id = any (_ids);
    _ids := '{}';
    _stalled := recover(_queue, _now, '{}', _count, false);
  else
    perform promote(_queue, _now);
    _stalled := recover(_queue, _now, '{}', 1000, true);
    perform expire(_queue, _now, 1000);
    perform prune(_queue, null);
  end if;
  if not ${QUEUE_IS_PAUSED} then
    _ids := array(
      select id from (
        select id, sum(size) over (rows unbounded preceding) - size as bytes_before from (
          select id, size from jobs
          where queue = _queue and state = 'ready' and num_nulls(task) = 1 and ${WANTED}
          order by ${ORDER} limit _count for update skip locked) picked) summed
      where bytes_before <= ${MAX_ANSWER});
  end if;
  if _ids <> '{}' then
    with delivered as (
      update jobs set state = 'running', token = _token, started_at = _now, attempt = attempt + 1,
        wake_at = ${fromNow(`coalesce(_lease, nullif(timeout, '0'), '${DEFAULT_LEASE}')`)}
      where queue = _queue and id = any (_ids)
      returning ${DELIVERED.join(", ")}, id, priority, payload)
    select string_agg(${RENDERED_MESSAGE}, ',' order by ${ORDER}) into _messages from delivered where not _whole;
    if _whole then
      select string_agg((${asJson("jobs")} || jsonb_build_object('id', id::text))::text, ',' order by ${ORDER})
      into _messages from jobs where queue = _queue and id = any (_ids);
    end if;
  else
    if not _lasting then
      perform prune_taken_keys(_queue);
    end if;
    _next := next_change(_queue, _now, false);
    _next := least(_next, 1000 * extract(epoch from (
      select wake_at from jobs where queue = _queue and state = 'running' and wake_at > _now order by wake_at limit 1
    ) - _now));
    _next := least(_next, 1000 * extract(epoch from (
      select until from pauses where queue = _queue and task = ${WHOLE_QUEUE} and until > _now and until < 'infinity') - _now));
    select key_id into _sealed_by from jobs where queue = _queue and state = 'ready' and num_nulls(task) = 1
    order by ${ORDER} limit 1;
  end if;
  return concat('{"messages":[', _messages, '],', substr(jsonb_build_object(
    'stalled', coalesce(_stalled, '[]'), 'next', _next,
    'transaction', case when _lasting and _ids <> '{}' then pg_current_xact_id()::text end,
    'missing_key', case when _sealed_by <> all (_keys) then _sealed_by end)::text, 2));
end $$;

create or replace function @schema@.consume(
  queue text, count integer default 1, topic text default null, lease interval default null
) returns setof @schema@.delivery ${PLPGSQL} as $$
begin
  return query
  select (it ->> 'id')::bigint, (it ->> 'id') || ':' || (it ->> 'token'), it ->> 'topic',
    it -> 'payload', (it ->> 'attempt')::integer
  from jsonb_array_elements(claim_messages(queue, count, topic, lease, '{}', false, false)::jsonb -> 'messages') it;
end $$;

-- Deletes a queue's unfinished messages, and counts them.
create or replace function @schema@.clear_messages(_queue text) returns bigint ${PLPGSQL} as $$
declare
  _count bigint;
begin
  delete from jobs where queue = _queue and (state = 'ready' and num_nulls(task) = 1
    or task is null and wake_at is not null and state in ('scheduled', 'running'));
  get diagnostics _count = row_count;
  return _count;
end $$;

-- A receipt is "id:token", in SQL and in TypeScript alike.
create or replace function @schema@.parse_receipt(_receipt text, out id bigint, out token bigint, out queue text) ${PLPGSQL} as $$
declare
  _parts text[] := regexp_match(_receipt, '^(\\d{1,18}):(\\d{1,18})$');
begin
  perform require(_parts is not null, 'receipt must be a receipt that consume or get gave.');
  id := _parts[1];
  token := _parts[2];
  -- Citus cannot route a null. No queue has the empty name.
  queue := coalesce((select jobs.queue from jobs where jobs.id = parse_receipt.id), '');
end $$;

create or replace function @schema@.ack(receipt text, result jsonb default null) returns boolean ${PLPGSQL} as $$
declare
  _receipt record := parse_receipt(receipt);
  _results jsonb := case when result is not null then jsonb_build_object(_receipt.id, result) end;
begin
  if result is not null then
    perform from jobs where queue = _receipt.queue and id = _receipt.id and token = _receipt.token and key_id is not null;
    perform require(not found, format('Message %s is sealed, and SQL has no key to seal a result for it.', _receipt.id));
  end if;
  return complete(_receipt.queue, _receipt.token, array[_receipt.id], _results, null) = '{}';
end $$;

create or replace function @schema@.nack(receipt text, error text default null, schedule_at timestamptz default null)
returns boolean ${PLPGSQL} as $$
declare
  _receipt record := parse_receipt(receipt);
  _error jsonb := jsonb_build_object('name', 'Error', 'message', left(coalesce(error, 'Not acknowledged.'), 4000));
begin
  return fail(_receipt.queue, _receipt.id, _receipt.token, _error, null, jsonb_strip_nulls(jsonb_build_object('schedule_at', schedule_at)))
    is not null;
end $$;

create or replace function @schema@.extend(receipt text, lease interval default '${DEFAULT_LEASE}') returns boolean ${PLPGSQL} as $$
declare
  _receipt record := parse_receipt(receipt);
begin
  perform require(coalesce(lease > '0', false), 'lease must be longer than zero.');
  return renew(_receipt.queue, _receipt.token, array[_receipt.id], lease) = '{}';
end $$;
`;
