// What keeps a bundle small, beyond minifying it.
import { readFileSync } from "node:fs";
import { dirname, sep } from "node:path";
import { brotliCompressSync } from "node:zlib";
import type { Plugin } from "esbuild";
import { own } from "./own.ts";

/** Modules of this package that export only text, by their path without an extension, with those exports. */
export type Texts = Record<string, Record<string, string>>;

/** A minifier cannot shorten text, so large texts are stored compressed. */
export function packed(texts: Texts): Plugin {
  const unpacking = ([name, text]: [string, string]): string =>
    `export const ${name} = unpack(Buffer.from("${
      brotliCompressSync(text).toString("base64")
    }", "base64")).toString();`;
  const header = 'import { Buffer } from "node:buffer"; import { brotliDecompressSync as unpack } from "node:zlib";';
  return {
    name: "packed-texts",
    setup(build): void {
      build.onLoad({ filter: /./ }, ({ path }) => {
        const exports = Object.entries(texts).find(([module]) => own(module) === path)?.[1];
        return exports && { contents: header + Object.entries(exports).map(unpacking).join("") };
      });
    },
  };
}

/** In one file a late import saves no loading, and esbuild would wrap each module that it reaches in a function. */
export const eager: Plugin = {
  name: "eager-imports",
  setup(build): void {
    const sources = dirname(own("src/client")) + sep;
    build.onLoad({ filter: /\.[jt]s$/ }, ({ path }) => {
      if (!path.startsWith(sources)) return undefined;
      const hoisted: string[] = [];
      const rest = readFileSync(path, "utf8").replace(/(?<=await )import\(("\.[^"]+")\)/g, (_, specifier) => {
        const name = `late$${hoisted.length}`;
        hoisted.push(`import * as ${name} from ${specifier};`);
        return name;
      });
      return hoisted.length > 0 ? { contents: hoisted.join("") + rest, loader: "ts" } : undefined;
    });
  },
};

/** PGlite's WebAssembly is many times the size of a bundle. */
export const noEmbedded: Plugin = {
  name: "no-embedded-database",
  setup(build): void {
    const contents = `import { DueqError } from ${JSON.stringify(own("src/base/errors"))};
      export function openEmbedded() {
        throw new DueqError("no_database", "A bundle has no embedded database. Set DATABASE_URL to a PostgreSQL server.");
      }`;
    build.onLoad({ filter: /embedded/ }, ({ path }) => path === own("src/db/embedded") ? { contents } : undefined);
  },
};

/** dueq uses neither logical replication nor large objects, which postgres.js imports in any case. */
export const leanDriver: Plugin = {
  name: "lean-driver",
  setup(build): void {
    const filter = /[\\/]postgres[\\/]src[\\/](subscribe|large)\.js$/;
    build.onLoad({ filter }, () => ({ contents: "export default () => () => {};" }));
  },
};
