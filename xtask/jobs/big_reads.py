"""Passes over one file, through a buffer that is far larger than any readahead."""

import io
from pathlib import Path

from jobs.common import MIB, write_noise

FILE = Path("blob")
PASSES = 8


def make() -> None:
    write_noise(FILE, 384 * MIB)


def run() -> None:
    piece = memoryview(bytearray(32 * MIB))
    for _ in range(PASSES):
        with io.FileIO(FILE) as file:
            print(sum(iter(lambda: file.readinto(piece), 0)))
