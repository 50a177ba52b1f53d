import { reseal as resealJobs, type ResealReport } from "../../sealing/reseal.ts";
import { onStopSignal, withProgress } from "../terminal.ts";
import { type Command, command, EXIT } from "../command.ts";
import { word } from "../flags.ts";
import { counted, printable } from "../text.ts";

export const reseal: Command = command({
  about: "Move sealed jobs to the newest key",
  flags: { wait: word("DURATION", "How long to wait for jobs that run under an older key. Default 30s") },
  async run({ options: { wait }, open, answer }): Promise<number> {
    const { engine } = await open();
    const stop = new AbortController();
    onStopSignal(() => stop.abort());
    let moved = 0;
    const report = await withProgress(
      () => `${counted(moved, "job")} moved`,
      () => resealJobs(engine, { wait, signal: stop.signal, on_progress: (report) => moved = report.moved }),
    );
    await answer(report, printable(`${counted(report.moved, "job")} moved to the newest key. ${verdict(report)}`));
    return report.done ? EXIT.ok : EXIT.failed;
  },
});

function verdict({ done, running, unreadable, missing_keys }: ResealReport): string {
  if (done) return "Nothing is left under an older one.";
  const missing = missing_keys.length > 0 ? ` The keys with these ids are missing: ${missing_keys.join(", ")}.` : "";
  return `Left: ${running} running, ${unreadable} unreadable.${missing} Keep the older keys, and run this again.`;
}
