import { readFile } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import process from "node:process";
import type { Plugin } from "esbuild";
import { allowServerOnly } from "../compile/server-only.ts";
import { loadEsbuild } from "../esbuild.ts";
import { own } from "./own.ts";
import { bothDrivers, builtIns, noEmbeddedDatabase, oneDueq } from "./portable.ts";

export interface BundleRequest {
  files: string[];
  out: string;
  external: string[];
  minify: boolean;
}

/** The task files and dueq as one ES module. */
export async function buildBundle({ files, out, external, minify }: BundleRequest): Promise<Uint8Array> {
  const { build } = await loadEsbuild();
  const contents = `import ${JSON.stringify(own("src/cli/bundle/node-globals"))};
    import { finish } from ${JSON.stringify(own("src/cli/bundled"))};
    ${files.map((file, index) => `import * as tasks${index} from ${JSON.stringify(resolve(file))};`).join("")}
    export default await finish([${files.map((_, index) => `tasks${index}`)}]);`;
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: process.cwd() },
    write: false,
    bundle: true,
    format: "esm",
    platform: "node",
    // Low enough that decorators are compiled, which Node and workerd need.
    target: "es2022",
    external,
    minify,
    logLevel: "silent",
    plugins: [protectInputs(out), oneDueq, allowServerOnly, builtIns, bothDrivers, noEmbeddedDatabase, noSqlComments],
  });
  return outputFiles[0]!.contents;
}

/** Leaves out the comments between dueq's SQL functions, which the database does not keep either. */
const noSqlComments: Plugin = {
  name: "no-sql-comments",
  setup: (build) =>
    build.onLoad({ filter: /store.sql.[\w-]+\.[jt]s$/ }, async ({ path }) => {
      if (dirname(path) !== dirname(own("src/store/sql/mod"))) return undefined;
      // A line with a backtick or a placeholder may also be part of the JavaScript around it.
      return { contents: (await readFile(path, "utf8")).replace(/^-- [^`$\n]*\n/gm, ""), loader: "default" };
    }),
};

/** Refuses an output that is also an input, which would overwrite a source file or bundle the last bundle. */
function protectInputs(out: string): Plugin {
  const errors = [{ text: `${out} is one of the files to bundle. Choose another --out.` }];
  return {
    name: "protect-inputs",
    setup: (build) => build.onLoad({ filter: /./ }, ({ path }) => path === resolve(out) ? { errors } : undefined),
  };
}
