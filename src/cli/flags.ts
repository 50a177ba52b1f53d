// Words on a command line to options. `--max-retries 3` becomes `{ max_retries: 3 }`; the library checks the values.
import { DueqError } from "../base/errors.ts";
import { describeValue, suggest } from "../base/text.ts";

export interface Flag<T = unknown> {
  readonly about: string;
  /** What the help calls its value. A switch has none. */
  readonly value?: string;
  readonly short?: string;
  read(word: string, earlier: unknown): T;
}

export type Flags = Record<string, Flag>;
export type Values<F extends Flags> = { [Name in keyof F]?: ReturnType<F[Name]["read"]> };

export function usageError(message: string): DueqError {
  return new DueqError("invalid_option", message);
}

export function dashed(name: string): string {
  return `--${name.replaceAll("_", "-")}`;
}

export function toggle(about: string, short?: string): Flag<boolean> {
  return { about, short, read: () => true };
}

export function word<T extends string = string>(value: string, about: string): Flag<T> {
  return { about, value, read: (given) => given as T };
}

/** Anything but digits is passed on as text, so that the option's own rule refuses it and says what it takes. */
export function number(about: string): Flag<number> {
  return { about, value: "N", read: (given) => (/^[+-]?\d+$/.test(given) ? Number(given) : given) as number };
}

/** Comma-separated, or repeated. */
export function list(value: string, about: string): Flag<string[]> {
  return { about, value, read: (given, earlier = []) => [...earlier as string[], ...given.split(",")] };
}

export function parseFlags<F extends Flags>(words: string[], flags: F): { options: Values<F>; operands: string[] } {
  const options: Record<string, unknown> = {};
  const operands: string[] = [];
  const rest = [...words];
  while (rest.length > 0) {
    const next = rest.shift()!;
    const [, spelled, attached] = /^(--?[^=]+)(?:=(.*))?$/s.exec(next) ?? [];
    const name = spelled && Object.keys(flags).find((name) => isSpelling(spelled, name, flags[name]!));
    if (next === "--") operands.push(...rest.splice(0));
    else if (name) options[name] = flags[name]!.read(valueOf(spelled, flags[name]!, attached, rest), options[name]);
    else if (!spelled || /^-\d/.test(spelled)) operands.push(next);
    else {
      const hint = suggest(spelled, Object.keys(flags).map(dashed)) || " See --help.";
      throw usageError(`${describeValue(spelled)} is not a flag of this command.${hint}`);
    }
  }
  return { options: options as Values<F>, operands };
}

function isSpelling(spelled: string, name: string, { short }: Flag): boolean {
  return spelled.replaceAll("_", "-") === dashed(name) || (short !== undefined && spelled === `-${short}`);
}

function valueOf(spelled: string, flag: Flag, attached: string | undefined, rest: string[]): string {
  if (!flag.value) {
    if (attached === undefined) return "";
    throw usageError(`${spelled} takes no value.`);
  }
  const value = attached ?? (rest[0]?.startsWith("--") ? undefined : rest.shift());
  // An unset shell variable must not widen a filter or choose another database.
  if (!value) throw usageError(`${spelled} needs a value: ${spelled} ${flag.value}.`);
  return value;
}
