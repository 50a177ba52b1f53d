// The dashboard's script, which runs in the browser. Every page and action also works without it.
// Pages embed the copy in script.ts. After a change here, run: node scripts/run.js scripts/embed-dashboard.ts

const REFRESH_MS = 2000;
const SLOWEST_REFRESH_MS = 30_000;
const REQUEST_TIMEOUT_MS = 20_000;
/** A page holds still for this long after the pointer has moved, and looks again twice within it. */
const POINTER_REST_MS = 1000;
const TEXT_FIELDS = "input, textarea";
/** @type {Record<string, number>} */
const ROW_KEYS = { j: 1, k: -1 };

const root = document.documentElement;
const address = new URL(location.href);
let paused = false;
let pointerMovedAt = -Infinity;

try {
  root.dataset.theme = localStorage.getItem("dueqTheme") ?? "";
} catch {
  // Where storage is blocked, the theme follows the system.
}

// The outcome of an action is shown once, and not again on a reload.
for (const name of ["done", "count", "replayed"]) address.searchParams.delete(name);
history.replaceState(null, "", address);

document.addEventListener("DOMContentLoaded", () => {
  if (document.getElementById("live")) setTimeout(refreshLoop, REFRESH_MS);
});

document.addEventListener("pointermove", ({ movementX, movementY }) => {
  if (movementX || movementY) pointerMovedAt = performance.now();
});

document.addEventListener("click", ({ target }) => {
  if (target === document.getElementById("live")) {
    paused = !paused;
    showStatus(paused ? "Paused" : "Live");
  }
  if (target === document.getElementById("theme")) switchTheme();
});

document.addEventListener("keydown", (event) => {
  const { target, key } = event;
  if (!(target instanceof Element) || target.matches(TEXT_FIELDS)) return;
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const next = key === "/" ? document.getElementById("find") : neighbourLink(target, ROW_KEYS[key]);
  if (!(next instanceof HTMLElement)) return;
  event.preventDefault();
  next.focus();
});

/**
 * The first link or button of the row that is `offset` rows from the one that holds `element`.
 * @param {Element} element
 * @param {number | undefined} offset
 */
function neighbourLink(element, offset) {
  if (!offset) return undefined;
  const rows = [...document.querySelectorAll("[data-row]")];
  const current = rows.findIndex((row) => row.contains(element));
  return rows[current + offset]?.querySelector("a, button");
}

function switchTheme() {
  const current = root.dataset.theme || (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  root.dataset.theme = current === "dark" ? "light" : "dark";
  localStorage.setItem("dueqTheme", root.dataset.theme);
}

/** @param {"Live" | "Paused" | "Offline"} status */
function showStatus(status) {
  const button = document.getElementById("live");
  if (!button) return;
  button.textContent = status;
  button.dataset.state = status;
}

async function refreshLoop() {
  const began = performance.now();
  // Nothing may move under a pointer that is on its way to a button, or under selected text.
  const selecting = getSelection()?.type === "Range" && !document.activeElement?.matches(TEXT_FIELDS);
  if (selecting || began - pointerMovedAt < POINTER_REST_MS) {
    setTimeout(refreshLoop, POINTER_REST_MS / 2);
    return;
  }
  if (!paused && !document.hidden) await refresh().catch(() => showStatus("Offline"));
  // A slow database is asked less often: the page waits ten times as long as its request took.
  setTimeout(refreshLoop, Math.min(SLOWEST_REFRESH_MS, Math.max(REFRESH_MS, 10 * (performance.now() - began))));
}

async function refresh() {
  const response = await fetch(address, { signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
  if (response.status === 401) return location.reload();
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const shown = document.getElementById("main");
  const fresh = page.getElementById("main");
  if (response.status >= 500 || !shown || !fresh) return showStatus("Offline");
  const focused = document.activeElement;
  updateNode(shown, fresh);
  if (focused instanceof HTMLElement && focused.isConnected && focused !== document.activeElement) {
    focused.focus({ preventScroll: true });
  }
  document.title = page.title;
  showStatus(paused ? "Paused" : "Live");
}

/**
 * Makes `shown` like `fresh` in place. A node that stays in order is never moved, so focus, scroll and typed text survive.
 * @param {Node} shown
 * @param {Node} fresh
 */
function updateNode(shown, fresh) {
  if (!(shown instanceof Element && fresh instanceof Element)) {
    if (shown.nodeValue !== fresh.nodeValue) shown.nodeValue = fresh.nodeValue;
    return;
  }
  if (shown.matches("[data-keep]")) return;
  updateAttributes(shown, fresh);
  const unmatched = [...shown.childNodes];
  const children = [...fresh.childNodes].map((child) => {
    const match = unmatched.find((other) => keyOf(other) === keyOf(child));
    if (!match) return child;
    unmatched.splice(unmatched.indexOf(match), 1);
    updateNode(match, child);
    return match;
  });
  for (const child of unmatched) child.remove();
  for (const [index, child] of children.entries()) {
    if (shown.childNodes[index] !== child) shown.insertBefore(child, shown.childNodes[index] ?? null);
  }
}

/**
 * Whether a <details> is open stays as the reader left it.
 * @param {Element} shown
 * @param {Element} fresh
 */
function updateAttributes(shown, fresh) {
  for (const name of new Set([...shown.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === shown.getAttribute(name)) continue;
    if (value === null) shown.removeAttribute(name);
    else shown.setAttribute(name, value);
  }
}

/**
 * The attribute is read because a form's `id` property gives its field named "id".
 * @param {Node} node
 */
function keyOf(node) {
  return node.nodeName + (node instanceof Element ? node.getAttribute("id") ?? "" : "");
}
