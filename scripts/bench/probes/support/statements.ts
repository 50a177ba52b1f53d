import { subscribe } from "node:diagnostics_channel";

/** Counts the statements that postgres.js sends from this process, or those whose text has `word`. */
export function countStatements(word = ""): () => number {
  let count = 0;
  subscribe("tracing:postgres:query:start", (query) => {
    if ((query as { text: string }).text.includes(word)) count++;
  });
  return () => count;
}
