// Programs that a test starts, and waiting for conditions.

import assert from "node:assert/strict";
import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { setTimeout } from "node:timers/promises";

export class Program {
  stdout = "";
  stderr = "";
  readonly exit: Promise<number | null>;
  private readonly child: ChildProcessWithoutNullStreams;
  private hasEnded = false;

  constructor(command: string, options: string[], env: Record<string, string> = {}) {
    // Only PATH is inherited, so the caller's own profile, proxy and browser stay out of it.
    this.child = spawn(command, options, { env: { PATH: process.env.PATH, ...env }, timeout: 600_000 });
    this.child.stdin.end();
    this.child.stdout.on("data", (data) => (this.stdout += String(data)));
    this.child.stderr.on("data", (data) => (this.stderr += String(data)));
    this.exit = new Promise((resolve) => this.child.on("close", resolve));
    this.child.on("close", () => (this.hasEnded = true));
  }

  /** Waits until the program prints a match, and gives its first group. */
  says(pattern: RegExp): Promise<string> {
    return eventually(`the output ${String(pattern)}`, () => {
      const found = pattern.exec(this.stdout + this.stderr)?.[1];
      assert.ok(found !== undefined || !this.hasEnded, this.stderr);
      return found;
    });
  }

  /** Waits for a successful end, and gives the standard output. */
  async succeeds(): Promise<string> {
    assert.equal(await this.exit, 0, this.stderr);
    return this.stdout;
  }

  async stop(): Promise<void> {
    this.child.kill();
    await this.exit;
  }
}

type Maybe<T> = T | false | undefined;

export async function eventually<T>(what: string, probe: () => Maybe<T> | Promise<Maybe<T>>): Promise<T> {
  const deadline = Date.now() + 60_000;
  for (;;) {
    const found = await probe();
    if (found !== undefined && found !== false) return found;
    assert.ok(Date.now() < deadline, `gave up waiting for ${what}`);
    await setTimeout(100);
  }
}

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return port;
}

export function setting(name: string): string {
  return process.env[name] ?? assert.fail(`${name} is not set; use tests/interop/run signin`);
}
