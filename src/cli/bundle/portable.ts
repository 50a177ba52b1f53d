// What lets one file run on Bun, Deno, Node and workerd.
import { isBuiltin } from "node:module";
import { dirname, join } from "node:path";
import type { Plugin } from "esbuild";
import { own } from "./own.ts";

/** The tasks and the command line share one copy of dueq. */
export const oneDueq: Plugin = {
  name: "one-dueq",
  setup: (build) => build.onResolve({ filter: /^(@dueq\/)?dueq$/ }, () => ({ path: own("mod") })),
};

/** Deno and workerd want the "node:" prefix, and an ES module has no `require` for a CommonJS package to call. */
export const builtIns: Plugin = {
  name: "built-ins",
  setup(build): void {
    build.onResolve({ filter: /^[a-z]/ }, ({ path, kind }) => {
      if (/^(cloudflare|bun):|^bun$/.test(path) && path !== "cloudflare:sockets") return { path, external: true };
      if (!path.startsWith("node:") && (!isBuiltin(path) || ["ws", "undici"].includes(path))) return undefined;
      const prefixed = path.replace(/^(node:)?/, "node:");
      return kind === "require-call" ? { path: prefixed, namespace: "required" } : { path: prefixed, external: true };
    });
    build.onLoad({ filter: /./, namespace: "required" }, ({ path }) => ({
      contents: `import builtIn from ${JSON.stringify(path)}; module.exports = builtIn;`,
    }));
  },
};

/** postgres.js leaves the choice of its Workers build to the bundler. This bundle has to choose when it runs. */
export const bothDrivers: Plugin = {
  name: "both-drivers",
  setup(build): void {
    const header = `import { importUnbundled, runtime } from ${JSON.stringify(own("src/platform/runtime"))};`;
    const resolveDir = dirname(own("src/db/driver"));
    build.onResolve({ filter: /^(postgres|cloudflare:sockets)$/ }, ({ path, namespace, resolveDir: from }) => {
      const ours = path !== "postgres" || (from === resolveDir && namespace === "file");
      return ours ? { path, namespace: "either" } : undefined;
    });
    build.onLoad({ filter: /^postgres$/, namespace: "either" }, async () => {
      const { path } = await build.resolve("postgres", { kind: "import-statement", resolveDir, namespace: "either" });
      const contents = `${header}
        import sockets from ${JSON.stringify(path)};
        import workers from ${JSON.stringify(join(dirname(path), "cf.js"))};
        export default runtime === "workerd" ? workers : sockets;`;
      return { contents, resolveDir };
    });
    build.onLoad({ filter: /^cloudflare:/, namespace: "either" }, () => ({
      contents: `${header}
        export const { connect } = runtime === "workerd" ? await importUnbundled("cloudflare:sockets") : {};`,
      resolveDir,
    }));
  },
};

/** PGlite loads its WebAssembly and data from files beside its own, so it cannot be part of a single file. */
export const noEmbeddedDatabase: Plugin = {
  name: "no-embedded-database",
  setup(build): void {
    const contents = `import { DueqError } from ${JSON.stringify(own("src/base/errors"))};
      export function openEmbedded() {
        throw new DueqError("no_database", "A bundle has no embedded database. Set DATABASE_URL to a PostgreSQL server.");
      }`;
    build.onLoad({ filter: /embedded/ }, ({ path }) => path === own("src/db/embedded") ? { contents } : undefined);
  },
};
