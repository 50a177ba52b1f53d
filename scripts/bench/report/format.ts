const UNITS = { _per_s: "/s", _ms: " ms", _mb: " MB" };

export function formatNumber(value: number): string {
  const digits = value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", digits);
}

/** `("p99_ms", 2.345)` gives "2.35 ms". */
export function formatValue(figure: string, value: number): string {
  return formatNumber(value) + unitOf(figure)[1];
}

/** "p99_ms" gives "p99". */
export function formatName(figure: string): string {
  return figure.slice(0, figure.length - unitOf(figure)[0].length).replaceAll("_", " ");
}

function unitOf(figure: string): [ending: string, unit: string] {
  return Object.entries(UNITS).find(([ending]) => figure.endsWith(ending)) ?? ["", ""];
}
