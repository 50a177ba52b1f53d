/** What one check of "dueq doctor" found. */
export interface Verdict {
  /** A "note" is worth knowing, and may well be intended. */
  status: "ok" | "note" | "problem";
  message: string;
  remedy?: string;
}

export function ok(message: string): Verdict {
  return { status: "ok", message };
}

export function problem(message: string, remedy: string): Verdict {
  return { status: "problem", message, remedy };
}
