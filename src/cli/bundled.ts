// The start of a bundle. The task files come right after this module, and wait for it to end: by then .env has been
// read and their Dueq is watched for.
import { isRunAsCommand } from "./files.ts";
import { DEPLOYED } from "./commands/deployed.ts";
import { usageError } from "./flags.ts";
import { main } from "./main.ts";
import { type Loader, openProject } from "./project.ts";

let deliver: (modules: object[]) => void;
let launched: Promise<object>;

await new Promise<void>((proceed, fail) => {
  launched = launch(({ tasks }) => {
    if (tasks) throw usageError("A bundle holds its tasks: leave out --tasks.");
    proceed();
    return new Promise((resolve) => deliver = resolve);
  });
  launched.catch(fail);
});

/** Takes the exports of the task files, and gives the bundle's default export. A command ends the process instead. */
export function finish(modules: object[]): Promise<object> {
  deliver(modules);
  return launched;
}

async function launch(load: Loader): Promise<object> {
  if (isRunAsCommand(import.meta)) await main(DEPLOYED, load);
  const { dueq, exported } = await openProject(load, {}, "tasks");
  return exported ?? dueq.handler();
}
