"""A backup reads a large tree once, beside a database that would fit in memory by itself."""

import subprocess
import time
from pathlib import Path

from jobs.common import MIB, write_items, write_noise

DATABASE = "live.db"
ROWS = 600_000
LOOKUPS = 500_000
TREE = Path("documents")
FILES = 900
HEAD_START_SECONDS = 1

# A scan brings the table in. Keys come from a Lehmer generator, since `random()` takes no seed.
SERVICE = f"""
    SELECT max(substr(body, 1, 1)) IS NULL FROM items;
    WITH RECURSIVE keys(key) AS
        (SELECT 1 UNION ALL SELECT key * 48271 % 2147483647 FROM keys LIMIT {LOOKUPS})
    SELECT sum(length(body)) FROM keys CROSS JOIN items ON id = key % {ROWS};
"""


def make() -> None:
    write_items(DATABASE, ROWS)
    for number in range(FILES):
        write_noise(TREE / f"{number:03}", MIB)


def run() -> None:
    with subprocess.Popen(["sqlite3", "-readonly", DATABASE, SERVICE]) as service:
        time.sleep(HEAD_START_SECONDS)
        pipeline = f"tar --create --file - {TREE} | sha1sum"
        subprocess.run(["bash", "-o", "pipefail", "-c", pipeline], check=True)
    if service.returncode != 0:
        raise subprocess.CalledProcessError(service.returncode, "sqlite3")
