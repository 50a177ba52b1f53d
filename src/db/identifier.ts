/**
 * Quotes any name for SQL. Unusual characters are written as Unicode escapes, so the result holds no quote, "$" or "?"
 * for a dollar-quoted body or a query builder to trip on.
 */
export function quoteIdentifier(name: string): string {
  const escape = (character: string): string => `\\+${character.codePointAt(0)!.toString(16).padStart(6, "0")}`;
  const escaped = name.replace(/[^\w .-]/gu, escape);
  return escaped === name ? `"${name}"` : `U&"${escaped}"`;
}

/** A relation's name as a parameter that is cast to regclass, which reads no Unicode escapes. */
export function regclassOf(schema: string, relation: string): string {
  return `"${schema.replaceAll('"', '""')}".${relation}`;
}
