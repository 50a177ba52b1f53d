// AES-256-GCM. WebCrypto hands each call to another thread, which costs a small job more than the cipher itself. So
// node:crypto does the work where the runtime has it. Both give the same bytes: the ciphertext, and then its tag.
import { Buffer } from "node:buffer";
import { createCipheriv, createDecipheriv, createSecretKey } from "node:crypto";
import { runtime } from "../platform/runtime.ts";

type Bytes = Uint8Array<ArrayBuffer>;

/** `bound` is authenticated, but not stored. */
export interface Cipher {
  encrypt(nonce: Bytes, bound: Bytes, plain: Bytes): Uint8Array | Promise<Uint8Array>;
  /** Throws or rejects unless all three are as they were at `encrypt`. */
  decrypt(nonce: Bytes, bound: Bytes, sealed: Bytes): Uint8Array | Promise<Uint8Array>;
}

const ALGORITHM = "aes-256-gcm";
const TAG_BYTES = 16;

export function cipherOf(key: Bytes): Cipher | Promise<Cipher> {
  // Deno and workerd have their own imitations of node:crypto, which differ from release to release.
  return runtime === "bun" || runtime === "node" ? nodeCipher(key) : webCipher(key);
}

function nodeCipher(bytes: Bytes): Cipher {
  const key = createSecretKey(bytes);
  return {
    encrypt(nonce, bound, plain): Uint8Array {
      const cipher = createCipheriv(ALGORITHM, key, nonce).setAAD(bound);
      const text = cipher.update(plain);
      // This computes the tag, and in GCM adds no bytes.
      cipher.final();
      const sealed = Buffer.allocUnsafe(text.length + TAG_BYTES);
      sealed.set(text);
      sealed.set(cipher.getAuthTag(), text.length);
      return sealed;
    },
    decrypt(nonce, bound, sealed): Uint8Array {
      if (sealed.length < TAG_BYTES) throw new RangeError("Too short for a tag");
      const decipher = createDecipheriv(ALGORITHM, key, nonce).setAAD(bound).setAuthTag(sealed.subarray(-TAG_BYTES));
      const plain = decipher.update(sealed.subarray(0, -TAG_BYTES));
      // This checks the tag, and in GCM adds no bytes.
      decipher.final();
      return plain;
    },
  };
}

export async function webCipher(bytes: Bytes): Promise<Cipher> {
  const { subtle } = crypto;
  const key = await subtle.importKey("raw", bytes, "AES-GCM", false, ["encrypt", "decrypt"]);
  return {
    encrypt: async (iv, additionalData, plain) =>
      new Uint8Array(await subtle.encrypt({ name: "AES-GCM", iv, additionalData }, key, plain)),
    decrypt: async (iv, additionalData, sealed) =>
      new Uint8Array(await subtle.decrypt({ name: "AES-GCM", iv, additionalData }, key, sealed)),
  };
}
