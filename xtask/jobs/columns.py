"""Passes over a chunked HDF5 array, which was written by rows and is read by columns."""

import h5py  # type: ignore[import-untyped]
import numpy

FILE = "grid.h5"
# 384 MiB of 4-byte numbers, in chunks of 256 KiB.
ROWS = 8192
COLUMNS = 12_288
CHUNK_SIDE = 256
PASSES = 8


def make() -> None:
    noise = numpy.random.default_rng(0)
    with h5py.File(FILE, "w") as file:
        grid = file.create_dataset("grid", (ROWS, COLUMNS), "f4", chunks=(CHUNK_SIDE, CHUNK_SIDE))
        for top in range(0, ROWS, CHUNK_SIDE):
            grid[top : top + CHUNK_SIDE] = noise.random((CHUNK_SIDE, COLUMNS), numpy.float32)


def run() -> None:
    with h5py.File(FILE, "r") as file:
        grid = file["grid"]
        for _ in range(PASSES):
            bands = (grid[:, left : left + CHUNK_SIDE] for left in range(0, COLUMNS, CHUNK_SIDE))
            print(max(band.mean(axis=0).max() for band in bands))
