"""Whole scans of a RocksDB store. The engine asks for pages ahead of the code that reads them."""

import subprocess

SCANS = 6
STORE = ["--db=store", "--num=1000000", "--value_size=400", "--compression_type=none"]


def db_bench(steps: list[str], *flags: str) -> None:
    command = ["db_bench", *STORE, *flags, "--benchmarks=" + ",".join(steps)]
    subprocess.run(command, check=True)


def make() -> None:
    db_bench(["fillseq", "flush"], "--disable_wal")


def run() -> None:
    db_bench(["readseq"] * SCANS, "--use_existing_db", "--readonly")
