// Bun and Deno have node:http too, so one adapter serves on all three. A library for it would add 24 KB to a bundle.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { importUnbundled } from "./runtime.ts";
import { after } from "./timers.ts";

export type Fetch = (request: Request) => Response | Promise<Response>;

export interface Server {
  /** Without a trailing slash. */
  url: string;
  /** Takes no new connections, and cuts those that are still open after `grace` milliseconds. */
  close(grace: number): Promise<void>;
}

/** Port 0 takes any free port. `on_error` hears of what `fetch` throws, which the client sees as a 500. */
export async function serveHttp(
  fetch: Fetch,
  hostname: string,
  port: number,
  on_error: (error: unknown) => void,
): Promise<Server> {
  const { createServer } = await importUnbundled<typeof import("node:http")>("node:http");
  const fetchOrFail: Fetch = async (request) => {
    try {
      return await fetch(request);
    } catch (error) {
      on_error(error);
      return new Response(null, { status: 500 });
    }
  };
  const server = createServer((incoming, outgoing) =>
    answer(fetchOrFail, incoming, outgoing).catch(() => outgoing.destroy())
  );
  await new Promise<void>((resolve, reject) => server.once("error", reject).listen(port, hostname, resolve));
  return {
    url: `http://${hostname.includes(":") ? `[${hostname}]` : hostname}:${(server.address() as AddressInfo).port}`,
    close: (grace) =>
      new Promise((resolve) => {
        const idle = setInterval(() => server.closeIdleConnections(), 20);
        const finish = (): void => (clearInterval(idle), clearTimeout(timer), resolve());
        const timer = after(grace, () => (server.closeAllConnections(), finish()));
        server.close(finish);
      }),
  };
}

async function answer(fetch: Fetch, incoming: IncomingMessage, outgoing: ServerResponse): Promise<void> {
  const gone = new AbortController();
  outgoing.once("close", () => outgoing.writableEnded || gone.abort());
  const chunks = incoming[Symbol.asyncIterator]();
  const request = requestOf(incoming, chunks, gone.signal);
  await send(request ? await fetch(request) : new Response(null, { status: 400 }), outgoing, gone.signal);
  // A client that is still sending reads a refusal only once its body has been taken. None of it is kept.
  while (!(await chunks.next()).done);
}

/** Undefined for what a Request cannot express, such as TRACE or a malformed Host. */
function requestOf(
  { method, url = "/", headers: { host = "localhost" }, rawHeaders }: IncomingMessage,
  chunks: AsyncIterator<Uint8Array>,
  signal: AbortSignal,
): Request | undefined {
  const pull = async (controller: ReadableStreamDefaultController): Promise<void> => {
    const { done, value } = await chunks.next();
    return done ? controller.close() : controller.enqueue(value);
  };
  try {
    const headers = new Headers();
    for (let at = 0; at < rawHeaders.length; at += 2) headers.append(rawHeaders[at]!, rawHeaders[at + 1]!);
    const body = method === "GET" || method === "HEAD" ? null : new ReadableStream({ pull }, { highWaterMark: 0 });
    const target = url.startsWith("/") ? new URL(`http://${host}`).origin + url : url;
    return new Request(target, { method, headers, body, signal, duplex: "half" } as RequestInit);
  } catch {
    return undefined;
  }
}

async function send({ status, headers, body }: Response, outgoing: ServerResponse, gone: AbortSignal): Promise<void> {
  outgoing.statusCode = status;
  for (const [name, value] of headers) outgoing.setHeader(name, name === "set-cookie" ? headers.getSetCookie() : value);
  const write = (chunk: Uint8Array): Promise<void> =>
    new Promise((resolve) => {
      const next = (): void => (outgoing.off("drain", next).off("close", next), resolve());
      if (outgoing.write(chunk)) resolve();
      else outgoing.on("drain", next).on("close", next);
    });
  await body?.pipeTo(new WritableStream({ write }), { signal: gone });
  outgoing.end();
}
