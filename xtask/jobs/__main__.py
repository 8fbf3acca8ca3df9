"""Runs one step of one job: `python3 -m jobs epochs make`. Some modules also take a case's name."""

import importlib
import sys

name, step, *arguments = sys.argv[1:]
job = importlib.import_module(f"jobs.{name}")
{"make": job.make, "run": job.run}[step](*arguments)
