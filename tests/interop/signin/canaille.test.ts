import assert from "node:assert/strict";
import { after, before, describe, it, type TestContext } from "node:test";
import type { Page } from "playwright-core";
import { Canaille } from "./canaille.js";
import { echoed, heading, newBrowser, press, status } from "./chromium.js";
import { eventually, freePort } from "./process.js";
import { CLIENT_SECRET, Stack } from "./stack.js";

const canaille = new Canaille(await freePort());
const config = `
[sessions]
recheck_seconds = 1

[[providers]]
name = "canaille"
issuer = "${canaille.issuer}"
client_id = "gateway"
client_secret = "env:IDP_SECRET"
scopes = "openid groups"
# Canaille's sub is the login name. Its preferred_username is a display name that people can edit.
user_claim = "sub"
send_id_token_hint = true
userinfo_has_groups = true
`;

describe("a browser, with Canaille as the provider", () => {
  const stack = new Stack({ config, providers: [] });
  const home = () => `${stack.url}/home`;
  before(async () => {
    const groups = { "osmo-user": ["alice", "bob", "carol", "dave", "erin"], "on-call": ["frank"] };
    await canaille.start(stack.url, CLIENT_SECRET, groups);
    const role = { name: "ops", description: "", policies: [], sync_mode: "force", external_roles: ["on-call"] };
    await stack.asAdmin("PUT", "/api/configs/role/ops", { configs: role });
  });
  after(() => canaille.stop());

  async function signedIn(test: TestContext, name: string): Promise<Page> {
    const page = await newBrowser(test);
    await page.goto(home(), { waitUntil: "commit" });
    await page.getByLabel("Login").fill(name);
    await press(page, "Continue");
    await page.getByRole("textbox", { name: "Password" }).fill(canaille.password);
    await press(page, "Sign in");
    await press(page, "Accept");
    await echoed(page);
    return page;
  }

  async function roles(page: Page): Promise<string[]> {
    const response = await page.request.get(`${stack.url}/api/auth/whoami`);
    assert.equal(response.status(), 200, await response.text());
    return ((await response.json()) as { roles: string[] }).roles;
  }

  it("signs in, and its groups reach roles", async (test) => {
    const page = await signedIn(test, "alice");
    const { headers } = await echoed(page);
    assert.equal(page.url(), home());
    assert.deepEqual([headers["x-osmo-user"], headers["x-osmo-roles"]], ["alice", "osmo-default,osmo-user"]);
  });

  it("gains and loses a role at a recheck", async (test) => {
    const page = await signedIn(test, "bob");
    assert.deepEqual(await roles(page), ["osmo-default", "osmo-user"]);

    await canaille.manage(["set", "group", "on-call", "--members", "frank", "--members", "bob"]);
    await eventually("the new role", async () => (await roles(page)).includes("ops"));
    await canaille.manage(["set", "group", "on-call", "--members", "frank"]);
    await eventually("the role's removal", async () => !(await roles(page)).includes("ops"));
    assert.deepEqual(await roles(page), ["osmo-default", "osmo-user"]);
  });

  // Canaille's refresh has no ID token, and its userinfo leaves an empty list of groups out.
  it("loses a role with the person's last group", async (test) => {
    const page = await signedIn(test, "frank");
    assert.deepEqual(await roles(page), ["ops", "osmo-default"]);
    await canaille.manage(["set", "group", "on-call", "--members", "bob"]);
    await eventually("the role's removal", async () => !(await roles(page)).includes("ops"));
  });

  it("is sent to sign in again once the person revokes the gateway's access", async (test) => {
    const page = await signedIn(test, "carol");
    await page.goto(`${canaille.issuer}/consent/`);
    await page.getByRole("link", { name: "Revoke access" }).click();
    await eventually("the session's end", async () => (await status(page, home())) === 401);

    await page.goto(home(), { waitUntil: "commit" });
    await press(page, "Accept");
    assert.equal((await echoed(page)).headers["x-osmo-user"], "carol");
  });

  // Canaille refuses this refresh with invalid_request, not invalid_grant.
  it("loses its session when the account is locked", async (test) => {
    const page = await signedIn(test, "dave");
    await canaille.manage(["set", "user", "dave", "--lock-date", "2000-01-01T00:00:00+00:00"]);
    await eventually("the session's end", async () => (await status(page, home())) === 401);
  });

  it("signs out here and at the provider, and leaves no credential behind", async (test) => {
    const [page, copy] = [await signedIn(test, "erin"), await newBrowser(test)];
    await copy.context().addCookies(await page.context().cookies());
    assert.equal(await status(copy, home()), 200);

    await page.goto(stack.account);
    const [request] = await Promise.all([page.waitForRequest(/\/oauth\/end_session\?/), press(page, "Sign out")]);
    await heading(page, "Signed out");
    assert.equal(await status(copy, home()), 401);
    await press(page, "Sign in again");
    await page.getByText("Sign in to Gateway").waitFor();

    const hint = new URL(request.url()).searchParams.get("id_token_hint") ?? assert.fail("there is no hint");
    assert.equal(await stack.status(hint), 401, "the hint stays in the browser's history");
  });
});
