// Node ignores .env, Deno wants a flag for it and Bun reads it by itself, each by other rules. These hold on all.
import { addToEnvironment, forgetAutomaticEnvFiles } from "./env-files.ts";
import { kindOf } from "./files.ts";
import { DueqError, prefixError } from "../base/errors.ts";
import { readText } from "./encoding.ts";

const FILE = ".env";
const NOTHING = /[ \t]*(?:#.*)?(?:\n|$)/y;
const NAME = /[ \t]*(?:export[ \t]+)?([A-Za-z_][\w.-]*)[ \t]*=/y;
const QUOTED = /[ \t]*(?:'([^']*)'|`([^`]*)`|"((?:[^"\\]|\\[^])*)")/y;
const BARE = /(?![ \t]*['"`])[^\n]*/y;
const ESCAPES: Record<string, string> = { n: "\n", r: "\r", '"': '"', "\\": "\\" };

export async function loadEnvFile(): Promise<void> {
  forgetAutomaticEnvFiles();
  if (kindOf(FILE) !== "file") return;
  try {
    let text = "";
    for await (const piece of readText(FILE)) text += piece;
    addToEnvironment(parseEnv(text));
  } catch (error) {
    throw prefixError(FILE, error);
  }
}

/** Nothing is expanded, so a "$" in a password stays. The last line for a name wins. */
export function parseEnv(source: string): Map<string, string> {
  const text = source.replace(/\r\n?/g, "\n");
  const values = new Map<string, string>();
  let at = 0;
  const take = (pattern: RegExp): RegExpExecArray | null => {
    pattern.lastIndex = at;
    const match = pattern.exec(text);
    at += match?.[0].length ?? 0;
    return match;
  };
  const fail = (rule: string): never => {
    throw new DueqError("invalid_input", `line ${text.slice(0, at).split("\n").length} ${rule}.`);
  };
  while (at < text.length) {
    if (take(NOTHING)) continue;
    const [, name] = take(NAME) ?? fail('must be NAME=value, or a comment that starts with "#"');
    const [quoted, single, backtick, double] = take(QUOTED) ?? [];
    const value = quoted
      ? single ?? backtick ?? double!.replace(/\\([nr"\\])/g, (_, letter) => ESCAPES[letter]!)
      : (take(BARE) ?? fail("opens a quote that is never closed"))[0].split(/[ \t]#/)[0]!.trim();
    if (!take(NOTHING)) fail("goes on after its closing quote");
    values.set(name!, value);
  }
  return values;
}
