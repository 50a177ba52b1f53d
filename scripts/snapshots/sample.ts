// A small database that 0.1.0 stored, as JSON Lines of `{ table, row }`, and the tasks that it belongs to. It never changes.
import type { Context, Dueq } from "../../mod.ts";

export const SAMPLE_FILE = "tests/system/snapshots/sample-001.jsonl";
/** Seals nothing but the sample. */
export const SAMPLE_KEY = btoa("the key of the stored sample 001");

export const EVERY_TAG = {
  when: new Date("2020-02-29T12:00:00Z"),
  numbers: [1.5, NaN, -0, -Infinity, 2n ** 70n],
  holders: new Map([["set", new Set([undefined, null])]]),
  bytes: Uint8Array.of(0, 255),
  link: new URL("https://example.com/a?b"),
  text: "nul \0, half \ud800",
  lookalike: { $dueq: "date" },
};

/** The sample outlives any retention, so that a later version finds all of it. */
const KEPT = { keep: "36500d", keep_failed: "36500d" };

/** Everything that a handler or a step does goes through `act`, which says how it ends. */
export function defineSampleTasks(dueq: Dueq, act: (what: unknown, job: Context) => unknown) {
  const plain = dueq.task({ name: "plain", ...KEPT, retry_in: "1h" }, act);
  const steps = async (what: string, job: Context): Promise<unknown> => {
    const first = await job.step("first", () => act(`${what} step`, job));
    await job.progress({ done: 1 });
    await job.sleep("rest", "1h");
    return [first, await act(what, job)];
  };
  const limits = { key: () => "tenant", concurrency: 1, rate_limit: { max: 1, per: "1h" }, fair: true };
  const vault = dueq.queue("vault", { seal: "encrypt" });
  return {
    plain,
    steps: dueq.task({ name: "steps", ...KEPT }, steps),
    parent: dueq.task(
      { name: "parent", ...KEPT },
      (_: string, job) =>
        Promise.all([job.call("a", plain, "done child"), job.call("b", plain, "late child", { schedule_at: "1h" })]),
    ),
    limited: dueq.task({ name: "limited", ...KEPT, ...limits }, act),
    held: dueq.queue("paused").task({ name: "held", ...KEPT }, act),
    cron: dueq.task({ name: "cron", cron: { pattern: "0 8 1 1 *", timezone: "Europe/Oslo", input: "cron tick" } }, act),
    secret: vault.task({ name: "secret", ...KEPT }, act),
    secretSteps: vault.task({ name: "secret steps", ...KEPT }, steps),
    signed: vault.task({ name: "signed", seal: "sign", ...KEPT }, act),
  };
}
