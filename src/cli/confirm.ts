import { ask, isInteractive } from "./terminal.ts";
import { DueqError } from "../base/errors.ts";
import { toggle, usageError } from "./flags.ts";
import { printable } from "./text.ts";

export const YES_FLAG = toggle("Do not ask first", "y");

/** Throws unless a person agrees. `action` reads as in "retry 12 failed jobs". */
export async function confirm(action: string): Promise<void> {
  if (!isInteractive()) throw usageError(`This would ${action}. There is no terminal to ask on, so add --yes.`);
  if (/^y(es)?$/i.test(await ask(printable(`This will ${action}. Go on? [y/N] `)))) return;
  throw new DueqError("interrupted", "Nothing was changed.");
}
