// DUEQ_TEST_SEED and DUEQ_TEST_RUNS search further than the suite has time for.
import assert from "node:assert/strict";
import process from "node:process";
import fc from "fast-check";
import * as current from "../../mod.ts";
import { firstRelease } from "../../scripts/releases.ts";
import { citus, serverTest } from "../support/harness.ts";
import { prepare, scenarios } from "../support/workflows.ts";
import { untouched } from "./upgrade/support.ts";

const seed = Number(process.env.DUEQ_TEST_SEED ?? 13);
const numRuns = Number(process.env.DUEQ_TEST_RUNS ?? 30);
const skip = citus && "Citus has no triggers";

async function runnerFor(fixture, release, features) {
  const { install, session, sql } = untouched(fixture);
  // A borrowed pool keeps its connections between the many short drains.
  return await prepare(await install(release, { url: undefined, sql: session, logger: false }), sql, features);
}

serverTest(
  "every replay of a random workflow takes the same branches, and no stored step runs again",
  async (fixture) => {
    const features = { receives: true };
    const run = await runnerFor(fixture, current, features);
    await fc.assert(fc.asyncProperty(scenarios(features), run), { seed, numRuns, endOnFailure: true });
  },
  skip,
);

serverTest("the same property finds that 0.1.0 reorders keys and changes branches", async (fixture) => {
  const features = { receives: false };
  const run = await runnerFor(fixture, await firstRelease(), features);
  const faults = [/was {"wholesaler".*and then {"bank"/, /the branch of \S+ was "catch.*and then "try"/];
  const missing = new Set(faults);
  for (const scenario of fc.sample(scenarios(features), { seed, numRuns: 300 })) {
    const broken = await run(scenario).then(() => [], (error) => error.actual);
    for (const fault of faults) {
      if (Array.isArray(broken) && broken.some((line) => fault.test(line))) missing.delete(fault);
    }
    if (missing.size === 0) break;
  }
  assert.deepEqual([...missing], []);
}, skip);
