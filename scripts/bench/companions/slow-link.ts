// A TCP proxy on loopback that delays what the server sends, and so each round trip. It prints its port.
import { type AddressInfo, connect, createServer } from "node:net";
import { joinProbe } from "../probes/support/companion.ts";

const { host, port, delay_ms } = joinProbe<{ host: string; port: number; delay_ms: number }>();

const proxy = createServer({ noDelay: true }, (client) => {
  const server = connect({ host, port, noDelay: true });
  client.on("data", (bytes) => server.write(bytes));
  // Timers of one length fire in order, so the bytes stay in order.
  server.on("data", (bytes) => setTimeout(() => client.write(bytes), delay_ms));
  client.on("error", () => {}).on("close", () => server.end());
  server.on("error", () => {}).on("close", () => setTimeout(() => client.end(), delay_ms));
});
proxy.listen(0, "127.0.0.1", () => console.log(`${(proxy.address() as AddressInfo).port}`));
