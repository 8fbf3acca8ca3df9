// Two functions each have libuv's pool read a file of their own name, for each line of input.
const fs = require("node:fs/promises");
const readline = require("node:readline");

async function orders() {
  for (let count = 0; count < 16; count++) await fs.readFile("orders");
}

async function people() {
  for (let count = 0; count < 16; count++) await fs.readFile("people");
}

(async () => {
  console.log("ready");
  for await (const _ of readline.createInterface(process.stdin)) {
    await orders();
    await people();
  }
})();
