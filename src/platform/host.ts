import process from "node:process";
import { readEnv, serverlessPlatform } from "./environment.ts";
import { importUnbundled, runtime } from "./runtime.ts";

interface DenoPermissions {
  permissions: { querySync(descriptor: object): { state: string } };
}

/** The machine and the process that this code runs in, as far as the runtime tells. */
export async function describeHost(): Promise<{ host: string; pid: number | null }> {
  const name = await hostname().catch(() => undefined);
  const host = name || readEnv("HOSTNAME") || serverlessPlatform() || "unknown";
  return { host, pid: runtime === "workerd" ? null : process.pid ?? null };
}

async function hostname(): Promise<string | undefined> {
  if (runtime === "workerd") return undefined;
  const deno = (globalThis as { Deno?: DenoPermissions }).Deno;
  // Without the permission, Deno would stop to ask for it.
  if (deno && deno.permissions.querySync({ name: "sys", kind: "hostname" }).state !== "granted") return undefined;
  return (await importUnbundled<{ hostname(): string }>("node:os")).hostname();
}
