// What ordinary pages and browser habits do to a session, with the headers that Chromium really sends.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { after, describe, it, type TestContext } from "node:test";
import type { Cookie, Page } from "playwright-core";
import { approveDevice, heading, newBrowser, press, signIn, status, watchedBrowser } from "./chromium.js";
import { Stack } from "./stack.js";

const LINK = /^ {2}(http\S+)\n/m;
const FORM = "<form method=post action=/save><button>Save</button></form>";
const PAGES: Record<string, string> = {
  "/home": "<a href=/oauth2/sign_out>Leave</a>",
  "/form": FORM,
  "/sandbox": `<iframe sandbox="allow-forms" srcdoc="${FORM}"></iframe>`,
};
// With options, the request's Sec-Fetch-Mode is no longer `navigate`.
const WORKERS: Record<string, string> = {
  "/plain.js": "fetch(event.request)",
  "/options.js": 'fetch(event.request, { cache: "no-store" })',
};

/** The user of each POST that has reached the backend. */
const posters: unknown[] = [];
const backend = createServer({ keepAliveTimeout: 0 }, ({ method, url = "", headers }, response) => {
  if (method === "POST") posters.push(headers["x-osmo-user"]);
  const call = WORKERS[url];
  if (call !== undefined) {
    response.writeHead(200, { "content-type": "text/javascript" });
    response.end(`addEventListener("fetch", (event) => event.respondWith(${call}));`);
    return;
  }
  if (url === "/form") response.setHeader("referrer-policy", "no-referrer");
  response.writeHead(200, { "content-type": "text/html" }).end(`<!doctype html><h1>Backend</h1>${PAGES[url] ?? ""}`);
}).listen(0, "127.0.0.1");
await once(backend, "listening");
after(() => {
  backend.close().closeAllConnections();
});
const port = String((backend.address() as AddressInfo).port);

describe("a backend's pages", () => {
  const config = '[[routes]]\npath = "/*"\naccess = "signed-in"';
  const stack = new Stack({ flags: ["--backend", `http://127.0.0.1:${port}`], config });
  const home = () => `${stack.url}/home`;

  async function signedIn(test: TestContext, name: string, url = home()): Promise<Page> {
    const page = await newBrowser(test);
    await page.goto(url, { waitUntil: "commit" });
    await signIn(page, name);
    await heading(page, "Backend");
    return page;
  }

  /** Gives the Origin and Sec-Fetch-Site that the form went with, and the answer's status. */
  async function submit(page: Page, form: Pick<Page, "getByRole"> = page) {
    const [response] = await Promise.all([page.waitForResponse(`${stack.url}/save`), form.getByRole("button").click()]);
    const headers = await response.request().allHeaders();
    return [headers.origin, headers["sec-fetch-site"], response.status()];
  }

  async function sessionCookie(page: Page): Promise<Cookie> {
    const cookies = await page.context().cookies();
    return cookies.find(({ name }) => name === "postern_session") ?? assert.fail("there is no session cookie");
  }

  /** Stops at the provider's question, so that no back-channel logout ends the sessions for the gateway. */
  async function signOutEnds(page: Page, cookies: Cookie[]): Promise<void> {
    const replay = async ({ name, value }: Cookie) =>
      (await fetch(home(), { headers: { cookie: `${name}=${value}` } })).status;
    assert.equal(await replay(await sessionCookie(page)), 200);
    await page.goto(`${stack.url}/oauth2/sign_out`);
    await heading(page, "Test provider");
    assert.deepEqual(await Promise.all(cookies.map(replay)), cookies.map(() => 401));
  }

  it("a page with no referrer posts its own form", async (test) => {
    const page = await signedIn(test, "alice", `${stack.url}/form`);
    assert.deepEqual(await submit(page), ["null", "same-origin", 200]);
    assert.ok(posters.includes("alice"));
  });

  it("a sandboxed frame's form is refused", async (test) => {
    const page = await signedIn(test, "bob", `${stack.url}/sandbox`);
    assert.deepEqual(await submit(page, page.frameLocator("iframe")), ["null", "cross-site", 401]);
    assert.ok(!posters.includes("bob"));
  });

  it("a script that fetches the sign-out address changes nothing", async (test) => {
    const page = await signedIn(test, "carol");
    await page.evaluate('fetch("/oauth2/sign_out", { redirect: "manual" })');
    assert.equal(await status(page, home()), 200);
  });

  for (const [script, call] of Object.entries(WORKERS)) {
    describe(`through a service worker that calls ${call}`, () => {
      async function controlled(test: TestContext): Promise<Page> {
        const page = await signedIn(test, "dave");
        await page.evaluate(`navigator.serviceWorker.register("${script}").then(() => navigator.serviceWorker.ready)`);
        assert.ok((await page.reload())?.fromServiceWorker());
        return page;
      }

      it("a reload leads to sign-in once the session has ended", async (test) => {
        const page = await controlled(test);
        const provider = await page.context().newPage();
        await provider.goto(`${stack.provider.issuer}/session/end`);
        await press(provider, "Sign out here too");
        await provider.getByText("You have left the provider.").waitFor();
        assert.equal(await status(page, home()), 401);

        await page.reload({ waitUntil: "commit" });
        await signIn(page, "dave");
        await heading(page, "Backend");
        assert.equal(page.url(), home());
      });

      // Such a navigation has the Sec-Fetch-Dest of a script's request.
      it("a person can still approve a device and sign out", async (test) => {
        const page = await controlled(test);
        await page.goto(await stack.cli()("login", stack.url, "--no-browser").says(LINK));
        await press(page, "Approve");
        await heading(page, "Approved");
        await page.goto(home());
        await press(page, "Leave");
        await heading(page, "Test provider");
        assert.equal(await status(page, home()), 401);
      });
    });
  }

  it("the used callback address leads a signed-in browser on to its page", async (test) => {
    const [page, url] = [await newBrowser(test), `${stack.url}/report?year=2020`];
    await page.goto(url, { waitUntil: "commit" });
    const [callback] = await Promise.all([page.waitForRequest(/\/oauth2\/callback\?/), signIn(page, "erin")]);
    await heading(page, "Backend");
    await page.goto(callback.url());
    await heading(page, "Backend");
    assert.equal(page.url(), url);
  });

  it("sign-out ends both sessions of a browser that signed in twice", async (test) => {
    const page = await signedIn(test, "frank");
    const first = await sessionCookie(page);
    await page.goto(`${stack.url}/oauth2/start?rd=/home`);
    await heading(page, "Backend");
    await signOutEnds(page, [first, await sessionCookie(page)]);
  });

  for (const when of ["one after the other", "at once"]) {
    it(`sign-out ends the sessions of two tabs that return from the provider ${when}`, async (test) => {
      const page = await newBrowser(test);
      const tabs = [page, await page.context().newPage()];
      await Promise.all(tabs.map((tab) => tab.goto(home(), { waitUntil: "commit" })));
      await Promise.all(tabs.map((tab) => heading(tab, "Test provider")));
      const cookies = [];
      for (const tab of tabs) {
        // When callbacks overlap, neither carries the other's cookie. This makes that race certain.
        if (when === "at once") await page.context().clearCookies({ name: "postern_session" });
        await signIn(tab, "grace");
        await heading(tab, "Backend");
        cookies.push(await sessionCookie(tab));
      }
      await signOutEnds(page, cookies);
    });
  }
});

for (const tag of ["img", "iframe"]) {
  // Wrong codes are counted by address, so each needs a gateway of its own.
  describe(`another site's ${tag} elements`, () => {
    const stack = new Stack();

    it("do not use up the tries at a device code", async (test) => {
      // Not newBrowser, since the gateway's policy rightly blocks the frames.
      const { page } = await watchedBrowser({});
      test.after(() => page.context().close());
      await page.goto(`http://localhost:${port}/`);
      // One at a time, since the browser merges loads of the same image.
      for (let load = 0; load < 12; load += 1) {
        const url = `${stack.url}/oauth2/device?user_code=BBBB-BBBB`;
        await page.setContent(`<${tag} src="${url}"></${tag}>`);
      }
      const login = stack.cli()("login", stack.url, "--no-browser");
      await approveDevice(page, await login.says(LINK), "heidi");
    });
  });
}
