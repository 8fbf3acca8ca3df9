"""Passes over records of varying size, packed end to end in one file, in a new order each time."""

import itertools
import os
import random
from pathlib import Path

from jobs.common import KIB, MIB, write_noise

FILE = Path("records")
FILE_BYTES = 384 * MIB
PASSES = 8


def boundaries() -> list[int]:
    """Where each record starts, and where the last one ends."""
    sizes = random.Random(0)
    offsets = [0]
    while offsets[-1] < FILE_BYTES:
        offsets.append(min(offsets[-1] + sizes.randint(50 * KIB, 150 * KIB), FILE_BYTES))
    return offsets


def make() -> None:
    write_noise(FILE, FILE_BYTES)


def run() -> None:
    records = list(itertools.pairwise(boundaries()))
    shuffler = random.Random(1)
    with FILE.open("rb") as file:
        for _ in range(PASSES):
            shuffler.shuffle(records)
            print(sum(len(os.pread(file.fileno(), end - start, start)) for start, end in records))
