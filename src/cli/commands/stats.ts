import { STATES } from "../../store/rows.ts";
import type { QueueStats } from "../../store/queries/stats.ts";
import { type Command, command } from "../command.ts";
import { type Cell, table } from "../text.ts";

export const stats: Command = command({
  about: "Count the jobs of each queue",
  flags: {},
  async run({ open, answer }): Promise<void> {
    const queues = await (await open()).dueq.stats();
    const rows = queues.map((counts) => ({
      queue: counts.paused ? `${counts.queue} (paused)` : counts.queue,
      ...Object.fromEntries([...STATES, "late" as const].map((name) => [name, figure(counts, name)])),
      "ready since": figure(counts, "oldest_ready_at"),
    }));
    await answer(queues, table(rows, 'There are no jobs. "dueq enqueue TASK" adds one.'));
  },
});

function figure(counts: QueueStats, name: QueueStats["estimated"][number]): Cell {
  const value = counts[name];
  return value !== null && counts.estimated.includes(name) ? { roughly: value } : value;
}
