// Two functions each have libuv's pool read a file of their own name, for every fourth line of input.
const fs = require("node:fs/promises");
const readline = require("node:readline");
// Keeps the handoffs slow enough for the probes to report each, on any machine.
const { setTimeout: pause } = require("node:timers/promises");

// After a change of function, the first few have no link, since either could be their caller.
const FILES = 64;

async function orders() {
  for (let count = 0; count < FILES; count++) {
    await fs.readFile("orders");
    await pause(10);
  }
}

async function people() {
  for (let count = 0; count < FILES; count++) {
    await fs.readFile("people");
    await pause(10);
  }
}

(async () => {
  console.log("ready");
  let lines = 0;
  for await (const _ of readline.createInterface(process.stdin)) {
    if (lines++ % 4) continue;
    await orders();
    await people();
  }
})();
