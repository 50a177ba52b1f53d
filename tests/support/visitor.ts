// Uses the dashboard as a browser without scripts would.
import assert from "node:assert/strict";

export const ORIGIN = "http://localhost";
export const secret = "the-secret-of-this-test";

/** A visitor with a cookie jar of one. */
export function visitor(app, path = "/dashboard") {
  const self = {
    cookie: "",
    get: (query = "", headers = {}) =>
      app.fetch(new Request(`${ORIGIN}${path}?${query}`, { headers: { cookie: self.cookie, ...headers } })),
    post: (fields, headers = {}, query = "") =>
      app.fetch(
        new Request(`${ORIGIN}${path}?${query}`, {
          method: "POST",
          body: new URLSearchParams(fields),
          headers: { cookie: self.cookie, ...headers },
        }),
      ),
    async page(query = "") {
      const response = await self.get(query);
      const text = await response.text();
      assert.equal(response.status, 200, text.slice(-600));
      return text.slice(text.indexOf("<body")).replace(/\s+/g, " ");
    },
    token: async () => /name="token" value="([^"]+)"/.exec(await self.page("view=schedules"))[1],
    /** Presses a button, and gives the page that follows. */
    async press(fields) {
      const response = await self.post({ ...fields, token: await self.token() });
      assert.equal(response.status, 303);
      return await self.page(response.headers.get("location").slice(1));
    },
    async signIn(typed = secret) {
      const response = await self.post({ action: "sign-in", secret: typed });
      self.cookie = response.headers.get("set-cookie")?.split(";")[0] ?? "";
      return self;
    },
  };
  return self;
}
