// Two functions read the file `data` through one helper, once for each line of input.
const fs = require("fs");
const BLOCK = 16384;
const [file, block] = [fs.openSync("data"), Buffer.alloc(BLOCK)];
const blocks = fs.fstatSync(file).size / BLOCK;

function read(index) {
  fs.readSync(file, block, 0, BLOCK, index * BLOCK);
}
function scan() {
  for (let index = 0; index < blocks; index++) read(index);
}
function probe() {
  for (let count = 0; count < blocks; count++) read(Math.floor(Math.random() * blocks));
}

fs.writeSync(1, "ready\n");
while (fs.readSync(0, block, 0, 1) > 0) {
  scan();
  probe();
  fs.writeSync(1, "pass\n");
}
