import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createDecipheriv, createHmac, hkdfSync } from "node:crypto";
import { test } from "node:test";
import fc from "fast-check";
import { cipherOf, webCipher } from "../../src/sealing/cipher.ts";
import { generateKey, importKey, keyBytes, seal, unseal } from "../../src/sealing/crypto.ts";
import { refusal } from "../support/harness.ts";

const SEEDED = { seed: 7, numRuns: 300 };
const PLACE = ["queue", "task", "payload"];
const BROKEN = refusal("broken_seal");
const mode = fc.constantFrom("encrypt" as const, "sign" as const);
const keyOf = (text = generateKey()) => importKey(keyBytes(text, "key"));

test("another implementation reads the format that docs/security.md gives", async () => {
  const text = generateKey();
  const key = await keyOf(text);
  const derive = (info: string) => Buffer.from(hkdfSync("sha256", Buffer.from(text, "base64"), "dueq", info, 32));
  const encrypted = JSON.parse(await seal('{"b":1,"a":"é"}', "encrypt", key, PLACE));
  assert.equal(encrypted.key, derive("id").subarray(0, 6).toString("base64"));
  const data = Buffer.from(encrypted.data, "base64");
  const cipher = createDecipheriv("aes-256-gcm", derive("encrypt"), Buffer.from(encrypted.nonce, "base64"));
  cipher.setAAD(Buffer.from('["queue","task","payload"]'));
  cipher.setAuthTag(data.subarray(-16));
  assert.equal(Buffer.concat([cipher.update(data.subarray(0, -16)), cipher.final()]).toString(), '{"b":1,"a":"é"}');
  const { mac } = JSON.parse(await seal('{"b":1.0,"a":"é"}', "sign", key, PLACE));
  const signed = '[["queue","task","payload"],{"a":"é","b":1}]';
  assert.equal(mac, createHmac("sha256", derive("sign")).update(signed).digest("base64"));
});

test("any JSON opens again, and only with its key and in its place", async () => {
  const [key, other] = [await keyOf(), await keyOf()];
  const property = fc.asyncProperty(fc.json(), mode, async (json, mode) => {
    const stored = JSON.parse(await seal(json, mode, key, PLACE));
    assert.deepEqual(await unseal(stored, key, PLACE), JSON.parse(json));
    await assert.rejects(unseal({ ...stored, key: other.id }, other, PLACE), BROKEN);
    for (const place of [["queue", null, "payload"], ["queuet", "ask", "payload"], [...PLACE, "1"]]) {
      await assert.rejects(unseal(stored, key, place), BROKEN);
    }
  });
  await fc.assert(property, { ...SEEDED, numRuns: 100 });
});

test("each encryption has a nonce of its own", async () => {
  const key = await keyOf();
  const sealed = await Promise.all(Array.from({ length: 200 }, () => seal("1", "encrypt", key, PLACE)));
  assert.equal(new Set(sealed.map((text) => JSON.parse(text).nonce)).size, 200);
});

test("an envelope with any member replaced gives its own value or a refusal", async () => {
  const key = await keyOf();
  const member = fc.constantFrom("$dueq", "key", "nonce", "data", "mac", "value", "other");
  const junk = fc.oneof(fc.jsonValue(), fc.base64String(), fc.constantFrom(undefined, "signed", "encrypted"));
  const property = fc.asyncProperty(mode, member, junk, async (mode, member, junk) => {
    const stored = { ...JSON.parse(await seal('{"pay":[1]}', mode, key, PLACE)), [member]: junk };
    await unseal(stored, key, PLACE).then(
      (value) => assert.deepEqual(value, { pay: [1] }),
      (error) => assert.equal(error.code, "broken_seal"),
    );
    await assert.rejects(unseal(junk, key, PLACE), BROKEN);
  });
  await fc.assert(property, SEEDED);
});

test("huge, deep and look-alike contents are refused", async () => {
  const key = await keyOf();
  const [signed, encrypted] = [await seal("null", "sign", key, PLACE), await seal("1", "encrypt", key, PLACE)];
  let deep: unknown = [];
  for (let depth = 0; depth < 100_000; depth++) deep = [deep];
  for (const value of [deep, Infinity, undefined, "null", "x".repeat(10 << 20)]) {
    await assert.rejects(unseal({ ...JSON.parse(signed), value }, key, PLACE), BROKEN);
  }
  await assert.rejects(unseal({ ...JSON.parse(encrypted), data: "A".repeat(10 << 20) }, key, PLACE), BROKEN);
});

test("a key that is not 32 bytes of base64 is refused without being shown", () => {
  for (const bad of ["hush", generateKey().slice(4), "ab".repeat(32), 7]) {
    assert.throws(
      () => keyBytes(bad, "keys[0]"),
      refusal("invalid_option", /^keys\[0\] must be 32 bytes in base64\. Make/),
    );
  }
});

test("both ciphers open what the other sealed, and refuse a shortened tag", async () => {
  const bytes = (length: number) => crypto.getRandomValues(new Uint8Array(length));
  const [key, nonce, bound, plain] = [32, 12, 9, 40].map(bytes);
  const ciphers = [await cipherOf(key), await webCipher(key)];
  for (const [sealer, opener] of [ciphers, ciphers.toReversed()]) {
    const sealed = new Uint8Array(await sealer.encrypt(nonce, bound, plain));
    assert.deepEqual(new Uint8Array(await opener.decrypt(nonce, bound, sealed)), plain);
    const tagAlone = new Uint8Array(await sealer.encrypt(nonce, bound, bytes(0)));
    await assert.rejects(async () => await opener.decrypt(nonce, bound, tagAlone.slice(0, 12)));
  }
});
