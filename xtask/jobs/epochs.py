"""A data loader. Each epoch starts new workers, which read all the small files in a new order."""

import multiprocessing
import random
from pathlib import Path

from jobs.common import write_noise

IMAGES = 8000
CLASSES = 50
EPOCHS = 8
WORKERS = 2
BATCH = 32


def image_path(image: int) -> Path:
    return Path(f"class-{image % CLASSES:02}", f"{image:04}.jpg")


def load(image: int) -> int:
    return len(image_path(image).read_bytes())


def make() -> None:
    sizes = random.Random(0)
    for image in range(IMAGES):
        write_noise(image_path(image), sizes.randint(20_000, 85_000))


def run() -> None:
    # Named, since the default differs between versions of Python.
    forking = multiprocessing.get_context("fork")
    for epoch in range(EPOCHS):
        order = random.Random(epoch).sample(range(IMAGES), IMAGES)
        with forking.Pool(WORKERS) as pool:
            print(sum(pool.imap_unordered(load, order, chunksize=BATCH)))
