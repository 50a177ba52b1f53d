import { arrayOf } from "../rows.ts";
import type { Store } from "../store.ts";

/** A blinding secret as one sealing key encrypts it. A key's secrets are numbered by `place`, from 0. */
export interface StoredSecret {
  key_id: string;
  place: number;
  secret_id: string;
  secret: unknown;
}

export function findSecrets(store: Store, tx?: object): Promise<StoredSecret[]> {
  return store.json(`select coalesce(json_agg(secrets order by place), '[]') from ${store.at}.secrets`, [], tx);
}

/** The first secret stored in a place stays. */
export async function offerSecret(
  store: Store,
  { key_id, place, secret_id }: Omit<StoredSecret, "secret">,
  secret: string,
  tx?: object,
): Promise<void> {
  const text = `insert into ${store.at}.secrets values ($1::text, $2::text::integer, $3::text, $4::text::jsonb)
    on conflict do nothing`;
  await store.statement(text, [key_id, `${place}`, secret_id, secret], tx);
}

/** Whether any job that one of these keys seals has a subject. */
export function hasSubjects(store: Store, key_ids: string[]): Promise<boolean> {
  return store.json(
    `exists (select 1 from ${store.at}.jobs where subject is not null and key_id = any ($1::text::text[]))`,
    [arrayOf(key_ids)],
  );
}
