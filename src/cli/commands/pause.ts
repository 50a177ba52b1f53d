import { describeValue, suggest } from "../../base/text.ts";
import { type Command, command } from "../command.ts";
import { confirm, YES_FLAG } from "../confirm.ts";
import { printable } from "../text.ts";

export const pause: Command = switchCommand("pause", "Let no job of a queue start; those that run go on");
export const resume: Command = switchCommand("resume", "Let the jobs of a paused queue start again");

function switchCommand(verb: "pause" | "resume", about: string): Command {
  return command({
    about,
    operands: "QUEUE",
    flags: { yes: YES_FLAG },
    async run({ options: { yes }, operands, open, answer }): Promise<void> {
      const { dueq, engine } = await open();
      const queue = dueq.queue(operands[0]!);
      const known = [...await dueq.stats(), ...engine.registry.all()].map(({ queue }) => queue);
      // A queue may be paused before its first job, but a typo should not pass for success.
      if (!known.includes(queue.name) && !yes) {
        engine.logger.warn(`The queue ${describeValue(queue.name)} has no jobs.${suggest(queue.name, known)}`);
        await confirm(`${verb} it all the same`);
      }
      await queue[verb]();
      await answer(
        { queue: queue.name, paused: verb === "pause" },
        printable(`Queue ${describeValue(queue.name)} is ${verb}d.`),
      );
    },
  });
}
