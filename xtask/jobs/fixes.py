"""For each fix that ampd prints, a program without it and with it, applied as it is written."""

import mmap
import os
import random
import sqlite3
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py  # type: ignore[import-untyped]
import lmdb
import numpy

from jobs import cluster
from jobs import lmdb as store
from jobs.common import KIB, MIB, write_items, write_noise

DATA = 192 * MIB
BLOCK = 128 * KIB
# Of the 128 MiB that each case has.
FITS = 80 * MIB
ROWS = 700_000


def descriptor() -> int:
    return os.open("data", os.O_RDONLY)


def read_blocks(file: int, offsets: range | list[int], drop_from: int = DATA) -> None:
    for offset in offsets:
        os.pread(file, BLOCK, offset)
        if offset >= drop_from and offset % (4 * MIB) == 0:
            os.posix_fadvise(file, drop_from, max(offset - drop_from, 1), os.POSIX_FADV_DONTNEED)


def keep_what_fits(is_fixed: bool) -> None:
    for _ in range(4):
        read_blocks(descriptor(), range(0, DATA, BLOCK), FITS if is_fixed else DATA)


def keep_what_fits_mapped(is_fixed: bool) -> None:
    file = descriptor()
    mapping = mmap.mmap(file, 0, prot=mmap.PROT_READ)
    for offset in list(range(0, DATA, 4 * MIB)) * 4:
        mapping[offset : offset + 4 * MIB : mmap.PAGESIZE]
        if is_fixed and offset >= FITS:
            mapping.madvise(mmap.MADV_DONTNEED, offset, 4 * MIB)
            os.posix_fadvise(file, offset, 4 * MIB, os.POSIX_FADV_DONTNEED)


def reverse(is_fixed: bool) -> None:
    file = descriptor()
    for number in range(4):
        for piece in range(0, DATA, 8 * MIB)[:: -1 if is_fixed and number % 2 else 1]:
            read_blocks(file, range(piece, piece + 8 * MIB, BLOCK))


def shards(is_fixed: bool) -> None:
    file, order, size = descriptor(), random.Random(0), DATA // 3 if is_fixed else DATA
    for start in sorted(list(range(0, DATA, size)) * 3):
        read_blocks(file, order.sample(range(start, start + size, BLOCK), size // BLOCK))


def drop_behind_reader(is_fixed: bool) -> None:
    file, hot = descriptor(), 48 * MIB
    for _ in range(4):
        read_blocks(file, range(0, hot, BLOCK))
        read_blocks(file, range(hot, DATA, BLOCK), hot if is_fixed else DATA)


def drop_behind_writer(is_fixed: bool) -> None:
    file, block = descriptor(), bytes(4 * MIB)
    for _ in range(4):
        read_blocks(file, range(0, FITS, BLOCK))
        with open("snapshot", "wb", buffering=0) as out:
            for _ in range(40):
                out.write(block)
                if is_fixed:
                    os.posix_fadvise(out.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        os.unlink("snapshot")


def numpy_records(is_fixed: bool) -> None:
    array, record = numpy.memmap("data", numpy.uint8, "r")[1:], 48 * KIB
    mapping = getattr(array, "_mmap")
    if is_fixed:
        mapping.madvise(mmap.MADV_RANDOM)
    for offset in random.Random(0).choices(range(0, DATA - record, record), k=3000):
        if is_fixed:
            mapping.madvise(mmap.MADV_WILLNEED, offset, record)
        array[offset : offset + record - 1].sum()


def random_descriptor(is_fixed: bool) -> None:
    file = descriptor()
    if is_fixed:
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
    for offset in random.Random(0).sample(range(0, DATA, BLOCK), 1000):
        os.pread(file, 4 * KIB, offset)
        os.pread(file, 4 * KIB, offset + 4 * KIB)


def sorted_batches(is_fixed: bool) -> None:
    file, chance = descriptor(), random.Random(0)
    offsets = chance.choices(range(0, DATA, 32 * KIB), k=12_000)
    for offset in sorted(offsets) if is_fixed else offsets:
        os.pread(file, 32 * KIB, offset)


def preload(is_fixed: bool) -> None:
    file, offsets = descriptor(), random.Random(0).sample(range(0, DATA, 4 * KIB), 2000)
    for offset in sorted(offsets) if is_fixed else []:
        os.posix_fadvise(file, offset, 4 * KIB, os.POSIX_FADV_WILLNEED)
    for offset in offsets:
        os.pread(file, 4 * KIB, offset)


def threads(is_fixed: bool) -> None:
    def read(start: int) -> None:
        read_blocks(descriptor(), range(start, start + DATA // 4, BLOCK))

    with ThreadPoolExecutor(4 if is_fixed else 1) as pool:
        list(pool.map(read, range(0, DATA, DATA // 4)))


def make_directories() -> None:
    for number in range(1500):
        Path("tree", str(number)).mkdir(parents=True)


def directories_at_once(is_fixed: bool) -> None:
    with ThreadPoolExecutor(8 if is_fixed else 1) as pool:
        list(pool.map(os.listdir, Path("tree").iterdir()))


def larger_direct_requests(is_fixed: bool) -> None:
    file, buffer = os.open("data", os.O_DIRECT), mmap.mmap(-1, MIB if is_fixed else 32 * KIB)
    for offset in range(0, 48 * MIB, len(buffer)):
        os.preadv(file, [buffer], offset)


def one_transaction(is_fixed: bool) -> None:
    with sqlite3.connect("db", isolation_level="DEFERRED" if is_fixed else None) as database:
        for row in range(150):
            database.execute("UPDATE items SET body = randomblob(230) WHERE id = ?", [row])


def compress(is_fixed: bool) -> None:
    block = b"".join(b"GET /item/%d 200\n" % (line % 64) for line in range(60_000))
    with open("log", "wb") as out:
        for _ in range(400):
            out.write(zlib.compress(block, 1) if is_fixed else block)
        os.fsync(out)
    os.unlink("log")


def lmdb_without_readahead(is_fixed: bool) -> None:
    options = lmdb.open(store.STORE, readonly=True, lock=False, readahead=not is_fixed)
    with options as environment, environment.begin() as reader:
        for number in random.Random(0).sample(range(store.KEYS), 3000):
            reader.get(store.key(number))


def make_indexed_items() -> None:
    write_items("db", ROWS)
    sqlite3.connect("db").execute("CREATE INDEX by_start ON items (substr(body, 1, 4))")


def sqlite_index(is_fixed: bool) -> None:
    database, hint = sqlite3.connect("file:db?mode=ro", uri=True), "" if is_fixed else "NOT INDEXED"
    for start in range(3):
        query = f"SELECT count(*) FROM items {hint} WHERE substr(body, 1, 4) = ?"
        database.execute(query, [start.to_bytes(4, "big")]).fetchone()


def postgres_index(is_fixed: bool) -> None:
    # The sum hides the column from its index.
    query = f"SELECT abalance FROM pgbench_accounts WHERE aid{'' if is_fixed else ' + 0'} = 7"
    with cluster.running():
        cluster.call("psql", "-X", *["-c", query] * 3)


def make_matrices() -> None:
    values = numpy.random.default_rng(0).random((6144, 4096))
    with h5py.File("matrices.h5", "w") as file:
        file.create_dataset("by_rows", data=values, chunks=(16, 4096))
        file.create_dataset("by_columns", data=values, chunks=(6144, 16))


def hdf5_chunks(is_fixed: bool) -> None:
    with h5py.File("matrices.h5") as file:
        for column in range(0, 4096, 1024):
            file["by_columns" if is_fixed else "by_rows"][:, column : column + 1024].sum()


def noise() -> None:
    write_noise(Path("data"), DATA)


CASES: dict[str, tuple[Callable[[], None], Callable[[bool], None]]] = {
    "keep-what-fits": (noise, keep_what_fits),
    "keep-what-fits-mapped": (noise, keep_what_fits_mapped),
    "reverse": (noise, reverse),
    "shards": (noise, shards),
    "drop-behind-reader": (noise, drop_behind_reader),
    "drop-behind-writer": (noise, drop_behind_writer),
    "numpy-records": (noise, numpy_records),
    "random-descriptor": (noise, random_descriptor),
    "sorted-batches": (noise, sorted_batches),
    "preload": (noise, preload),
    "threads": (noise, threads),
    "more-readahead": (noise, lambda _: threads(False)),
    "directories-at-once": (make_directories, directories_at_once),
    "larger-direct-requests": (noise, larger_direct_requests),
    "one-transaction": (lambda: write_items("db", 1000), one_transaction),
    "compress": (lambda: None, compress),
    "lmdb": (store.make, lmdb_without_readahead),
    "sqlite-index": (make_indexed_items, sqlite_index),
    "postgres-index": (cluster.make, postgres_index),
    "hdf5-chunks": (make_matrices, hdf5_chunks),
}


def make(case: str) -> None:
    CASES[case][0]()


def run(case: str, variant: str = "plain") -> None:
    CASES[case][1](variant == "fixed")
