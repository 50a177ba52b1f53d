import { channelName, listen as listenRaw } from "../../events/channel.ts";
import { forever, onStopSignal, print, writesToTerminal } from "../terminal.ts";
import { describeValue } from "../../base/text.ts";
import { type Command, command } from "../command.ts";
import { toggle } from "../flags.ts";
import { printable, printableLines } from "../text.ts";

export const listen: Command = command({
  about: "Print the notifications of channels as they arrive",
  operands: "CHANNEL...",
  flags: {
    print0: toggle("End each payload with NUL instead of a newline", "0"),
    context: toggle("Lead each payload with its channel and the process id of its sender, between tabs"),
  },
  async run({ options: { print0, context }, operands, common: { json }, open }): Promise<void> {
    const channels = [...new Set(operands)].map((channel) => channelName(channel, "The name of a channel"));
    const { engine } = await open("settings");
    const stopped = new Promise(onStopSignal);
    const render = (channel: string, payload: string, sender: number | undefined): string => {
      if (json) return printable(JSON.stringify({ channel, sender: sender ?? null, payload }));
      // A pipeline gets the payload exactly as it was sent.
      const text = writesToTerminal() ? printableLines(payload) : payload;
      return context ? `${channel}\t${sender ?? ""}\t${text}` : text;
    };
    for (const channel of channels) {
      await listenRaw(engine, channel, {
        notified: (payload, sender) => print(render(channel, payload, sender), print0 ? "\0" : "\n"),
        resumed: () =>
          engine.logger.warn(`Listening on ${describeValue(channel)} again. What was sent meanwhile is lost.`),
      });
    }
    engine.logger.info(`Listening on ${channels.map(describeValue).join(", ")}.`);
    await Promise.race([stopped, forever()]);
  },
});
