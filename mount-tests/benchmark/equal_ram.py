"""Gives each contender the same RAM, in a guest: a busy SSD reader competes with a working set on the HDD."""

import re
from pathlib import Path

from contenders import MERGERFS, RIG, run, tierfs

NAME = "equal RAM: hdd requests"
LATENCY = "equal RAM: mean hdd read"

# One reader is all over 1.5 GiB on the SSD. The other makes 100 reads a second in 128 MiB on the HDD, read once before.
JOB = """
[[ -e /mnt/ssd/big ]] || dd if=/dev/zero of=/mnt/ssd/big bs=1M count=1536 conv=fsync status=none
[[ -e /mnt/hdd/hot ]] || dd if=/dev/zero of=/mnt/hdd/hot bs=1M count=128 conv=fsync status=none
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


def measure(name: str, scratch: Path) -> dict[str, float]:
    """Nothing for the contenders that do not take part: rclone's cache is on disk, and one mergerfs is enough."""
    mount = {
        "bare": "ssd=/mnt/ssd hdd=/mnt/hdd",
        "tierfs": f"{tierfs()} mount /mnt/ssd:/mnt/hdd /mnt/pool -o memory=192MiB",
        "mergerfs": f"{MERGERFS} /mnt/ssd:/mnt/hdd /mnt/pool -o cache.files=off",
    }.get(name)
    if mount is None:
        return {}
    (scratch / "job").write_text(JOB % mount)
    ((requests, microseconds),) = re.findall(
        r"result (\d+) ([\d.]+)", run(RIG / "guest", scratch / "guest", scratch / "job")
    )
    return {NAME: int(requests), LATENCY: float(microseconds) / 1000}
