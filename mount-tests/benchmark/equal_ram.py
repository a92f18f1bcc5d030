"""Gives each contender the same RAM, in a guest: a busy SSD reader competes with a working set on the HDD."""

import re
import shlex
from pathlib import Path

from contenders import MERGERFS, RIG, run
from results import Target

REQUESTS = "equal RAM: hdd requests"
LATENCY = "equal RAM: mean hdd read"
TARGETS = {REQUESTS: Target("requests", ("bare",), 20), LATENCY: Target("ms", ("bare",), None)}

FILL = """
dd if=/dev/zero of=/mnt/ssd/big bs=1M count=1536 conv=fsync status=none
dd if=/dev/zero of=/mnt/hdd/hot bs=1M count=128 conv=fsync status=none
"""
# One job reads 1.5 GiB on the SSD at random. The other makes 100 reads a second of a warm 128 MiB file on the HDD.
JOB = """
mkdir /mnt/pool; ssd=/mnt/pool hdd=/mnt/pool
%s || exit 1
echo 3 >/proc/sys/vm/drop_caches
cat $hdd/hot >/dev/null
read -r before _ </sys/block/vdb/stat
fio --ioengine=psync --rw=randread --invalidate=0 --fadvise_hint=0 --norandommap --time_based --runtime=60 --minimal \\
  --name=ssd --filename=$ssd/big --bs=64k --name=hdd --filename=$hdd/hot --bs=16k --rate_iops=100 >/run/report || exit 1
read -r after _ </sys/block/vdb/stat
echo "result $((after - before)) $(grep ';hdd;' /run/report | cut -d';' -f40)"
"""


def fill(scratch: Path) -> None:
    """Makes the files in a boot of its own, so that the first contender finds the guest as the others do."""
    (scratch / "job").write_text(FILL)
    run(RIG / "guest", scratch / "guest", scratch / "job")


def measure(name: str, binary: str | None, scratch: Path) -> dict[str, float]:
    if binary:
        mount = f"{shlex.quote(binary)} mount /mnt/ssd:/mnt/hdd /mnt/pool -o memory=192MiB"
    elif name == "mergerfs":
        mount = f"{MERGERFS} /mnt/ssd:/mnt/hdd /mnt/pool -o cache.files=off"
    else:
        mount = "ssd=/mnt/ssd hdd=/mnt/hdd"
    (scratch / "job").write_text(JOB % mount)
    ((requests, microseconds),) = re.findall(
        r"result (\d+) ([\d.]+)", run(RIG / "guest", scratch / "guest", scratch / "job")
    )
    return {REQUESTS: int(requests), LATENCY: float(microseconds) / 1000}
