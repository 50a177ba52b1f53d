import { examine } from "../doctor.ts";
import { duration } from "../../base/time.ts";
import { type Command, command, EXIT } from "../command.ts";
import { word } from "../flags.ts";
import { columns } from "../text.ts";

export const doctor: Command = command({
  about: "Check the database and the queue, and say how to mend what is wrong",
  flags: { older_than: word("DURATION", "When an open transaction or a waiting job counts as old. Default 5m") },
  async run({ options: { older_than = "5m" }, open, answer }): Promise<number> {
    const age = duration(older_than, "older_than");
    const findings = await examine((await open("settings")).engine, age);
    const rows = findings.flatMap(({ status, check, message, remedy }) => [
      [status === "problem" ? "PROBLEM" : status, check, message],
      ...remedy ? [["", "", `-> ${remedy}`]] : [],
    ]);
    await answer(findings, columns(rows));
    const problem = findings.find(({ status }) => status === "problem");
    return !problem ? EXIT.ok : problem.check === "connection" ? EXIT.database : EXIT.failed;
  },
});
