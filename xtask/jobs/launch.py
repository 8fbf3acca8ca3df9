"""A service starts: it loads thousands of small files, and looks up entries in a mapped index."""

import mmap
import random
from pathlib import Path

from jobs.common import KIB, MIB, write_noise

FILES = 3000
INDEX = Path("index")
INDEX_BYTES = 1024 * MIB


def module(number: int) -> Path:
    return Path(f"modules/{number % 60}/{number}.bin")


def make() -> None:
    sizes = random.Random(0)
    for number in range(FILES):
        write_noise(module(number), sizes.randrange(2 * KIB, 30 * KIB))
    write_noise(INDEX, INDEX_BYTES)


def run() -> None:
    choices = random.Random(1)
    loaded = 0
    with INDEX.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as index:
        for number in choices.sample(range(FILES), FILES):
            loaded += len(module(number).read_bytes())
            if number % 2 == 0:
                loaded += index[choices.randrange(INDEX_BYTES)]
    print(loaded)
