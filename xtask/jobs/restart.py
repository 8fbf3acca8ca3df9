"""A service starts with nothing cached, and serves the same third of its customers as last time."""

import random
import sqlite3

from jobs.common import write_items

DATABASE = "customers.db"
CUSTOMERS = 300
ROWS_OF_CUSTOMER = 5000
REQUESTS = 100_000


def make() -> None:
    write_items(DATABASE, CUSTOMERS * ROWS_OF_CUSTOMER)


def run() -> None:
    active = random.Random(0).sample(range(CUSTOMERS), CUSTOMERS // 3)
    # Not seeded: requests never arrive in the same order twice.
    arrivals = random.Random()
    database = sqlite3.connect(f"file:{DATABASE}?mode=ro", uri=True)
    served = 0
    for customer in arrivals.choices(active, k=REQUESTS):
        row = customer * ROWS_OF_CUSTOMER + arrivals.randrange(ROWS_OF_CUSTOMER)
        (size,) = database.execute("SELECT length(body) FROM items WHERE id = ?", [row]).fetchone()
        served += size
    print(served)
