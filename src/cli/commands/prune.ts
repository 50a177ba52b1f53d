import { duration } from "../../base/time.ts";
import { type Command, command } from "../command.ts";
import { confirm, YES_FLAG } from "../confirm.ts";
import { word } from "../flags.ts";
import { counted } from "../text.ts";

export const prune: Command = command({
  about: "Delete finished jobs",
  flags: {
    queue: word("NAME", "Only jobs of this queue"),
    older_than: word("DURATION", "Those that finished this long ago. Default: those past their keep"),
    yes: YES_FLAG,
  },
  async run({ options: { yes, ...options }, open, answer }): Promise<void> {
    const { dueq } = await open();
    const { queue, older_than } = options;
    // What is past its keep goes by itself anyway, so that needs no question.
    if (older_than && !yes) {
      duration(older_than, "older_than");
      const where = queue ? `the queue ${queue}` : "every queue";
      await confirm(`delete the jobs of ${where} that completed, failed or were cancelled over ${older_than} ago`);
    }
    const pruned = await dueq.prune(options);
    await answer({ pruned }, `${counted(pruned, "job")} deleted.`);
  },
});
