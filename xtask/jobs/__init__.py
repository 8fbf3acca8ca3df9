"""Everyday programs for `cargo xtask bench`, written with no thought for the page cache.

Each job is a module with two functions: `make` writes its data in the current directory, and `run`
does the work that is measured.
"""
