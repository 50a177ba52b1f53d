import { rmSync } from "node:fs";
import process from "node:process";
import { parseArgs } from "node:util";
import { messageOf } from "../../src/base/errors.ts";
import type { Verdict } from "./check.ts";
import { failover } from "./failover.ts";
import { type Kind, KINDS, SERVER_KINDS } from "./faults.ts";
import { restart } from "./restart.ts";
import { citusSite, type Defer, ownSite, type Site } from "./site.ts";
import { PACE, type Stand } from "./stand.ts";
import { storm } from "./storm.ts";

/** A block outlasts the lease, and must still end within the lease of the task "computing". */
const MAX_LEASE_MS = 10_000;

const USAGE = `Usage: npm run chaos -- [failover | restart] [options]

Runs producers, workers, batches and handlers on a PostgreSQL of its own, injects faults, and checks a ledger.

  failover       Kill a primary under load and promote its synchronous standby. Takes --jobs.
  restart        Time how long a killed worker's jobs take to start again at the defaults.

Options:
  --seed N       Decides the faults, their targets and their lengths (random).
  --jobs N       Acknowledged jobs, at least (50000).
  --faults N     Faults, at least; they go on until both counts are reached (28).
  --gap MS       Milliseconds from one fault to the next (1000).
  --rate N       Jobs a second (from 500 to 10000, so that both counts are reached together).
  --slots N      The concurrency of each process that runs jobs (${PACE.concurrency}).
  --poll MS      Their poll, and the pause between two drains (${PACE.poll_ms}).
  --lease MS     Their lease (${PACE.lease_ms}). On an overloaded machine a short one runs out with no fault.
  --only KIND    Inject only this kind; may be repeated.
                 ${KINDS.join(", ")}.
  --pgbouncer    Put PgBouncer, in transaction mode, in front of the server.
  --citus URL    Use this Citus cluster, in a new schema that is distributed and then dropped. Leaves out the faults
                 of the whole server.
  --break-token  Make the database accept stale claim tokens, to see the checks fail.
  --help         Show this.`;

function parse(): () => Promise<[Stand, Verdict]> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      seed: { type: "string", default: `${Math.ceil(Math.random() * 1e6)}` },
      jobs: { type: "string", default: "50000" },
      faults: { type: "string", default: "28" },
      gap: { type: "string", default: "1000" },
      rate: { type: "string" },
      slots: { type: "string", default: `${PACE.concurrency}` },
      poll: { type: "string", default: `${PACE.poll_ms}` },
      lease: { type: "string", default: `${PACE.lease_ms}` },
      pgbouncer: { type: "boolean", default: false },
      citus: { type: "string" },
      only: { type: "string", multiple: true },
      "break-token": { type: "boolean", default: false },
      help: { type: "boolean", short: "h", default: false },
    },
  });
  if (values.help) {
    console.log(USAGE);
    process.exit(0);
  }
  const count = (name: "seed" | "jobs" | "faults" | "gap" | "rate" | "slots" | "poll" | "lease", least = 0): number => {
    if (/^\d{1,9}$/.test(values[name]!) && Number(values[name]) >= least) return Number(values[name]);
    throw new Error(`--${name} must be a whole number, at least ${least}; got "${values[name]}".`);
  };
  const [seed, jobs, faults, gap_ms] = [count("seed"), count("jobs"), count("faults"), count("gap")];
  const rate = values.rate === undefined ? undefined : count("rate", 10);
  const pace = { concurrency: count("slots", 1), poll_ms: count("poll", 100), lease_ms: count("lease", 1000) };
  if (pace.lease_ms > MAX_LEASE_MS) throw new Error(`--lease must be at most ${MAX_LEASE_MS}.`);
  const { citus, pgbouncer } = values;
  const possible = citus === undefined ? KINDS : KINDS.filter((kind) => !SERVER_KINDS.includes(kind));
  const kinds = values.only as Kind[] | undefined ?? possible;
  const unknown = kinds.find((kind) => !KINDS.includes(kind));
  if (unknown !== undefined) throw new Error(`There is no fault "${unknown}".`);
  const impossible = kinds.find((kind) => !possible.includes(kind));
  if (impossible) throw new Error(`The fault "${impossible}" needs a server of the suite's own, not --citus.`);
  if (citus !== undefined && !URL.canParse(citus)) throw new Error("--citus must be a postgres:// URL of one host.");
  if (citus && pgbouncer) throw new Error("Give either --citus or --pgbouncer.");
  const command = positionals.join(" ");
  if (command && (citus || pgbouncer)) throw new Error(`"${command}" takes neither --citus nor --pgbouncer.`);
  if (command === "failover") return () => failover(jobs);
  if (command === "restart") return restart;
  if (command) throw new Error(`There is no command "${command}".`);
  console.log(`seed: ${seed}`);
  const site = (): Promise<Site> | Site => citus ? citusSite(citus, defer) : ownSite(pgbouncer);
  const break_token = values["break-token"];
  return async () => storm(await site(), { seed, jobs, faults, gap_ms, rate, pace, kinds, break_token }, defer);
}

const cleanups: (() => Promise<unknown>)[] = [];
const defer: Defer = (cleanup) => void cleanups.unshift(cleanup);
let exiting: Promise<never> | undefined;

/** A schema on someone else's cluster must go however the run ends. */
function exit(code: number): Promise<never> {
  return exiting ??= (async () => {
    for (const cleanup of cleanups) await cleanup().catch((error) => console.error(messageOf(error)));
    process.exit(code);
  })();
}

function abort(error: unknown): Promise<never> {
  if (!exiting) console.error(error);
  return exit(1);
}

process.on("SIGINT", () => exit(130)).on("SIGTERM", () => exit(143)).on("unhandledRejection", abort);
let run: ReturnType<typeof parse>;
try {
  run = parse();
} catch (error) {
  console.error(`${messageOf(error)}\n\n${USAGE}`);
  process.exit(2);
}

const [{ directory }, { figures, breaches }] = await run().catch(abort);
for (const [name, value] of Object.entries(figures)) console.log(`${name}: ${value}`);
console.log(`seconds: ${Math.round(performance.now() / 1000)}\n`);
for (const [guarantee, cases] of Object.entries(breaches)) {
  console.log(cases.length === 0 ? `ok      ${guarantee}` : `BROKEN  ${guarantee} (${cases.length})`);
  for (const each of cases.slice(0, 5)) console.log(`          ${each}`);
}
const passed = Object.values(breaches).every((cases) => cases.length === 0);
if (passed) rmSync(directory, { recursive: true });
else console.log(`\nThe ledger and each process's log are in ${directory}`);
await exit(passed ? 0 : 1);
