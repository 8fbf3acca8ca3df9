"""Passes over a table that does not fit, between lookups in its hot end, all through one helper."""

import os
import random
from pathlib import Path

from jobs.common import MIB, write_noise

TABLE = Path("table")
BLOCK = 64 << 10
SCANNED_BLOCKS = 384 * MIB // BLOCK
HOT_BLOCKS = 64 * MIB // BLOCK
ROUNDS = 8
LOOKUPS = 4 * HOT_BLOCKS


def make() -> None:
    write_noise(TABLE, (SCANNED_BLOCKS + HOT_BLOCKS) * BLOCK)


def read(file: int, block: int) -> bytes:
    return os.pread(file, BLOCK, block * BLOCK)


def scan(file: int) -> None:
    for block in range(SCANNED_BLOCKS):
        read(file, block)


def look_up(file: int, chance: random.Random) -> None:
    for _ in range(LOOKUPS):
        read(file, SCANNED_BLOCKS + chance.randrange(HOT_BLOCKS))


def run() -> None:
    file, chance = os.open(TABLE, os.O_RDONLY), random.Random(0)
    for _ in range(ROUNDS):
        scan(file)
        look_up(file, chance)
