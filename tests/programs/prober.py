"""Does to the file `data` what each line of input says, and then prints a line."""

import mmap
import os
import random
import sys

PAGE = 4096
file = os.open("data", os.O_RDONLY)
data = mmap.mmap(file, 0, prot=mmap.PROT_READ)
scanned = 0

for line in sys.stdin:
    order, answer = line.strip(), "done"
    places = [random.randrange(len(data) // PAGE - 1) * PAGE for _ in range(200)]
    if order == "probe":
        sum(data[place] for place in places)
    elif order == "pairs":
        for place in places:
            os.pread(file, PAGE, place)
            os.pread(file, PAGE, place + PAGE)
    elif order == "scan":
        sum(data[(scanned + page) * PAGE % len(data)] for page in range(4096))
        scanned += 4096
    elif order == "remap":
        data.close()
        data = mmap.mmap(file, 0, prot=mmap.PROT_READ)
    elif order == "sequential-mapping":
        data.madvise(mmap.MADV_SEQUENTIAL)
    elif order == "sequential-descriptor":
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_SEQUENTIAL)
    elif order == "fork":
        ended, alive = os.pipe()
        answer = os.fork()
        if answer == 0:
            os.close(alive)
            os.read(ended, 1)
            os._exit(0)
    print(answer, flush=True)
