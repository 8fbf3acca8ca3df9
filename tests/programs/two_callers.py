"""Two functions read the file `data` through one helper: one in a loop, and one at random.

It makes a pass for each line of input. Each function prints its own traceback once, as JSON.
The argument says how they are run: plain, thread, fork, spawn, generator, coroutine, greenlet or mapped.
"""

import asyncio
import json
import mmap
import multiprocessing
import os
import random
import sys
import threading

BLOCK = 16384
HOW = sys.argv[1]


class Table:
    def __init__(self):
        self.file = os.open("data", os.O_RDONLY)
        self.blocks = os.fstat(self.file).st_size // BLOCK
        self.told = set()

    def tell(self):
        frame, frames = sys._getframe(1), []
        if frame.f_back.f_code not in self.told:
            self.told.add(frame.f_back.f_code)
            while frame:
                code = frame.f_code
                frames.append([getattr(code, "co_qualname", code.co_name), code.co_filename, frame.f_lineno])
                frame = frame.f_back
            print(json.dumps(frames), flush=True)

    def read(self, block):
        if HOW == "mapped":
            with mmap.mmap(self.file, 4096, prot=mmap.PROT_READ, offset=block * BLOCK) as page:
                return self.tell() or page[0]
        return self.tell() or os.pread(self.file, BLOCK, block * BLOCK)

    def scan(self):
        for block in range(self.blocks):
            self.read(block)

    def probe(self):
        for _ in range(self.blocks):
            self.read(random.randrange(self.blocks))


def steps(table):
    yield table.scan()
    yield table.probe()


async def scan_and_probe(table):
    await asyncio.sleep(0)
    table.scan()
    table.probe()


def resume(task, depth):
    """Each level adds native frames."""
    return sorted([depth], key=lambda _: resume(task, depth - 1)) if depth else task.switch()


def work(passes):
    table = Table()
    if HOW == "greenlet":
        import greenlet

        def forever():
            while True:
                table.scan()
                table.probe()
                greenlet.getcurrent().parent.switch()

        task = greenlet.greenlet(forever)
    for _ in passes:
        if HOW == "generator":
            sorted(steps(table), key=id)
        elif HOW == "coroutine":
            asyncio.run(scan_and_probe(table))
        elif HOW == "greenlet":
            resume(task, random.randrange(8))
        else:
            table.scan()
            table.probe()
        print("pass", flush=True)


if __name__ == "__main__":
    print("ready", flush=True)
    if HOW in ("fork", "spawn"):
        worker = multiprocessing.get_context(HOW).Process(target=work, args=[list(sys.stdin)])
    else:
        worker = threading.Thread(target=work, args=[sys.stdin])
    if HOW in ("fork", "spawn", "thread"):
        worker.start()
        worker.join()
    else:
        work(sys.stdin)
