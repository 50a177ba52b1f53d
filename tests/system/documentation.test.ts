import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { pages as generatedPages } from "../../scripts/bench/report/save.ts";
import { REFERENCE_FILE } from "../../scripts/snapshots/reference.ts";
import { typeErrors } from "../support/application.ts";

const FENCED = /^( *)```(\w*).*\n([^]*?)^\1```/gm;
const pages = [...readdirSync("."), ...readdirSync("docs").map((file) => `docs/${file}`)]
  .filter((file) => file.endsWith(".md"));

const LINT_DIRECTIVE = /^\/\/ deno-lint-ignore-file .*\n/;
const RECIPES = "docs/frameworks.md";

const read = (page: string) => readFileSync(page, "utf8");
const prose = (page: string) => read(page).replace(FENCED, "");

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(page: string) {
  return [...prose(page).matchAll(/^#+ (.*)/gm)]
    .map(([, heading]) => heading.toLowerCase().replace(/[^\p{L}\p{N}_ -]/gu, "").replaceAll(" ", "-"));
}

test("every TypeScript example compiles by itself", async () => {
  // The reference shows bare signatures, and doc-comments.test.ts compiles its examples.
  // The recipes need their frameworks, and run in tests/stacks.
  const examples = pages.filter((page) => page !== REFERENCE_FILE && page !== RECIPES).flatMap((page) =>
    [...read(page).matchAll(FENCED)].filter((block) => ["ts", "typescript"].includes(block[2])).map((block, index) => {
      // Blank lines in front make an error's line that of the page.
      const above = block.input.slice(0, block.index).replace(/[^\n]/g, "");
      // A block that names its file in its first line can be imported by the page's other such blocks.
      const file = /^\/\/ (\S+\.ts)\n/.exec(block[3])?.[1];
      return [file ? `${page}/${file}` : `${page}.${index + 1}.ts`, `${above}\n${block[3]}export {};`];
    })
  );
  assert.ok(examples.length > 0);
  const options = { types: ["bun-types"], skipLibCheck: true, allowImportingTsExtensions: true };
  assert.equal(await typeErrors(Object.fromEntries(examples), options), "");
});

test("every file of a framework recipe is the one that tests/stacks runs", () => {
  const blocks = [...read(RECIPES).matchAll(FENCED)];
  assert.ok(blocks.length > 0);
  for (const [block, , language, code] of blocks) {
    const file = /^```\w+ from=(\S+)/.exec(block)?.[1];
    if (file) assert.equal(code, read(`tests/stacks/${file}`).replace(LINT_DIRECTIVE, ""), file);
    else assert.equal(language, "sh", `This block names no file:\n${block}`);
  }
  // The page shows these once, and refers to them from other recipes.
  for (
    const [shown, same] of [
      ["next/tasks/mail.ts", "sveltekit/src/lib/server/mail.ts"],
      ["express/tasks.js", "fastify/tasks.js"],
      ["express/tasks.js", "hono/tasks.js"],
      ["jest/tasks.ts", "vitest/tasks.ts"],
    ]
  ) assert.equal(read(`tests/stacks/${same}`), read(`tests/stacks/${shown}`), same);
});

test("every relative link leads to a file, and to a heading in it", () => {
  const broken = pages.flatMap((page) =>
    [...prose(page).replace(/`[^`\n]*`/g, "").matchAll(/(?:\]\(|^\[.+\]: |\b(?:src|href)=")([^)\s"]+)/gm)]
      .map(([, link]) => link)
      .filter((link) => {
        if (/^[a-z]+:/.test(link)) return false;
        const [path, anchor] = link.split("#");
        const target = path ? join(dirname(page), path) : page;
        return !existsSync(target) || (anchor && target.endsWith(".md") && !anchorsOf(target).includes(anchor));
      })
      .map((link) => `${page}: ${link}`)
  );
  assert.deepEqual(broken, []);
});

test("the README's index lists every page", () => {
  const index = read("README.md").split("\n## Manual\n")[1];
  assert.deepEqual(pages.filter((page) => page !== "README.md" && !index.includes(`](${page})`)), []);
});

test("the figures on the pages and in the chart are those of the saved results", () => {
  for (const [file, text] of Object.entries(generatedPages())) {
    assert.equal(read(file), text, `${file} is stale: run "npm run bench -- --pages".`);
  }
});
