import { dirname, extname, join } from "node:path";
import { fileURLToPath } from "node:url";

/** The path of a module of this package: its source or its build, whichever is running. */
export function own(module: string): string {
  const here = fileURLToPath(import.meta.url);
  return join(dirname(here), "..", "..", "..", module + extname(here));
}
