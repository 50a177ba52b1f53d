import assert from "node:assert/strict";
import { until } from "./harness.ts";
import type { client } from "./http.ts";

/**
 * Checks both ends of the task "decide" of tests/system/deploy, a race of a receive and a sleep, through a deployed
 * handler whose routes are under `base`.
 */
export async function assertRaceOfReceiveAndSleep(http: ReturnType<typeof client>, base = "") {
  const [answered, ignored] = await http.ok(`${base}/tasks/decide`, { body: [{ input: "7d" }, { input: "300ms" }] });
  const read = ({ id }: { id: string }) => http.ok(`${base}/jobs/${id}`);
  await until(async () => {
    await http.ok(`${base}/run`);
    return (await read(ignored)).finished_at;
  });
  assert.equal((await read(ignored)).result, "too late");
  const waiting = await read(answered);
  assert.deepEqual([waiting.suspended, waiting.timeline.map(({ state }) => state)], [true, ["waiting", "waiting"]]);
  assert.deepEqual(await http.ok(`${base}/jobs/${answered.id}/send/approval`, { body: '"yes"' }), { sent: true });
  assert.equal((await http.ok(`${base}/run`)).completed, 1);
  const { result, attempt, timeline } = await read(answered);
  assert.deepEqual([result, attempt], ["yes", 1]);
  assert.deepEqual(timeline.map(({ state }) => state), ["completed", "abandoned", "completed"]);
}
