// Random workflows, interrupted at random, for any release of dueq. The property: what one run saw, every later run sees.
import assert from "node:assert/strict";
import fc from "fast-check";
import { sleep } from "./harness.ts";

const FAULTS = ["none", "none", "lost lease", "budget", "stop", "refused write", "run now", "cancel and retry"];
const MAX_ROUNDS = 400;

export function scenarios({ receives }) {
  const ms = fc.integer({ min: 0, max: 12 });
  const failures = fc.constantFrom(0, 0, 1, 2);
  const step = fc.record({
    kind: fc.constant("step"),
    ms,
    failures,
    own_retries: fc.boolean().map((own) => own && receives),
  });
  const leaf = fc.oneof(
    step,
    step,
    fc.record({ kind: fc.constant("sleep"), ms }),
    fc.record({ kind: fc.constant("call"), ms, failures }),
    ...receives
      ? [fc.record({ kind: fc.constant("receive"), ms: ms.map((ms) => ms * 4), topic: fc.constantFrom("a", "b") })]
      : [],
  );
  const group = (member) =>
    fc.record({
      kind: fc.constantFrom("in turn", "all", "race", "catch"),
      members: fc.array(member, { minLength: 2, maxLength: 3 }),
    });
  const workflow = fc.array(fc.oneof(leaf, group(leaf), group(fc.oneof(leaf, group(leaf)))), {
    minLength: 2,
    maxLength: 4,
  });
  const rounds = fc.array(
    fc.record({ fault: fc.constantFrom(...FAULTS), at: fc.nat(2), send: fc.constantFrom("a", "b", null) }),
    {
      minLength: 4,
      maxLength: 12,
    },
  );
  return fc.record({ workflow, rounds });
}

/** Defines the tasks once, and gives the function that runs one scenario and throws if the property breaks. */
export async function prepare(dueq, sql, { receives }) {
  // The nth write of a step is refused, as by a full disk. A sequence counts, because it does not roll back.
  await sql(`create sequence dueq.writes minvalue -10 start 1;
    create function dueq.refuse() returns trigger language plpgsql as $$
    begin if nextval(tg_table_schema || '.writes') = 0 then raise disk_full; end if; return new; end $$;
    create trigger refuse before ${receives ? "insert on dueq.entries" : "update of steps on dueq.jobs"}
    for each row ${receives ? "when (new.kind = 'step')" : ""} execute function dueq.refuse()`);
  let world;
  const child = dueq.task({ name: "child", max_retries: 0, max_stalls: 1000 }, async ({ name, ms, failures }, job) => {
    await sleep(ms);
    if (job.attempt <= failures) throw new Error(`${name} failed`);
    return `${name} ${job.attempt}`;
  });
  const parent = dueq.task({ name: "parent", max_retries: 1, retry_in: "0s", max_stalls: 1000 }, async (_, job) => {
    const current = world;
    await interpret({ kind: "in turn", members: current.workflow }, "w", job, child, current);
    // One more replay, of everything.
    if (current.replayed) return;
    current.replayed = true;
    job.snooze("0s");
  });

  return async ({ workflow, rounds }) => {
    world = { workflow, seen: new Map(), stored: new Set(), bodies: new Map(), broken: [], onBody() {} };
    const job = await parent();
    try {
      for (let round = 0; world.broken.length === 0; round++) {
        const { state, steps, errors } = await job.info();
        if (state === "completed") break;
        assert.ok(round < MAX_ROUNDS, `The job is still ${state}: ${errors.at(-1)?.message}`);
        if (state === "failed") await job.retry();
        for (const { kind, name } of steps) if (kind === "step") world.stored.add(name);
        const { fault, at, send } = rounds[round] ?? { fault: "calm" };
        if (send && receives) await job.send(send, `value ${round}`);
        if (state === "scheduled") await sleep(4);
        await drainWith(fault, at, { dueq, sql, job, world });
      }
    } finally {
      await sql("delete from dueq.jobs");
    }
    assert.deepEqual(world.broken, []);
  };
}

async function drainWith(fault, at, { dueq, sql, job, world }) {
  const stop = new AbortController();
  let bodies = 0;
  const during = {
    "lost lease": () =>
      sql(
        `update dueq.jobs set state = 'ready', token = null, wake_at = null where id = ${job.id} and token is not null`,
      ),
    "cancel and retry": async () => await job.cancel() && await job.retry(),
    stop: () => stop.abort(),
  }[fault];
  world.onBody = () => bodies++ === at && during?.();
  if (fault === "refused write") await sql(`alter sequence dueq.writes restart with ${-at}`);
  if (fault === "run now") await dueq.retry({ state: "scheduled" });
  // A run that has lost its job does not know at once, so after those faults no second run starts beside it.
  const alone = fault === "lost lease" || fault === "cancel and retry";
  await dueq.drain({
    signal: stop.signal,
    ...fault === "budget" && { budget: `${30 + 10 * at}ms` },
    ...alone && { max_jobs: 1 },
  });
  world.onBody = () => {};
}

/** Gives a promise as a handler would make it: dueq's own for one operation, and an async function's for several in turn. */
function interpret(node, name, job, child, world) {
  const see = (what, value) => {
    const text = JSON.stringify(value ?? null);
    if ((world.seen.get(what) ?? text) !== text) {
      world.broken.push(`${what} was ${world.seen.get(what)}, and then ${text}`);
    }
    world.seen.set(what, text);
    return value;
  };
  const body = (step, { ms, failures }) => async () => {
    if (world.stored.has(step)) world.broken.push(`${step} was stored, and ran again`);
    const run = (world.bodies.get(step) ?? 0) + 1;
    world.bodies.set(step, run);
    await Promise.all([world.onBody(), sleep(ms)]);
    if (run <= failures) throw new Error(`${step} failed`);
    return { wholesaler: run, bank: step };
  };
  const member = (index) => interpret(node.members[index], `${name}.${index}`, job, child, world);
  const members = () => node.members.map((_, index) => member(index));
  const seen = (promise) => promise.then((value) => see(name, value));
  switch (node.kind) {
    case "step":
      return seen(job.step(name, body(name, node), node.own_retries ? { max_retries: 1, retry_in: "2ms" } : undefined));
    case "sleep":
      return job.sleep(name, `${node.ms}ms`);
    case "call":
      return seen(job.call(name, child, { name, ms: node.ms, failures: node.failures }));
    case "receive":
      return seen(job.receive(name, { topic: node.topic, timeout: `${node.ms}ms` })).then((got) => {
        if (got) see(`the receiver of ${got.value}`, name);
      });
    case "all":
      return Promise.all(members());
    case "race":
      return Promise.race(members().map((each, index) => each.then(() => index))).then((index) =>
        see(`the winner of ${name}`, index)
      );
    case "catch":
      return member(0).then(
        () => see(`the branch of ${name}`, "try"),
        (error) =>
          // The failure counts as seen once the handler has acted on it.
          job.step(`${name} instead`, () => {
            see(`the branch of ${name}`, `catch ${error.message}`);
            return body(`${name} instead`, { ms: 0, failures: 0 })();
          }).then(() => see(`the branch of ${name}`, `catch ${error.message}`)).then(() => member(1)),
      );
    default:
      return (async () => {
        for (const index of node.members.keys()) await member(index);
      })();
  }
}
