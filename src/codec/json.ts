// Reads JSON that people and other programs have written.
import { DueqError } from "../base/errors.ts";

const NUMBER = /-?[\d.]+(?:[eE][+-]?\d+)?/g;
/** What people write that JSON lacks, as it looks once strings and numbers are taken out. */
const MISTAKES: [RegExp, string][] = [
  [/^```/, "remove the Markdown fence"],
  [/\/[/*]|^#/, "it cannot hold comments"],
  [/NaN|Infinity/, "it has no NaN or Infinity"],
  [/,\s*[}\]]/, "remove the comma before a closing bracket"],
  [/[a-z']/i, "text and keys go in double quotes"],
];

/** Refuses what JSON.parse would change without a word. The text is a payload, so no message repeats it. */
export function parseJson(text: string, what: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    const bare = withoutStrings(text).replace(NUMBER, "0").replace(/true|false|null/g, "0");
    const hint = MISTAKES.find(([pattern]) => pattern.test(bare))?.[1];
    throw new DueqError("invalid_input", `${what} is not valid JSON${hint ? `: ${hint}` : ""}.`);
  }
  if (keepsNumbers(text)) return value;
  throw new DueqError("invalid_input", `${what} holds a number too large to keep. Put it in quotes.`);
}

/** Whether parsing rounds no integer of this valid JSON, and makes no number infinite. */
function keepsNumbers(json: string): boolean {
  if (!/\d{16}|\d[eE]\+?\d{3}/.test(json)) return true;
  for (const [token] of withoutStrings(json).matchAll(NUMBER)) {
    if (!(/^-?\d+$/.test(token) ? Number.isSafeInteger(+token) : Number.isFinite(+token))) return false;
  }
  return true;
}

/** In two passes, because one pattern for a string backtracks on each of its escapes. */
function withoutStrings(json: string): string {
  return json.replace(/\\[^]/g, "").replace(/"[^"]*"?/g, '""');
}
