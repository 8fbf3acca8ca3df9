"""Runs one step of one job: `python3 -m jobs epochs make`."""

import importlib
import sys

name, step = sys.argv[1:]
job = importlib.import_module(f"jobs.{name}")
{"make": job.make, "run": job.run}[step]()
