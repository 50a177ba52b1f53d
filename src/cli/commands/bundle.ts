import { buildBundle } from "../bundle/build.ts";
import { kindOf, replaceFile } from "../files.ts";
import { messageOf } from "../../base/errors.ts";
import { describeValue } from "../../base/text.ts";
import { type Command, command } from "../command.ts";
import { dashed, list, toggle, usageError, word } from "../flags.ts";
import { findTaskFiles } from "../task-files.ts";

export const bundle: Command = command({
  about: "Write the tasks and dueq as one file, for work, drain and serve, and as a serverless handler",
  flags: {
    out: word("FILE", "Default app.js"),
    external: list("A,B", "Packages to leave out, such as those with native code"),
    no_minify: toggle("Keep the code readable"),
  },
  async run({ options: { out = "app.js", external = [], no_minify }, common, answer }): Promise<void> {
    const unused = ["url", "schema", "no_tasks"].find((flag) => flag in common);
    if (unused) throw usageError(`${dashed(unused)} is not kept in a bundle. Give it to the bundle when you run it.`);
    if (kindOf(out) === "directory") {
      throw usageError(`--out must name a file, and ${describeValue(out)} is a directory.`);
    }
    const files = findTaskFiles(common.tasks);
    const contents = await buildBundle({ files, out, external, minify: !no_minify })
      .catch((error) => {
        throw usageError(`Cannot bundle the tasks. ${messageOf(error)}`);
      });
    replaceFile(out, contents);
    await answer({ out, bytes: contents.length, files }, `Wrote ${out}, ${Math.ceil(contents.length / 1000)} KB.`);
  },
});
