"""A report on TPC-H's tables in Parquet, made again and again. Each query reads a few columns."""

import subprocess

import duckdb

TABLES = ["lineitem", "orders", "partsupp"]
REFRESHES = 6
REPORT = [
    """SELECT l_returnflag, avg(l_quantity), sum(l_extendedprice * (1 - l_discount))
       FROM lineitem GROUP BY ALL""",
    "SELECT count(*) FILTER (contains(l_comment, 'express')) FROM lineitem",
    "SELECT sum(l_orderkey), sum(l_partkey), sum(l_suppkey), avg(l_shipdate) FROM lineitem",
    """SELECT o_orderpriority, sum(o_totalprice), avg(strlen(o_comment))
       FROM orders GROUP BY ALL""",
    "SELECT avg(ps_supplycost), avg(strlen(ps_comment)) FROM partsupp",
]


def make() -> None:
    what = ["--scale-factor", "2", "--tables", ",".join(TABLES)]
    subprocess.run(["tpchgen-cli", "parquet", "--quiet", *what, "--output-dir", "."], check=True)


def run() -> None:
    with duckdb.connect() as engine:
        engine.execute("SET threads = 2; SET memory_limit = '100MB'")
        # Or the engine would keep pieces of the files in its own memory.
        engine.execute("SET enable_external_file_cache = false")
        for table in TABLES:
            engine.execute(f"CREATE VIEW {table} AS FROM read_parquet('{table}.parquet')")
        for query in REPORT * REFRESHES:
            print(engine.execute(query).fetchall())
