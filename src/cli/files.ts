import { createReadStream, mkdirSync, readdirSync, realpathSync, renameSync, statSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import process from "node:process";
import { fileURLToPath, pathToFileURL } from "node:url";
import { importUnbundled, runtime } from "../platform/runtime.ts";

/** Undefined when nothing is there, or nothing that this process may look at. */
export function kindOf(path: string): "file" | "directory" | undefined {
  try {
    return statSync(path).isDirectory() ? "directory" : "file";
  } catch {
    return undefined;
  }
}

/** The files below a directory, sorted. */
export function walk(directory: string, skip: (name: string) => boolean): string[] {
  const entries = readdirSync(directory, { withFileTypes: true }).filter(({ name }) => !skip(name));
  return entries.sort((a, b) => a.name < b.name ? -1 : 1).flatMap((entry) => {
    const path = join(directory, entry.name);
    return entry.isDirectory() ? walk(path, skip) : [path];
  });
}

export function importFile(path: string): Promise<object> {
  return importUnbundled(pathToFileURL(resolve(path)).href);
}

/** "-" is standard input. */
export function readBytes(path: string): AsyncIterable<Uint8Array> {
  return path === "-" ? process.stdin : createReadStream(path);
}

/** Whoever reads the file meanwhile sees the old one or the new one, whole. */
export function replaceFile(path: string, contents: Uint8Array): void {
  const draft = `${path}.${process.pid}.tmp`;
  mkdirSync(dirname(resolve(path)), { recursive: true });
  writeFileSync(draft, contents);
  renameSync(draft, path);
}

/** Whether a module was started as a command. Bun and Deno serve a main module that is given no arguments. */
export function isRunAsCommand(meta: { url?: string; main?: boolean }): boolean {
  if (runtime === "workerd") return false;
  if (runtime !== "node") return Boolean(meta.main) && process.argv.length > 2;
  const [, script = ""] = process.argv;
  return kindOf(script) === "file" && realpathSync(script) === fileURLToPath(meta.url!);
}
