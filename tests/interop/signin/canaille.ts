// PyPI's Canaille on loopback, over SQLite, managed with its own command.

import { execFile } from "node:child_process";
import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { Program } from "./process.js";

export class Canaille {
  /** Another site than the gateway's 127.0.0.1, so that the browser applies its cross-site rules. */
  readonly issuer: string;
  readonly password = randomUUID();
  private readonly folder = mkdtempSync(join(tmpdir(), "postern-canaille-"));
  private readonly env: Record<string, string>;
  private server?: Program;

  constructor(private readonly port: number) {
    this.issuer = `http://localhost:${String(port)}`;
    this.env = {
      PYTHONPATH: join(import.meta.dirname, "offline"),
      SECRET_KEY: randomUUID(),
      SERVER_NAME: new URL(this.issuer).host,
      PREFERRED_URL_SCHEME: "http",
      // Its htmx breaks its own content security policy, which fails a test here.
      CANAILLE__HTMX: "false",
      CANAILLE__DATABASE: "sql",
      CANAILLE_SQL__DATABASE_URI: `sqlite:///${join(this.folder, "canaille.sqlite")}`,
      // Closing idle connections races with the gateway's next call on a busy machine.
      CANAILLE_HYPERCORN__KEEP_ALIVE_TIMEOUT: "600",
    };
  }

  /** Starts with the client `gateway`, and with these groups and their members. */
  async start(gateway: string, secret: string, groups: Record<string, string[]>): Promise<void> {
    const ids = new Map(Object.values(groups).flatMap((names) => names.map((name) => [name, randomUUID()])));
    const id = randomUUID();
    const client = {
      id,
      client_id: "gateway",
      client_secret: secret,
      client_name: "Gateway",
      audience: [id],
      token_endpoint_auth_method: "client_secret_basic",
      grant_types: ["authorization_code", "refresh_token"],
      response_types: ["code"],
      scope: ["openid", "groups"],
      redirect_uris: [`${gateway}/oauth2/callback`],
      post_logout_redirect_uris: [`${gateway}/oauth2/signed_out`],
    };
    const dump = {
      client: [client],
      user: [...ids].map(([name, id]) => ({ id, user_name: name, password: this.password })),
      group: Object.entries(groups).map(([name, members]) => ({
        id: randomUUID(),
        display_name: name,
        members: members.map((member) => ids.get(member)),
      })),
    };
    await this.manage(["install"]);
    await this.manage(["restore"], JSON.stringify(dump));
    this.server = new Program("canaille", ["run", "--bind", `127.0.0.1:${String(this.port)}`], this.env);
    await this.server.says(/(Running on)/);
  }

  async manage(options: string[], input = ""): Promise<void> {
    const command = promisify(execFile)("canaille", options, { env: { PATH: process.env.PATH, ...this.env } });
    command.child.stdin?.end(input);
    await command;
  }

  async stop(): Promise<void> {
    await this.server?.stop();
    rmSync(this.folder, { recursive: true });
  }
}
