import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";

/** From the top. "src" stands for the files directly in it, which wire the parts together. */
const LAYERS = "cli testing src http runtime tasks messages events schedules jobs sealing store db codec base platform"
  .split(" ");

/** The relative imports of each file below a directory, those of types and the dynamic ones included. */
function importsBelow(directory: string): [string, string[]][] {
  return readdirSync(directory, { withFileTypes: true }).flatMap((entry) => {
    const path = join(directory, entry.name);
    if (entry.isDirectory()) return entry.name === "node_modules" ? [] : importsBelow(path);
    if (!/\.[jt]s$/.test(path)) return [];
    const found = readFileSync(path, "utf8").matchAll(/\b(?:from |import ?\(?)"(\.\.?\/[^"]+)"/g);
    return [[path, [...found].map(([, specifier]) => join(dirname(path), specifier))]];
  });
}

const imports = new Map(importsBelow("src"));

const layerOf = (path: string) => LAYERS.indexOf(path.split("/").length > 2 ? path.split("/")[1] : "src");

test("every folder of src has its place in the layout", () => {
  assert.deepEqual([...imports.keys()].filter((path) => layerOf(path) < 0), []);
});

test("imports point down the layout", () => {
  const upward = [...imports].flatMap(([path, targets]) =>
    targets.filter((target) => imports.has(target) && layerOf(target) < layerOf(path))
      .map((target) => `${path} > ${target}`)
  );
  assert.deepEqual(upward, []);
});

test("imports form no circle, in src or in scripts", () => {
  const imports = new Map(["src", "scripts"].flatMap(importsBelow));
  const circles: string[] = [];
  const visited = new Set<string>();
  const visit = (path: string, trail: string[]) => {
    if (trail.includes(path)) circles.push([...trail.slice(trail.indexOf(path)), path].join(" > "));
    if (visited.has(path)) return;
    visited.add(path);
    for (const target of imports.get(path) ?? []) visit(target, [...trail, path]);
  };
  for (const path of imports.keys()) visit(path, []);
  assert.deepEqual(circles, []);
});
