import * as first from "./001.ts";
import * as second from "./002.ts";

/** A change to tables, indexes and types. It only adds, so that the release before it can go on running. */
export interface Migration {
  /** Statements that change the catalog only, or make new tables. They run in one transaction. */
  tables: string;
  /** Indexes on tables that may be large: each name with what follows ON. An upgrade builds them concurrently. */
  indexes?: Record<string, string>;
  /** Indexes that those replace. An upgrade drops them, concurrently, once the new ones are built. */
  dropped?: string[];
}

/** Migration n is at index n - 1. */
export const MIGRATIONS: readonly Migration[] = [first, second];
