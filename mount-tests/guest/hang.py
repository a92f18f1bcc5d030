"""Sticks 200 reads on a hung NFS server, and checks that local reads go on and that the 200 then time out."""

import errno
import os
import shutil
import subprocess
import threading
import time
from pathlib import Path

files = [os.open(f"pool/far/{number:03}", os.O_RDONLY) for number in range(200)]
go = threading.Event()
errors: list[int | None] = []


def read(fd: int) -> None:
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
go.set()
time.sleep(1)
for _ in range(15):
    assert Path("pool/local/f").read_text() == "local\n"
    time.sleep(0.1)
assert not errors, "local reads waited for the hung tier"
shutil.copyfile("/run/short-timeout.toml", "/run/pool.toml")
subprocess.run(["tierfs", "reload", "pool"], check=True)
for thread in threads:
    thread.join()
assert len(errors) == 200 and set(errors) <= {errno.EIO, errno.ETIMEDOUT}
