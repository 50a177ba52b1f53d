// Waiting for the outside world: a release goes out only once someone has approved it.
import { readFile } from "node:fs/promises";
import * as v from "valibot";
import { dueq } from "./queue.ts";

const Decision = v.object({ approved: v.boolean(), by: v.string() });

/** Approve one with: dueq send --unique-key release:CHANNEL approval '{"approved": true, "by": "me"}' */
export const release = dueq.task({
  name: "release",
  input: v.object({ channel: v.string() }),
  unique_key: ({ channel }) => `release:${channel}`,
}, async ({ channel }, { step, receive }) => {
  const version = await step("read version", async (): Promise<string> => {
    return JSON.parse(await readFile("package.json", "utf8")).version;
  });
  // While it waits, for up to a week, this job holds neither a slot nor a process.
  const decision = await receive("approval", { input: Decision, timeout: "7d" });
  if (!decision) return "Nobody answered in time.";
  const { approved, by } = decision.value;
  if (!approved) return `Turned down by ${by}.`;
  return await step("announce", () => `Version ${version} goes to ${channel}, approved by ${by}.`);
});
