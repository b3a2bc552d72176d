import assert from "node:assert/strict";
import { describe, it } from "node:test";
import { freePort } from "./process.js";
import { Stack } from "./stack.js";

const TYPES = "type.googleapis.com/envoy.extensions.filters";

function address(port: number) {
  return { socket_address: { address: "127.0.0.1", port_value: port } };
}

/** An Envoy that fetches the gateway's keys, and answers a verified request with the user's name. */
function bootstrap(port: number, gateway: string) {
  const provider = {
    issuer: gateway,
    audiences: ["osmo"],
    remote_jwks: { http_uri: { uri: `${gateway}/api/auth/keys`, cluster: "postern", timeout: "30s" } },
    claim_to_headers: [{ claim_name: "unique_name", header_name: "x-user" }],
  };
  const jwtAuthn = {
    "@type": `${TYPES}.http.jwt_authn.v3.JwtAuthentication`,
    providers: { postern: provider },
    rules: [{ match: { prefix: "/" }, requires: { provider_name: "postern" } }],
  };
  const route = {
    match: { prefix: "/" },
    direct_response: { status: 200 },
    response_headers_to_add: [{ header: { key: "x-user", value: "%REQ(x-user)%" } }],
  };
  const manager = {
    "@type": `${TYPES}.network.http_connection_manager.v3.HttpConnectionManager`,
    stat_prefix: "test",
    route_config: { virtual_hosts: [{ name: "all", domains: ["*"], routes: [route] }] },
    http_filters: [
      { name: "jwt_authn", typed_config: jwtAuthn },
      { name: "router", typed_config: { "@type": `${TYPES}.http.router.v3.Router` } },
    ],
  };
  const endpoints = [{ lb_endpoints: [{ endpoint: { address: address(Number(new URL(gateway).port)) } }] }];
  return {
    static_resources: {
      listeners: [{ address: address(port), filter_chains: [{ filters: [{ name: "http", typed_config: manager }] }] }],
      clusters: [{ name: "postern", load_assignment: { cluster_name: "postern", endpoints } }],
    },
  };
}

describe("Envoy's jwt_authn", () => {
  const stack = new Stack({ flags: ["--base-path", "/prod"] });

  it("accepts a Postern JWT with the published keys, and refuses an altered one", async () => {
    const port = await freePort();
    const config = JSON.stringify(bootstrap(port, stack.url));
    const envoy = stack.run("envoy", ["--config-yaml", config, "--disable-hot-restart", "--concurrency", "1"]);
    await envoy.says(/(starting workers)/);
    const send = (jwt: string) =>
      fetch(`http://127.0.0.1:${String(port)}/`, { headers: { authorization: `Bearer ${jwt}` } });
    const exchanged = await stack.asAdmin("POST", "/api/auth/jwt/access_token", { token: stack.password });
    const { token } = exchanged as { token: string };

    const accepted = await send(token);
    assert.deepEqual([accepted.status, accepted.headers.get("x-user")], [200, "admin"]);

    const [header, claims = "", signature] = token.split(".");
    const altered = Buffer.from(claims, "base64url").toString().replace('"admin"', '"other"');
    const refused = await send([header, Buffer.from(altered).toString("base64url"), signature].join("."));
    assert.deepEqual([refused.status, await refused.text()], [401, "Jwt verification fails"]);
  });
});
