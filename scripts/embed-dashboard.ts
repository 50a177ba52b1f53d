// Copies the dashboard's browser script into a module, as text. No way to import a file as text works on every runtime
// and in every bundler, and a function's own source may call helpers that a bundler added.
import { readFileSync, writeFileSync } from "node:fs";

const script = readFileSync("src/http/dashboard/browser.js", "utf8").replaceAll("\r\n", "\n");
writeFileSync(
  "src/http/dashboard/script.ts",
  `// Generated from browser.js by scripts/embed-dashboard.ts. Do not edit.
// deno-fmt-ignore-file
export const SCRIPT: string = ${JSON.stringify(script)};
`,
);
