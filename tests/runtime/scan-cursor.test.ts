import assert from "node:assert/strict";
import { test } from "node:test";
import { ScanCursor } from "../../src/runtime/scan-cursor.ts";

const from = ["place"];
const FROM_HEAD = { resumed: false, headScans: 0 };
const resumed = ({ headScans }: ScanCursor) => ({ resumed: true, headScans });

/** One that looked at the head at time 0, at this cost. */
function looked(cost: number) {
  const cursor = new ScanCursor();
  assert.equal(cursor.use(0, 0, true), undefined);
  cursor.answered({ from, cost, again: "now" }, FROM_HEAD, 0);
  return cursor;
}

test("claims resume only while the head is slow, and not for ever", () => {
  assert.equal(looked(0.1).use(1, 0, true), undefined);
  assert.equal(looked(2).use(1, 0, false), undefined);
  assert.deepEqual([49, 50].map((now) => looked(2).use(now, 0, true)), [from, undefined]);
});

test("a lone notification sends the next claim to the head, and a stream of them is throttled", () => {
  const cursor = looked(2);
  const uses = [[1, 1], [2, 2], [20, 3], [21, 4]].map(([now, notifications]) => cursor.use(now, notifications, true));
  assert.deepEqual(uses, [undefined, from, from, undefined]);
});

test("a resumed claim that finds nothing is followed by one from the head", () => {
  const cursor = looked(2);
  cursor.answered({ from, cost: 0 }, resumed(cursor), 1);
  assert.equal(cursor.use(2, 0, true), undefined);
});

/** One whose scans from the head take 50 ms, and that reached "older" at time 0 and "newer" at 300. */
function piledUp(mustReachHead: boolean) {
  const cursor = new ScanCursor(mustReachHead);
  cursor.answered({ from: ["older"], cost: 50, again: "now" }, FROM_HEAD, 0);
  cursor.answered({ from: ["newer"], cost: 50, again: "now" }, FROM_HEAD, 300);
  return cursor;
}

test("once dead entries have piled up, an empty claim only goes a little way back, unless it is a drain's", () => {
  const [worker, drain] = [piledUp(false), piledUp(true)];
  for (const cursor of [worker, drain]) cursor.answered({}, resumed(cursor), 310);
  assert.deepEqual([worker.headScanAt, drain.headScanAt], [830, 0]);
  assert.deepEqual([worker.use(311, 1, true), drain.use(311, 1, true)], [["older"], undefined]);
  assert.equal(worker.use(800, 2, true), undefined);
});

test("the look for urgent jobs is throttled too if it is slow", () => {
  const cursor = piledUp(false);
  assert.deepEqual([looked(2).looksAhead(1), cursor.looksAhead(301)], [false, true]);
  cursor.answered({ from, again: "now", look_ahead_cost: 5 }, resumed(cursor), 310);
  assert.deepEqual([359, 360].map((now) => cursor.looksAhead(now)), [false, true]);
});

test("a claim that resumed during a slow scan from the head does not move the cursor past what that found", () => {
  const cursor = piledUp(false);
  const meanwhile = resumed(cursor);
  cursor.answered({ from: ["late commit"], cost: 50, again: "now" }, FROM_HEAD, 900);
  assert.equal(cursor.answered({ from: ["newest"], again: "now" }, meanwhile, 901), false);
  assert.deepEqual(cursor.use(902, 0, true), ["late commit"]);
});
