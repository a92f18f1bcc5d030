"""Sticks 200 reads on a hung NFS server, and times them and local reads beside them."""

import errno
import os
import threading
import time
from pathlib import Path

files = [os.open(f"pool/far/{number:03}", os.O_RDONLY) for number in range(200)]
go, errors = threading.Event(), []


def read(fd):
    go.wait()
    try:
        os.pread(fd, 4096, 0)
    except OSError as error:
        errors.append(error.errno)


threads = [threading.Thread(target=read, args=[fd]) for fd in files]
for thread in threads:
    thread.start()
Path("/run/opened").write_text("\n")
Path("/run/hung").read_text()
started, slowest = time.monotonic(), 0.0
go.set()
time.sleep(1)
while time.monotonic() - started < 2.5:
    began = time.monotonic()
    assert Path("pool/local/f").read_text() == "local\n"
    slowest = max(slowest, time.monotonic() - began)
    time.sleep(0.1)
assert not errors, "local reads waited for the hung tier"
for thread in threads:
    thread.join()
took = time.monotonic() - started
print(f"local reads within {slowest * 1000:.1f} ms; {len(errors)} reads failed after {took:.1f} s")
assert len(errors) == 200 and set(errors) <= {errno.EIO, errno.ETIMEDOUT} and took < 5
