// Reads the built declaration files. tsc starts each statement in the first column, and each member in the fifth.
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";

export interface Declaration {
  file: string;
  name: string;
  /** With its doc comments. */
  text: string;
  /** How the package exports it; undefined when it is only mentioned by something that is exported. */
  exported: "value" | "type" | undefined;
}

const COMMENT = /^ *\/\*\*[^]*?\*\/\n/gm;
const STATEMENT = /^(?:\/\*\*(?:(?!\*\/)[^])*\*\/\n)?\w.*(?:\n[ }\])>].*)*/gm;
const DECLARED = /^(?:export )?(?:declare )?(?:abstract )?(?:class|interface|type|function|const) (\w+)/;
const PASSED_ON = /^(?:import|export) (?:type )?\{([^}]*)\} from "(\.[^"]+)"/;
const MEMBER = /^ {4}(?:(?:readonly|static|abstract|get|set) )*(\w+|\[[^\]]+\]|[(<])/;
const HIDDEN_CONSTRUCTOR = /^ {4}constructor\(.*\n/m;

const bare = (text: string) => text.replace(COMMENT, "");
const statementsOf = (file: string) => readFileSync(file, "utf8").match(STATEMENT) ?? [];

/** What dueq and dueq/testing export, and every type that those mention. */
export function publicDeclarations(): Declaration[] {
  const found = new Map<string, Declaration>();
  const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
  for (const { types } of Object.values<{ types?: string }>(exports).filter((entry) => entry.types)) {
    for (const statement of statementsOf(types).map(bare).filter((each) => each.startsWith("export "))) {
      const names = /^export (?:type )?\{([^}]*)\}/.exec(statement)?.[1] ?? DECLARED.exec(statement)[1];
      const exported = /^export (type|interface) /.test(statement) ? "type" : "value";
      for (const name of names.match(/\w+/g) ?? []) collect(types, name, exported, found);
    }
  }
  return [...found.values()];
}

function collect(file: string, name: string, exported: Declaration["exported"], found: Map<string, Declaration>) {
  const statements = statementsOf(file);
  const resolve = (specifier: string) => join(dirname(file), specifier.replace(/\.[jt]s$/, ".d.ts"));
  const own = statements.filter((statement) => DECLARED.exec(bare(statement))?.[1] === name);
  if (own.length === 0) {
    for (const [, names, specifier] of statements.map((statement) => PASSED_ON.exec(bare(statement)) ?? [])) {
      if (names?.split(/\W+/).includes(name)) collect(resolve(specifier), name, exported, found);
    }
    return;
  }
  const key = `${join(file)} ${name}`;
  if (found.has(key) && !exported) return;
  // A class that is not exported as a value cannot be constructed.
  const text = exported === "value" ? own.join("\n") : own.join("\n").replace(HIDDEN_CONSTRUCTOR, "");
  found.set(key, { file: join(file), name, text, exported });
  for (const [, specifier, word] of bare(text).matchAll(/(?:import\("(\.[^"]+)"\)\.)?\b([A-Z]\w*)/g)) {
    collect(specifier ? resolve(specifier) : file, word, undefined, found);
  }
}

/** The declaration itself if it is exported, and its members, where they have no doc comment. */
export function undocumentedParts({ name, text, exported }: Declaration): string[] {
  const parts = exported && !text.startsWith("/**") ? [name] : [];
  // The members that a function's signature spells out are its options, which its own comment describes.
  if (/^(export )?(declare )?function /.test(bare(text))) return parts;
  const lines = text.split("\n");
  for (const [index, line] of lines.entries()) {
    const member = MEMBER.exec(line)?.[1];
    if (!member || ["private", "protected"].includes(member) || lines[index - 1].endsWith("*/")) continue;
    // In a union, `sql?: never` only says that another variant has the member.
    if (/\?: (never|undefined);$/.test(line)) continue;
    parts.push(/^[(<]/.test(member) ? `${name}(…)` : `${name}.${member}`);
  }
  return parts;
}
