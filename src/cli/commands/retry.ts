import type { Command } from "../command.ts";
import { changeCommand } from "../selection.ts";

export const retry: Command = changeCommand({
  about: "Start failed or cancelled jobs afresh, or scheduled ones now. A suspended job only replays, and waits on",
  verb: "retry",
  past: "retried",
  usual: ["failed"],
});
