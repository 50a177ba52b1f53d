/**
 * Reads a timestamptz as PostgreSQL writes it in JSON. In the session's zone, an early or late instant can have an offset
 * with seconds, a year BC, or a year of five digits, none of which `new Date` reads.
 */
export function dateOf(stored: string): Date;
export function dateOf(stored: string | null): Date | null;
export function dateOf(stored: string | null): Date | null {
  if (stored === null) return null;
  const [, year, rest, sign, offset, bc] = /^(\d+)(-.+T.+)([+-])([\d:]+)( BC)?$/.exec(stored) ?? [];
  if (offset === undefined) return new Date(stored);
  const [hours, minutes = 0, seconds = 0] = offset.split(":").map(Number);
  const local = Date.parse(`+${`${bc ? 1 - Number(year) : year}`.padStart(6, "0")}${rest}Z`);
  return new Date(local - Number(`${sign}1000`) * (hours! * 3600 + minutes * 60 + seconds));
}
