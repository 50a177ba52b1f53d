import { rmSync } from "node:fs";
import process from "node:process";
import { parseArgs } from "node:util";
import { messageOf } from "../../src/base/errors.ts";
import type { Verdict } from "./check.ts";
import { failover } from "./failover.ts";
import { type Kind, KINDS } from "./faults.ts";
import { restart } from "./restart.ts";
import type { Stand } from "./stand.ts";
import { storm } from "./storm.ts";

const USAGE = `Usage: npm run chaos -- [failover | restart] [options]

Runs producers, workers, batches and handlers on a PostgreSQL of its own, injects faults, and checks a ledger.

  failover       Kill a primary under load and promote its synchronous standby. Takes --jobs.
  restart        Time how long a killed worker's jobs take to start again at the defaults.

Options:
  --seed N       Decides the faults, their targets and their lengths (random).
  --jobs N       Acknowledged jobs, at least (50000).
  --faults N     Faults, at least; one a second until both counts are reached (24).
  --only KIND    Inject only this kind; may be repeated. ${KINDS.join(", ")}.
  --break-token  Make the database accept stale claim tokens, to see the checks fail.
  --help         Show this.`;

function parse(): () => Promise<[Stand, Verdict]> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      seed: { type: "string", default: `${Math.ceil(Math.random() * 1e6)}` },
      jobs: { type: "string", default: "50000" },
      faults: { type: "string", default: "24" },
      only: { type: "string", multiple: true, default: KINDS },
      "break-token": { type: "boolean", default: false },
      help: { type: "boolean", short: "h", default: false },
    },
  });
  if (values.help) (console.log(USAGE), process.exit(0));
  const [seed, jobs, faults] = (["seed", "jobs", "faults"] as const).map((name) => {
    if (/^\d{1,9}$/.test(values[name])) return Number(values[name]);
    throw new Error(`--${name} must be a whole number; got "${values[name]}".`);
  }) as [number, number, number];
  const kinds = values.only as Kind[];
  const unknown = kinds.find((kind) => !KINDS.includes(kind));
  if (unknown !== undefined) throw new Error(`There is no fault "${unknown}".`);
  const command = positionals.join(" ");
  if (command === "failover") return () => failover(jobs);
  if (command === "restart") return restart;
  if (command) throw new Error(`There is no command "${command}".`);
  console.log(`seed: ${seed}`);
  return () => storm({ seed, jobs, faults, kinds, break_token: values["break-token"] });
}

process.on("SIGINT", () => process.exit(130)).on("SIGTERM", () => process.exit(143));
let run: ReturnType<typeof parse>;
try {
  run = parse();
} catch (error) {
  console.error(`${messageOf(error)}\n\n${USAGE}`);
  process.exit(2);
}

const [{ directory }, { figures, breaches }] = await run();
for (const [name, value] of Object.entries(figures)) console.log(`${name}: ${value}`);
console.log(`seconds: ${Math.round(performance.now() / 1000)}\n`);
for (const [guarantee, cases] of Object.entries(breaches)) {
  console.log(cases.length === 0 ? `ok      ${guarantee}` : `BROKEN  ${guarantee} (${cases.length})`);
  for (const each of cases.slice(0, 5)) console.log(`          ${each}`);
}
const passed = Object.values(breaches).every((cases) => cases.length === 0);
if (passed) rmSync(directory, { recursive: true });
else console.log(`\nThe ledger and each process's log are in ${directory}`);
process.exit(passed ? 0 : 1);
