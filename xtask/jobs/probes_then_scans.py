"""A mapped array is sampled at random, and then summed from end to end, again and again."""

from pathlib import Path

import numpy

from jobs.common import MIB, write_noise

VALUES = Path("values.u32")
PROBES = 1_000
SCANS = 4


def make() -> None:
    write_noise(VALUES, 768 * MIB)


def run() -> None:
    values = numpy.memmap(VALUES, numpy.uint32, "r")
    places = numpy.random.default_rng(0).integers(values.size, size=PROBES)
    print(sum(int(values[place]) for place in places))
    for _ in range(SCANS):
        print(values.sum(dtype=numpy.uint64))
