// Makes two npm packages: the launcher, and the program for this platform. Usage: node pack.mjs PROGRAM FOLDER

import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

const PLATFORMS = ["darwin-arm64", "darwin-x64", "linux-arm64", "linux-x64"];
const [program = "", folder = ""] = process.argv.slice(2).map((path) => resolve(path));
const version = execFileSync(program, ["--version"], { encoding: "utf8" }).trim().split(" ")[1];

/** @param {string} path */
const beside = (path) => fileURLToPath(new URL(path, import.meta.url));

/** @param {string} file @param {object} fields */
function pack(file, fields) {
  const cwd = mkdtempSync(join(tmpdir(), "baygate-npm-"));
  for (const path of [file, beside("../../LICENSE-MIT"), beside("../../LICENSE-APACHE")]) cpSync(path, join(cwd, basename(path)));
  writeFileSync(join(cwd, "package.json"), JSON.stringify({ ...fields, version, license: "MIT OR Apache-2.0" }, null, 2));
  execFileSync("npm", ["pack", "--silent", "--pack-destination", folder], { cwd, stdio: "inherit" });
  rmSync(cwd, { recursive: true });
}

pack(program, {
  name: `baygate-${process.platform}-${process.arch}`,
  description: "The program baygate for one platform",
  os: [process.platform],
  cpu: [process.arch],
});

// They are optional peers, which npm never fetches by itself. Nothing is published, so in a registry these
// names could be anyone's. Once they are yours there, make them `optionalDependencies`.
const names = PLATFORMS.map((platform) => `baygate-${platform}`);
pack(beside("baygate.cjs"), {
  name: "baygate",
  description: "A gateway to eBay: verified events, whole orders, shipments and stock",
  bin: { baygate: "baygate.cjs" },
  engines: { node: ">=18" },
  peerDependencies: Object.fromEntries(names.map((name) => [name, version])),
  peerDependenciesMeta: Object.fromEntries(names.map((name) => [name, { optional: true }])),
});
