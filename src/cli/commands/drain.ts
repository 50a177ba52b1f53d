import { type Command, command, EXIT } from "../command.ts";
import { toggle } from "../flags.ts";
import { containStrayErrors, DRAIN_FLAGS, graceOf, stopOnSignal, withJobCounts } from "../running.ts";

export const drain: Command = command({
  about: "Run the jobs that are due, then exit",
  flags: { ...DRAIN_FLAGS, strict: toggle("Exit with 1 if a job failed for good") },
  async run({ options: { grace, strict, ...options }, open, answer }): Promise<number> {
    const project = await open("tasks");
    containStrayErrors(project);
    stopOnSignal(project, graceOf(grace));
    const report = await withJobCounts(project, () => project.dueq.drain(options));
    const { completed, retried, failed, released, more, next_at } = report;
    const remaining = more ? " More jobs are due." : next_at ? ` The next is due at ${next_at.toISOString()}.` : "";
    await answer(
      report,
      `${completed} completed, ${retried} retried, ${failed} failed, ${released} released.${remaining}`,
    );
    return strict && failed > 0 ? EXIT.failed : EXIT.ok;
  },
});
