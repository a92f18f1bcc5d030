"""An nbdkit plugin that times an image file like a 7200 rpm disk: 8 ms a seek, 150 MB/s, one request at a time.

A request within 4 MiB of the head needs no seek. `stats=FILE` is kept at "REQUESTS SEEKS BYTES BUSY_MS".
"""

import os
import time
from dataclasses import dataclass

API_VERSION = 2
SEEK_S, BYTES_PER_S, NEAR = 0.008, 150e6, 4 << 20


@dataclass
class Disk:
    head: int = 0
    requests: int = 0
    seeks: int = 0
    moved: int = 0
    busy: float = 0.0
    free_at: float = 0.0


files: dict[str, int] = {}
disk = Disk()


def config(key: str, value: str) -> None:
    files[key] = os.open(value, os.O_RDWR | os.O_CREAT, 0o644)


def open(readonly: bool) -> int:
    return files["image"]


def get_size(fd: int) -> int:
    return os.fstat(fd).st_size


def spend(offset: int, size: int) -> None:
    seek = abs(offset - disk.head) > NEAR
    cost = seek * SEEK_S + size / BYTES_PER_S
    disk.head = offset + size
    disk.requests += 1
    disk.seeks += seek
    disk.moved += size
    disk.busy += cost
    if "stats" in files:
        line = f"{disk.requests} {disk.seeks} {disk.moved} {disk.busy * 1000:.0f}"
        os.pwrite(files["stats"], line.ljust(63).encode() + b"\n", 0)
    # Up to 1 ms of the rig's own overhead counts towards the request, so streaming reaches the full rate.
    disk.free_at = max(disk.free_at, time.monotonic() - 0.001) + cost
    time.sleep(max(0.0, disk.free_at - time.monotonic()))


def pread(fd: int, buffer: memoryview, offset: int, flags: int) -> None:
    os.preadv(fd, [buffer], offset)
    spend(offset, len(buffer))


def pwrite(fd: int, buffer: memoryview, offset: int, flags: int) -> None:
    os.pwrite(fd, buffer, offset)
    spend(offset, len(buffer))


def flush(fd: int, flags: int) -> None:
    pass
