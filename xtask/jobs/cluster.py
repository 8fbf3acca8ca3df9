"""Debian's PostgreSQL in the working directory, with its default settings and a private socket."""

import contextlib
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

OWNER = "postgres"


def call(program: str, *arguments: str) -> None:
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    environment = {"PGHOST": str(Path("cluster").resolve()), "PGDATABASE": "postgres"}
    command = [str(programs / program), *arguments]
    subprocess.run(command, check=True, user=OWNER, env=environment, stdout=subprocess.DEVNULL)


@contextlib.contextmanager
def running() -> Iterator[None]:
    options = f"-c listen_addresses= -k {Path('cluster').resolve()}"
    call("pg_ctl", "-D", "cluster", "-l", "cluster/log", "-o", options, "start")
    try:
        yield
    finally:
        call("pg_ctl", "-D", "cluster", "stop")


def make() -> None:
    """Makes pgbench's tables, with two million accounts."""
    Path("cluster").mkdir()
    shutil.chown("cluster", OWNER)
    call("initdb", "-D", "cluster", "-A", "trust", "--no-locale")
    with running():
        call("pgbench", "--initialize", "--quiet", "--scale=20")
