#!/usr/bin/env node
// Runs the program from the package for this platform. Signals, and the way in which it ends, pass through.

const { spawn } = require("node:child_process");
const { constants } = require("node:os");

const SIGNALS = /** @type {const} */ (["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM"]);
const name = `baygate-${process.platform}-${process.arch}`;

/** @param {string} message @returns {never} */
function fail(message) {
  console.error(`error: ${message}`);
  process.exit(1);
}

function program() {
  try {
    return require.resolve(`${name}/baygate`);
  } catch {
    return fail(`the package ${name} is missing. Install its file together with baygate's. There is one for Linux and macOS, on x64 and arm64.`);
  }
}

// A signal that comes while the program starts is handled only after that.
for (const signal of SIGNALS) process.on(signal, () => child.kill(signal));
const child = spawn(program(), process.argv.slice(2), { stdio: "inherit" });

child.on("error", (error) => fail(`cannot run the program in ${name}: ${error.message}`));
child.on("exit", (code, signal) => {
  if (!signal) process.exit(code);
  // Node ignores some signals. The status is then the one that a shell would give.
  process.exitCode = 128 + constants.signals[signal];
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
});
