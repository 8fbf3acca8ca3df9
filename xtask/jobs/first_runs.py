"""Programs that run once, cold, on a disk with latency."""

import mmap
import os
import random
import sqlite3
import subprocess
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

from jobs import cluster
from jobs.common import KIB, MIB, write_items, write_noise

PANDAS = "pandas==3.1.2"
ROWS = 600_000
CHECKOUT = Path(__file__).parents[2]


def shell(script: str) -> Callable[[], None]:
    def call() -> None:
        subprocess.run(script, shell=True, check=True, stdout=subprocess.DEVNULL)

    return call


def noise(mebibytes: int) -> Callable[[], None]:
    return lambda: write_noise(Path("data"), mebibytes * MIB)


def sample(number: int) -> Path:
    return Path("samples", f"class{number % 60}", f"{number}.jpg")


def make_samples(count: int) -> None:
    sizes = random.Random(0)
    for number in range(count):
        write_noise(sample(number), sizes.randrange(10 * KIB, 100 * KIB))


def read_samples(count: int, among: int) -> None:
    for number in random.Random(1).sample(range(among), count):
        sample(number).read_bytes()


def make_deep_tree() -> None:
    sizes = random.Random(0)
    for number in range(4096):
        directory = Path("tree", *f"{number // 4:05x}".translate(str.maketrans("", "", "0")))
        write_noise(directory / f"{number}.c", sizes.randrange(KIB, 24 * KIB))


def look_up_rows() -> None:
    database, keys = sqlite3.connect("file:db?mode=ro", uri=True), random.Random(1)
    for _ in range(6000):
        database.execute("SELECT length(body) FROM items WHERE id = ?", [keys.randrange(ROWS)])


def read_backwards() -> None:
    descriptor = os.open("data", os.O_RDONLY)
    for offset in reversed(range(0, os.fstat(descriptor).st_size, 32 * KIB)):
        os.pread(descriptor, 32 * KIB, offset)


def probe() -> None:
    descriptor, pages = os.open("data", os.O_RDONLY), random.Random(1)
    for _ in range(3000):
        os.pread(descriptor, 1, pages.randrange(os.fstat(descriptor).st_size))


def make_archive() -> None:
    chance = random.Random(0)
    with zipfile.ZipFile("archive.zip", "w") as archive:
        for number in range(6000):
            archive.writestr(str(number), chance.randbytes(chance.randrange(4 * KIB, 60 * KIB)))


def read_half_of_archive() -> None:
    with zipfile.ZipFile("archive.zip") as archive:
        for name in random.Random(1).sample(archive.namelist(), 3000):
            archive.read(name)


def make_large_files() -> None:
    for number in range(600):
        write_noise(Path("videos", f"{number:03}.mp4"), 2 * MIB)


def read_headers() -> None:
    for path in sorted(Path("videos").iterdir()):
        with path.open("rb", buffering=0) as file:
            file.read(mmap.PAGESIZE)


def install_pandas() -> None:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--target", "packages", PANDAS]
    subprocess.run(pip, check=True)


def make_working_tree() -> None:
    install_pandas()
    identity = "-c user.name=bench -c user.email=bench@localhost"
    shell(f"cd packages; git init -q; git add .; git {identity} commit -qm all; git gc -q")()


def make_model() -> None:
    import numpy
    import safetensors.numpy

    shapes = {"attention": (768, 2304), "output": (768, 768), "up": (768, 3072), "down": (3072, 768)}
    values = numpy.random.default_rng(0)
    tensors = {
        f"layer{layer}.{name}": values.random(shape, numpy.float32)
        for layer in range(16)
        for name, shape in shapes.items()
    }
    safetensors.numpy.save_file(tensors, "model.safetensors")


def load_model() -> None:
    import safetensors.numpy

    safetensors.numpy.load_file("model.safetensors")


def serve_lookups() -> None:
    with cluster.running():
        cluster.call("pgbench", "--select-only", "--no-vacuum", "--transactions=8000")


CASES: dict[str, tuple[Callable[[], None], Callable[[], None]]] = {
    "lookups": (lambda: write_items("db", ROWS), look_up_rows),
    "epoch": (lambda: make_samples(3600), lambda: read_samples(3600, 3600)),
    "stream": (noise(640), shell("dd if=data of=/dev/null bs=64K status=none")),
    "backwards": (noise(96), read_backwards),
    "half-archive": (make_archive, read_half_of_archive),
    "tar": (make_deep_tree, shell("tar -c tree | cat")),
    "few-probes": (noise(1280), probe),
    "few-files": (lambda: make_samples(7200), lambda: read_samples(360, 7200)),
    "headers": (make_large_files, read_headers),
    "git-status": (make_working_tree, shell("git -C packages --no-optional-locks status")),
    "git-log": (
        shell(f"git -c safe.directory='*' clone -q --bare --no-local {CHECKOUT} history"),
        shell("git -C history log -p"),
    ),
    "pandas": (install_pandas, shell(f"PYTHONPATH=packages {sys.executable} -c 'import pandas'")),
    "postgres": (cluster.make, serve_lookups),
    "safetensors": (make_model, load_model),
}


def make(case: str) -> None:
    CASES[case][0]()


def run(case: str) -> None:
    CASES[case][1]()
