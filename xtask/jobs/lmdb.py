"""Lookups in LMDB. Some keys are far more popular than others, and they lie all over the file."""

import random

import lmdb

from jobs.common import MIB

STORE = "store"
KEYS = 600_000
VALUE_BYTES = 700
LOOKUPS = 30_000
# Shares no factor with KEYS, so multiplying by it gives each rank a key of its own.
SCATTER = 370_817


def key(number: int) -> bytes:
    return number.to_bytes(9, "big")


def make() -> None:
    noise = random.Random(0)
    with lmdb.open(STORE, map_size=1024 * MIB) as store, store.begin(write=True) as writer:
        for number in range(KEYS):
            writer.put(key(number), noise.randbytes(VALUE_BYTES), append=True)


def run() -> None:
    chance = random.Random(0)
    with lmdb.open(STORE, readonly=True, lock=False) as store, store.begin() as reader:
        for _ in range(LOOKUPS):
            # Half of the lookups go to an eighth of the keys.
            rank = int(chance.random() ** 3 * KEYS)
            if reader.get(key(rank * SCATTER % KEYS)) is None:
                raise KeyError(rank)
