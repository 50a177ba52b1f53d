import { generateKey } from "../../sealing/crypto.ts";
import { type Command, command } from "../command.ts";

export const keygen: Command = command({
  about: "Print a new key for DUEQ_KEYS",
  flags: {},
  run({ answer }): Promise<void> {
    const key = generateKey();
    return answer({ key }, key);
  },
});
