import process from "node:process";
import type { Figures } from "../../protocol.ts";
import { thirds } from "../../statistics.ts";

/** Samples resident memory until the returned function is called. */
export function watchMemory(): () => Figures {
  const megabytes: number[] = [];
  const timer = setInterval(() => megabytes.push(process.memoryUsage.rss() / 1e6), 50);
  return () => {
    clearInterval(timer);
    // The first third is the heap finding its size.
    const [, middle, last] = thirds(megabytes);
    // The system's own peak also counts what came and went between two samples.
    return {
      peak_mb: (process.resourceUsage().maxRSS * 1024) / 1e6,
      memory_growth: Math.max(...last) / Math.max(...middle),
    };
  };
}
