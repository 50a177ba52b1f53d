// The dueq command, which on exit writes its peak resident memory in megabytes as the last line of standard error.
import { writeSync } from "node:fs";
import process from "node:process";

process.on("exit", () => writeSync(2, `\n${process.resourceUsage().maxRSS * 1024 / 1e6}\n`));
await import(new URL("../../../../src/cli/dueq.js", import.meta.url).href);
