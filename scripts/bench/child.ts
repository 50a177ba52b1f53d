// Runs one probe and prints its sample as the last line. Probes and queues load on demand, so that a process holds
// only the code it measures.
import process from "node:process";
import type { Probe, Request } from "./request.ts";
import type { Sample, Subject } from "./protocol.ts";

const { subject, probe }: Request = JSON.parse(process.env.BENCH_REQUEST!);
const { run }: { run(subject: Subject, probe: Probe): Promise<Sample> } = await import(`./probes/${probe.name}.ts`);
const sample = await run(subject, probe);
process.stdout.write(`\n${JSON.stringify(sample)}\n`, () => process.exit(0));
