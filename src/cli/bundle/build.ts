import { resolve } from "node:path";
import process from "node:process";
import type { Metafile, Plugin } from "esbuild";
import { own } from "./own.ts";
import { bothDrivers, builtIns, oneDueq } from "./portable.ts";
import { eager, leanDriver, noEmbedded, packed, type Texts } from "./small.ts";

export interface BundleRequest {
  files: string[];
  out: string;
  external: string[];
  minify: boolean;
  texts: Texts;
}

/** The task files and dueq as one ES module. */
export async function buildBundle({ files, out, external, minify, texts }: BundleRequest): Promise<Uint8Array> {
  const { build } = await import("esbuild");
  const contents = `import { finish } from ${JSON.stringify(own("src/cli/bundled"))};
    ${files.map((file, index) => `import * as tasks${index} from ${JSON.stringify(resolve(file))};`).join("")}
    export default await finish([${files.map((_, index) => `tasks${index}`)}]);`;
  const buildWith = (...more: Plugin[]): Promise<{ outputFiles: { contents: Uint8Array }[]; metafile: Metafile }> =>
    build({
      stdin: { contents, resolveDir: process.cwd() },
      write: false,
      metafile: true,
      bundle: true,
      format: "esm",
      platform: "node",
      // Low enough that decorators are compiled, which Node and workerd need.
      target: "es2022",
      external,
      minify,
      logLevel: "silent",
      plugins: [spare(out), oneDueq, builtIns, bothDrivers, noEmbedded, packed(texts), eager, ...more],
    });
  const lean = await buildWith(leanDriver);
  return (sharesDriver(lean.metafile) ? await buildWith() : lean).outputFiles[0]!.contents;
}

/** Whether the tasks import postgres.js themselves, and so may use any part of it. */
function sharesDriver({ inputs }: Metafile): boolean {
  return Object.values(inputs).flatMap(({ imports }) => imports)
    .some(({ original, path }) => original === "postgres" && path.endsWith(".js"));
}

/** Refuses an output that is also an input, which would overwrite a source file or bundle the last bundle. */
function spare(out: string): Plugin {
  const errors = [{ text: `${out} is one of the files to bundle. Choose another --out.` }];
  return {
    name: "spare-inputs",
    setup: (build) => build.onLoad({ filter: /./ }, ({ path }) => path === resolve(out) ? { errors } : undefined),
  };
}
