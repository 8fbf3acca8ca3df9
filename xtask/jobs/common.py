"""Data that several jobs need."""

import random
import subprocess
from pathlib import Path

KIB = 1024
MIB = 1024 * KIB


def write_noise(path: Path, size: int) -> None:
    """Fills a file with bytes that no filesystem can compress or share."""
    noise = random.Random(str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        while (missing := size - file.tell()) > 0:
            file.write(noise.randbytes(min(missing, MIB)))


def write_items(database: str, rows: int) -> None:
    """Makes an SQLite table `items`, whose IDs count from 0, with 230 bytes in each row."""
    statements = f"""
        PRAGMA journal_mode = OFF;
        CREATE TABLE items (id INTEGER PRIMARY KEY, body BLOB);
        INSERT INTO items SELECT value, randomblob(230) FROM generate_series(0, {rows - 1});
    """
    subprocess.run(["sqlite3", database, statements], check=True, stdout=subprocess.DEVNULL)
