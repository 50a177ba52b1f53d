import { subscribe } from "node:diagnostics_channel";

/** Counts the statements that postgres.js sends from this process, or those whose text has `word`. */
export function countStatements(word = ""): () => number {
  let count = 0;
  subscribe("tracing:postgres:query:start", (event) => {
    if ((event as { query: string }).query.includes(word)) count++;
  });
  return () => count;
}
