"""A language model's trainer takes short windows from all over a mapped array of tokens."""

from pathlib import Path

import numpy

from jobs.common import MIB, write_noise

CORPUS = Path("corpus.u16")
WINDOWS = 20_000
TOKENS_IN_WINDOW = 1024


def make() -> None:
    write_noise(CORPUS, 768 * MIB)


def run() -> None:
    corpus = numpy.memmap(CORPUS, numpy.uint16, "r")
    starts = numpy.random.default_rng(0).integers(corpus.size - TOKENS_IN_WINDOW, size=WINDOWS)
    print(sum(int(corpus[start : start + TOKENS_IN_WINDOW].sum()) for start in starts))
