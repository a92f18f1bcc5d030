"""Checks the synced writes and SQLite commits of earlier runs, and makes more until the power is cut."""

import os
import random
import sqlite3
import sys
import threading
import time
from pathlib import Path


def block(number: int) -> bytes:
    return random.Random(number).randbytes(5000)


def place(number: int) -> int:
    return number * 7919 % 20_011 * 5000


counts = sorted(Path("ssd").glob("count-*"))
for count in counts:
    synced = int(count.read_text() or 0)
    if synced:
        fd = os.open(f"hdd/{count.name}", os.O_RDONLY)
        assert all(os.pread(fd, 5000, place(number)) == block(number) for number in range(synced)), count
print(f"ok: the synced writes of {len(counts)} runs are there")


def database() -> tuple[sqlite3.Connection, int]:
    db = sqlite3.connect("pool/db", isolation_level=None)
    # A commit ends with the unlink of the rollback journal, and SQLite syncs that unlink only with `extra`.
    db.execute("pragma synchronous=extra")
    db.execute("create table if not exists t(b)")
    return db, db.execute("select count(*) from t").fetchone()[0]


db, rows = database()
committed = int(Path("ssd/rows").read_text() or 0) if Path("ssd/rows").exists() else 0
assert db.execute("pragma integrity_check").fetchall() == [("ok",)]
assert rows >= committed, (rows, committed)
db.close()
print(f"ok: SQLite has its {committed} commits")


def commit() -> None:
    (db, rows), count = database(), os.open("ssd/rows", os.O_WRONLY | os.O_CREAT | os.O_SYNC)
    while True:
        rows += db.execute("insert into t values(randomblob(900))").rowcount
        os.pwrite(count, f"{rows:8}".encode(), 0)


def write(name: str) -> None:
    count = os.open(f"ssd/{name}", os.O_WRONLY | os.O_CREAT | os.O_SYNC)
    fd = os.open(f"pool/{name}", os.O_WRONLY | os.O_CREAT)
    for number in range(20_011):
        os.pwrite(fd, block(number), place(number))
        os.fdatasync(fd)
        os.pwrite(count, f"{number + 1:8}".encode(), 0)


threading.Thread(target=commit, daemon=True).start()
threading.Thread(target=write, args=[f"count-{len(counts)}"], daemon=True).start()
time.sleep(1 + int(sys.argv[1]) / 1000)
print("guest exit 0", flush=True)
Path("/proc/sysrq-trigger").write_text("o")
time.sleep(60)
