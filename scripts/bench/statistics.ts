/** By nearest rank, so the answer is always a value that was measured. */
export function percentile(values: number[], share: number): number {
  const sorted = [...values].sort((a, b) => a - b);
  return sorted[Math.max(0, Math.ceil(share * sorted.length) - 1)] ?? NaN;
}

export function median(values: number[]): number {
  const sorted = [...values].sort((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2;
}

export function perSecond(count: number, milliseconds: number): number {
  return count / milliseconds * 1000;
}

export function thirds<T>(values: T[]): [T[], T[], T[]] {
  const size = Math.round(values.length / 3);
  return [values.slice(0, size), values.slice(size, -size), values.slice(-size)];
}
