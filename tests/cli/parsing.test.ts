import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import fc from "fast-check";
import { parseEnv } from "../../src/cli/env-file.ts";
import { list, number, parseFlags, toggle, word } from "../../src/cli/flags.ts";
import { printable, table } from "../../src/cli/text.ts";
import { VERSION } from "../../src/base/version.ts";
import { refusal } from "../support/harness.ts";

const FLAGS = { max_retries: number(""), queue: word("NAME", ""), queues: list("A,B", ""), print0: toggle("", "0") };

test("flags become options with underscores", () => {
  const words = "a --max-retries -3 --queue=x=y --queues a,b --queues c -0 -5 - -- --queue".split(" ");
  assert.deepEqual(parseFlags(words, FLAGS), {
    options: { max_retries: -3, queue: "x=y", queues: ["a", "b", "c"], print0: true },
    operands: ["a", "-5", "-", "--queue"],
  });
});

test("a misspelled flag, or a missing or empty value, is refused", () => {
  const refuses = (words: string[], message: RegExp) =>
    assert.throws(() => parseFlags(words, FLAGS), refusal("invalid_option", message));
  refuses(["--max-retires", "1"], /Did you mean "--max-retries"/);
  for (const words of [["--queue"], ["--queue", ""], ["--queue="], ["--queue", "--print0"]]) {
    refuses(words, /needs a value/);
  }
  refuses(["--print0=false"], /takes no value/);
});

test(".env: comments, quotes and CRLF are read, and nothing is expanded", () => {
  const lines = [
    "# a comment",
    "",
    "export A = one two  # why",
    "B=postgres://u:pa$word#1@h/db?x=y",
    "C='$A \\n' # kept",
    'D="line\\nbreak \\"q\\"',
    'more"',
    "E=",
    "F= # nothing",
  ];
  assert.deepEqual(Object.fromEntries(parseEnv(lines.join("\r\n"))), {
    A: "one two",
    B: "postgres://u:pa$word#1@h/db?x=y",
    C: "$A \\n",
    D: 'line\nbreak "q"\nmore',
    E: "",
    F: "",
  });
});

test(".env: a bad line is named by its number alone", () => {
  for (const line of ["hunter2", 'B="hunter2', "B='a' hunter2"]) {
    assert.throws(() => parseEnv(`A=1\n${line}\nC=3`), refusal("invalid_input", /^line 2 (?!.*hunter2)/));
  }
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom(..."A= \n\r#'\"\\$\u2028") }), (text) => {
      try {
        parseEnv(text);
      } catch (error) {
        assert.equal((error as Error).name, "DueqError");
      }
    }),
    { seed: 8, numRuns: 1000 },
  );
});

test("tables align numbers and wide characters, and let no control character through", () => {
  assert.equal(
    table([{ name: "日本", n: 1234 }, { name: "\x1b[2J", n: 5 }], ""),
    ["NAME           N", "日本       1,234", "\\u001b[2J      5"].join("\n"),
  );
  const text = "\x9b\x7f\u202e\n";
  assert.match(printable(JSON.stringify(text)), /^[ -~]+$/);
  assert.equal(JSON.parse(printable(JSON.stringify(text))), text);
});

test("the command, the package and the JSR manifest have one version", () => {
  for (const file of ["package.json", "deno.json"]) {
    assert.equal(JSON.parse(readFileSync(file, "utf8")).version, VERSION);
  }
});
