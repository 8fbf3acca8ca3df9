"""Two functions each have a pool read a file of their own name, for each line of input.

The first argument names the pool: executor or arrow. The second is `in-turn` or `together`.
"""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

BLOCK = 1 << 17

if sys.argv[1] == "arrow":
    import pyarrow.csv

    def read_all(name):
        pyarrow.csv.read_csv(name)
else:
    pool = ThreadPoolExecutor(2)

    def read_all(name):
        with open(name, "rb") as file:
            for offset in range(0, os.path.getsize(name), BLOCK):
                pool.submit(os.pread, file.fileno(), BLOCK, offset).result()


def orders():
    read_all("orders")


def people():
    read_all("people")


print("ready", flush=True)
for _ in sys.stdin:
    if sys.argv[2] == "in-turn":
        orders()
        people()
    else:
        threads = [threading.Thread(target=target) for target in (orders, people)]
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))
