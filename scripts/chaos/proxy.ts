// A TCP proxy on loopback that fails in the ways that networks and poolers do.
import { Buffer } from "node:buffer";
import { connect, createServer, type Socket } from "node:net";
import { freePort } from "../postgres.ts";

/**
 * What becomes of a connection: "drop" closes it before the request passes, "lose answer" closes it when the server
 * answers, and "hang" leaves it open and holds everything back. "fatal" acts like a pooler that has lost its server: the
 * answer to the next commit is replaced by a FATAL error of that SQLSTATE. It cannot see into TLS.
 */
export type Mishap = "drop" | "lose answer" | "hang" | `fatal ${string}`;

export interface Proxy {
  /** The server's URL, through the proxy. */
  readonly url: string;
  /** How many connections are open. */
  readonly open: number;
  /** Strikes every open connection. New ones work. */
  strike(mishap: Mishap): void;
  /** Strikes the next connection to send a request that matches, and resolves when it has. */
  ambush(request: RegExp, mishap: Mishap): Promise<void>;
  /** Lets hung connections go on, with what they held back. */
  thaw(): void;
  /** Closes the connections that were struck and are still open. */
  clear(): void;
  /** Closes every connection, and the port until `up`. */
  down(): Promise<void>;
  up(): Promise<void>;
}

class Link {
  mishap: Mishap | undefined;
  readonly #client: Socket;
  readonly #server: Socket;
  #held: (() => void)[] = [];

  constructor(client: Socket, server: Socket, inspect: (request: Uint8Array) => void) {
    this.#client = client;
    this.#server = server;
    client.on("data", (chunk: Uint8Array) => {
      inspect(chunk);
      this.#pass(() => server.write(chunk));
    });
    server.on("data", (chunk: Buffer) => this.#answer(chunk));
    for (const [socket, other] of [[client, server], [server, client]] as const) {
      socket.setNoDelay(true).on("error", () => {}).on("close", () => this.#pass(() => other.end()));
    }
  }

  get open(): boolean {
    return !this.#client.destroyed;
  }

  strike(mishap: Mishap): void {
    this.mishap = mishap;
    if (mishap === "drop") this.close();
  }

  thaw(): void {
    if (this.mishap === "hang") this.mishap = undefined;
    for (const action of this.#held.splice(0)) action();
  }

  close(): void {
    this.mishap = "drop";
    this.#held = [];
    this.#client.destroy();
    this.#server.destroy();
  }

  #answer(chunk: Buffer): void {
    if (this.mishap === "lose answer") return this.close();
    if (!this.mishap?.startsWith("fatal ") || !reportsCommit(chunk)) return this.#pass(() => this.#client.write(chunk));
    this.#client.end(fatalError(this.mishap.slice("fatal ".length)));
    this.mishap = "drop";
    this.#server.destroy();
  }

  #pass(action: () => void): void {
    if (this.mishap === "hang") this.#held.push(action);
    else if (this.mishap !== "drop") action();
  }
}

/** Whether the chunk is whole messages that complete a command and leave no transaction open. */
function reportsCommit(chunk: Buffer): boolean {
  let types = "";
  let offset = 0;
  for (; offset + 5 <= chunk.length; offset += 1 + chunk.readUInt32BE(offset + 1)) {
    types += String.fromCharCode(chunk[offset]!);
  }
  // CommandComplete, and then ReadyForQuery with the status "idle".
  return offset === chunk.length && types.endsWith("CZ") && chunk.at(-1) === "I".charCodeAt(0);
}

function fatalError(state: string): Buffer {
  const message = Buffer.from(`E____SFATAL\0VFATAL\0C${state}\0Mthe pooler lost its server\0\0`);
  message.writeUInt32BE(message.length - 1, 1);
  return message;
}

/** Stands in front of the server that `url` names. `down` ends it. */
export async function startProxy(url: string): Promise<Proxy> {
  const target = new URL(url);
  const address = { host: target.hostname, port: Number(target.port || 5432) };
  const links = new Set<Link>();
  const ambushes = new Set<{ request: RegExp; mishap: Mishap; sprung(): void }>();
  const text = new TextDecoder();
  const listener = createServer((client) => {
    const server = connect(address);
    const link: Link = new Link(client, server, (chunk) => {
      const ambush = [...ambushes].find(({ request }) => !link.mishap && request.test(text.decode(chunk)));
      if (!ambush) return;
      ambushes.delete(ambush);
      link.strike(ambush.mishap);
      ambush.sprung();
    });
    links.add(link);
    server.on("close", () => link.mishap === "hang" || links.delete(link));
  });
  const port = await freePort();
  const up = (): Promise<void> => new Promise((resolve) => listener.listen(port, "127.0.0.1", resolve));
  await up();
  target.host = `127.0.0.1:${port}`;
  const close = (link: Link): void => {
    link.close();
    links.delete(link);
  };
  return {
    url: target.href,
    get open(): number {
      return [...links].filter((link) => link.open).length;
    },
    strike: (mishap) => links.forEach((link) => link.strike(mishap)),
    ambush: (request, mishap) => new Promise((sprung) => ambushes.add({ request, mishap, sprung })),
    thaw: () => links.forEach((link) => link.thaw()),
    clear: () => links.forEach((link) => link.mishap && close(link)),
    down: () =>
      new Promise((resolve) => {
        listener.close(() => resolve());
        links.forEach(close);
      }),
    up,
  };
}
