import { arch, availableParallelism, cpus, platform, totalmem } from "node:os";
import { PINNED, RUNTIMES, versionOf } from "../harness/runtimes.ts";

export interface Environment {
  date: string;
  machine: string;
  versions: Record<string, string>;
}

export function describeEnvironment(postgresql: string): Environment {
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  const runtimes = Object.fromEntries(RUNTIMES.map((runtime) => [runtime, versionOf(runtime)]));
  return {
    date: new Date().toISOString().slice(0, 10),
    machine: `${availableParallelism()} cores of ${cpus()[0]?.model}, ${memory}, ${platform()} ${arch()}`,
    versions: { postgresql, ...runtimes, ...PINNED },
  };
}
