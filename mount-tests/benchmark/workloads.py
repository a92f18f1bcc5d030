"""What is measured."""

import json
import os
import random
import sqlite3
import subprocess
import tarfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import everyday
import folders
import rules
from contenders import RIVALS, TIERFS_BUILDS, TIERFS_VARIANTS, Entry, Figures, Mount, run
from results import Target

UNITS = {"4k": "IOPS", "128k": "MiB/s", "1m": "MiB/s"}
PHASES = {
    "unpack": "tar xf {archive}",
    "list": "ls -lR tree",
    "read": "find tree -type f -exec cat {{}} +",
    "delete": "rm -r tree",
}


@dataclass
class Group:
    """The workloads that share a table in the report."""

    title: str
    contenders: tuple[str, ...] = ("bare", *TIERFS_BUILDS, *RIVALS)


GROUPS = {
    # On trees of small files, mergerfs with its caches off takes minutes, and is slower than with them on.
    "everyday": Group("Everyday work", ("bare", *TIERFS_BUILDS, *TIERFS_VARIANTS, "mergerfs-cached")),
    "folders": Group("Folders on slow tiers", ("bare", *TIERFS_BUILDS, "mergerfs", "rclone")),
    "folder-costs": Group("What prefetch across files costs", ("tierfs",)),
    "rules": Group("Placement rules", ("tierfs",)),
    "warm": Group("Warm files"),
    "hits": Group("Hits in the RAM cache"),
    "cold": Group("Cold reads"),
    "writes": Group("Buffered writes"),
    "tree": Group("A tree of small files", ("bare", *TIERFS_BUILDS, "mergerfs-cached", "rclone")),
    # The rivals have no SSD cache or write-back, and would only repeat the bare figure.
    "ssd-cache": Group("The SSD cache", ("bare", *TIERFS_BUILDS)),
    "write-back": Group("Write-back", ("bare", *TIERFS_BUILDS)),
    "write-back-requests": Group("Write-back requests", TIERFS_BUILDS),
    # rclone's cache is on disk, so RAM does not bound it.
    "equal-ram": Group("Equal RAM", ("bare", *TIERFS_BUILDS, "mergerfs")),
}


@dataclass
class Size:
    seconds: float
    large_mib: int
    tree_files: int
    names: int
    pause_seconds: float
    folder_counts: folders.Counts


def fill(scratch: Path, size: Size) -> None:
    large = size.large_mib
    files = {"ssd/ssd": large // 8, "hdd/hdd": large // 16, "hdd/large": large, "nas.server/far": large // 2}
    files |= {"nas.server/nas": large // 64} | {f"hdd/stream.{n}": large // 8 for n in range(4)}
    block = random.Random(1).randbytes(1 << 20)
    for name, mib in files.items():
        with (scratch / name).open("wb") as file:
            file.writelines([block] * mib)
    sizes = random.Random(2)
    with tarfile.open(scratch / "tree.tar", "w") as archive:
        for number in range(size.tree_files):
            entry = tarfile.TarInfo(f"tree/{number // 300}/{number // 15}/file{number}")
            entry.size = sizes.randrange(200, 16_000)
            archive.addfile(entry, BytesIO(block))
    # On a tier that keeps whole seconds, tierfs does not cache a file that changed in the last few.
    run("touch", "-d", "yesterday", *[scratch / name for name in files])


def fio(*options: str) -> Any:
    common = ("--output-format=json", "--ioengine=psync", "--invalidate=0", "--fadvise_hint=0", "--allow_file_create=0")
    report = run("fio", *common, *options)
    return json.loads(report[report.index("{") :])["jobs"]


def rate(name: str, block: str, *options: str) -> Figures:
    job = fio("--name=job", "--group_reporting", f"--bs={block}", *options)[0]
    field, unit = ("iops", 1) if UNITS[block] == "IOPS" else ("bw_bytes", 1 << 20)
    return {name: (job["read"][field] + job["write"][field]) / unit}


def catalogue(size: Size) -> dict[str, list[Entry]]:
    """The workloads of each of `GROUPS`, except for those that run in a guest."""
    timed = (f"--runtime={size.seconds * 1000:.0f}ms", "--time_based")
    bounded = f"--runtime={size.seconds * 2500:.0f}ms"

    def warm(name: str, tier: str, rw: str, block: str, target: Target, jobs: int = 1, hits: bool = False) -> Entry:
        def prepare(mount: Mount) -> Callable[[], Figures]:
            path = mount.root(tier) / tier
            warming = ("if=/dev/zero", f"of={path}", f"count={path.stat().st_size >> 20}", "conv=notrunc")
            # The other contenders have no RAM cache of their own, and would pass a direct read on to the disk.
            is_direct = hits and mount.is_tierfs
            reading = (f"if={path}", "of=/dev/null", *["iflag=direct"] * is_direct)
            run("dd", "bs=1M", *(warming if "write" in rw else reading))
            options = (
                f"--filename={path}",
                f"--rw={rw}",
                f"--numjobs={jobs}",
                f"--direct={int(is_direct)}",
                "--norandommap",
                "--ramp_time=500ms",
            )
            return lambda: rate(name, block, *options, *timed)

        return {name: target}, prepare

    def cold(name: str, tier: str, block: str, target: Target, *options: str) -> Entry:
        return {
            name: target
        }, lambda mount: lambda: rate(name, block, f"--directory={mount.root(tier)}", bounded, *options)

    def with_full_cache(name: str, target: Target) -> Entry:
        """The cache is soon full, as on a pool that has been up for a while, and then takes no new memory."""

        def prepare(mount: Mount) -> Callable[[], Figures]:
            mount.restart(f"memory={max(size.large_mib // 16, 32)}M" if mount.is_tierfs else "")
            return lambda: rate(name, "1m", f"--directory={mount.root('nas')}", bounded, "--filename=far", "--rw=read")

        return {name: target}, prepare

    def clustered(name: str, together: bool, target: Target) -> Entry:
        def prepare(mount: Mount) -> Callable[[], Figures]:
            path, chance = mount.root("hdd") / "large", random.Random(3)
            firsts = chance.sample(range(0, size.large_mib * 256, 32), round(80 * size.seconds))
            pages = [first + page for first in firsts for page in chance.sample(range(32), 8)]
            if not together:
                chance.shuffle(pages)
            reads = "".join(f"{path} read {page * 4096} 4096\n" for page in pages)
            (mount.scratch / "iolog").write_text(f"fio version 2 iolog\n{path} add\n{path} open\n{reads}")
            return lambda: rate(name, "4k", f"--read_iolog={mount.scratch / 'iolog'}")

        return {name: target}, prepare

    def beside_prefetch(mount: Mount) -> Callable[[], Figures]:
        common = (f"--directory={mount.root('hdd')}", bounded, f"--ramp_time={size.seconds * 500:.0f}ms")
        streams = ("--name=streams", "--filename_format=stream.$jobnum", "--numjobs=4", "--rw=read", "--bs=1m")
        demand = ("--name=demand", "--filename=large", "--rw=randread", "--bs=4k")
        return lambda: {
            "demand read beside streams, p99": fio(*common, *demand, *streams)[0]["read"]["clat_ns"]["percentile"][
                "99.000000"
            ]
            / 1e6
        }

    def with_ssd_cache(name: str, target: Target, mib: int, *timed_job: str) -> Entry:
        """A file of four times the RAM cache is read twice, and then the pool is mounted anew."""

        def prepare(mount: Mount) -> Callable[[], Figures]:
            ssd_cache = f"ssd_cache.path={mount.scratch}/ssd/.cache,ssd_cache.size={max(mib, 2)}M"
            options = f"memory={size.large_mib // 64}M,{ssd_cache}"
            if mount.is_tierfs:
                mount.restart(options)
                for _ in range(2):
                    run("dd", f"if={mount.root('hdd')}/hdd", "of=/dev/null", "bs=1M", "iflag=direct")
                mount.restart(options)
            block = "4k" if target.unit == "IOPS" else "1m"
            return lambda: rate(name, block, f"--directory={mount.root('hdd')}", bounded, *timed_job)

        return {name: target}, prepare

    def written_back(name: str, target: Target, journal: str, job: Callable[[Path], Figures]) -> Entry:
        def prepare(mount: Mount) -> Callable[[], Figures]:
            (mount.scratch / "hdd/back").mkdir(exist_ok=True)
            if mount.is_tierfs:
                ssd_cache = (
                    f"ssd_cache.path={mount.scratch}/ssd/.cache,ssd_cache.size=64M,ssd_cache.journal_size={journal}"
                )
                mount.restart(f"write=back,create=epff,{ssd_cache}")
            for old in (mount.root("hdd") / "back").iterdir():
                old.unlink()
            return lambda: {name: sum(job(mount.root("hdd")).values())}

        return {name: target}, prepare

    def synced_writes(seconds: float) -> Callable[[Path], Figures]:
        options = ("--rw=randwrite", "--fsync=1", f"--runtime={seconds * 1000:.0f}ms", "--time_based")
        return lambda root: rate("", "4k", f"--filename={root}/hdd", *options, f"--size={size.large_mib // 16}m")

    def long_write(root: Path) -> Figures:
        started, mib = time.monotonic(), size.large_mib // 4
        run("dd", "if=/dev/zero", f"of={root}/back/long", "bs=1M", f"count={mib}", "conv=fsync")
        return {"": mib / (time.monotonic() - started)}

    def commits(journal_mode: str) -> Callable[[Path], Figures]:
        def job(root: Path) -> Figures:
            with closing(sqlite3.connect(root / "back/db", isolation_level=None)) as db:
                db.executescript(f"pragma journal_mode={journal_mode}; pragma synchronous=full; create table t(b)")
                started, count = time.monotonic(), 0
                while time.monotonic() - started < size.seconds:
                    count += db.execute("insert into t values(randomblob(500))").rowcount
                return {"": count / (time.monotonic() - started)}

        return job

    def disk_requests(name: str, below: int, job: Callable[[Mount, Path], None]) -> Entry:
        """Counts the HDD's requests for a fixed amount of synced work, with its destaging."""

        def prepare(mount: Mount) -> Callable[[], Figures]:
            directory = mount.scratch / "hdd/counted"
            run("rm", "-rf", directory)
            directory.mkdir()
            (directory / "file").write_bytes(random.Random(4).randbytes(4 << 20))
            ssd_cache = f"ssd_cache.path={mount.scratch}/ssd/.cache,ssd_cache.size=16M,ssd_cache.journal_size=16M"
            mount.restart(f"write=back,create=epff,{ssd_cache}")

            def count() -> Figures:
                before = mount.disk_requests()
                job(mount, mount.root("hdd") / "counted")
                return {name: mount.disk_requests() - before}

            return count

        return {name: Target("requests", (), below - 1)}, prepare

    def scattered_writes(mount: Mount, directory: Path) -> None:
        with (directory / "file").open("r+b", buffering=0) as file:
            for number in range(400):
                os.pwrite(file.fileno(), bytes([number % 256]) * 4096, number * 37 % 400 * 4096)
                os.fdatasync(file.fileno())
        mount.control("unmount")
        mount.stop()

    def counted_commits(journal_mode: str) -> Callable[[Mount, Path], None]:
        def job(mount: Mount, directory: Path) -> None:
            with closing(sqlite3.connect(directory / "db", isolation_level=None)) as db:
                db.executescript(f"pragma journal_mode={journal_mode}; pragma synchronous=full; create table t(b)")
                for _ in range(400):
                    db.executescript("insert into t values(randomblob(900)); select count(*) from t")
            mount.control("flush")

        return job

    def tree(mount: Mount) -> Figures:
        times = {}
        for phase, script in PHASES.items():
            started = time.monotonic()
            script = script.format(archive=mount.scratch / "tree.tar")
            subprocess.run(["sh", "-ec", f"cd {mount.root('ssd')}; {script}"], stdout=subprocess.DEVNULL, check=True)
            times[f"tree: {phase}"] = 1000 * (time.monotonic() - started)
        return times | {"tree: all four": sum(times.values())}

    def bare(block: str, ratio: float | None) -> Target:
        return Target(UNITS[block], ("bare",), ratio)

    def mergerfs(block: str) -> Target:
        return Target(UNITS[block], ("mergerfs",), 1.0)

    cached = ("mergerfs-cached",)
    tree_targets = {f"tree: {phase}": Target("ms", cached, 1.0) for phase in PHASES}
    four_streams = ("--filename_format=stream.$jobnum", "--numjobs=4", "--rw=read")
    return {
        "everyday": [
            (
                everyday.targets(size.names),
                lambda mount: lambda: everyday.measure(mount, size.names, size.pause_seconds),
            )
        ],
        "folders": folders.speeds(size.folder_counts),
        "folder-costs": folders.costs(size.folder_counts),
        "rules": [rules.entry(pairs=size.tree_files // 60)],
        "warm": [
            warm("ssd 4k random read", "ssd", "randread", "4k", bare("4k", 0.9)),
            warm("ssd 4k random write", "ssd", "randwrite", "4k", bare("4k", 0.9)),
            warm("ssd 1m sequential read", "ssd", "read", "1m", bare("1m", 0.9)),
            warm("ssd 1m sequential write", "ssd", "write", "1m", bare("1m", 0.9)),
            warm("kernel-cached hdd 4k read", "hdd", "randread", "4k", bare("4k", 0.9)),
            warm("kernel-cached nas 4k read", "nas", "randread", "4k", bare("4k", 0.9)),
        ],
        "hits": [
            warm(
                f"hit {block}, {jobs} job{'s'[: jobs - 1]}", "hdd", "randread", block, mergerfs(block), jobs, hits=True
            )
            for block in ("4k", "1m")
            for jobs in (1, 4)
        ],
        "cold": [
            cold("cold stream, hdd", "hdd", "1m", bare("1m", 0.95), "--filename=large", "--rw=read"),
            cold("cold stream, sshfs", "nas", "1m", bare("1m", 0.95), "--filename=far", "--rw=read"),
            with_full_cache("cold stream, sshfs, cache full", bare("1m", 0.95)),
            cold("four cold streams, direct", "hdd", "128k", bare("128k", 3.0), *four_streams, "--direct=1"),
            # These are read to their end: a cut would count what has been read ahead as waste.
            cold("four cold streams, buffered", "hdd", "1m", bare("1m", 3.0), *four_streams, "--runtime=60s"),
            clustered("cold clustered 4k, hdd", False, bare("4k", 4.0)),
            clustered("cold 4k, a cluster at a time", True, bare("4k", None)),
            cold("cold uniform 4k, hdd", "hdd", "4k", bare("4k", 0.95), "--filename=large", "--rw=randread"),
            ({"demand read beside streams, p99": Target("ms", (), 100)}, beside_prefetch),
        ],
        "writes": [
            warm("hdd 4k buffered write", "hdd", "write", "4k", bare("4k", 0.8)),
            warm("hdd 1m buffered write", "hdd", "write", "1m", bare("1m", 0.8)),
        ],
        "tree": [(tree_targets | {"tree: all four": Target("ms", cached, 1.5)}, lambda mount: lambda: tree(mount))],
        "ssd-cache": [
            with_ssd_cache(
                "ssd cache, 4k after a remount",
                bare("4k", 50),
                size.large_mib // 10,
                "--filename=hdd",
                "--rw=randread",
                "--direct=1",
            ),
            with_ssd_cache(
                "ssd cache, a stream past it", bare("1m", 0.95), size.large_mib // 10, "--filename=large", "--rw=read"
            ),
        ],
        "write-back": [
            written_back("write-back, 4k with fsync, a burst", bare("4k", 40), "256M", synced_writes(size.seconds)),
            written_back(
                "write-back, 4k with fsync, journal full", bare("4k", None), "4M", synced_writes(4 * size.seconds)
            ),
            written_back("write-back, a long write", bare("1m", 0.9), "256M", long_write),
            *[
                written_back(f"write-back, SQLite {mode}", Target("commits/s", ("bare",), 5), "256M", commits(mode))
                for mode in ("wal", "persist", "delete", "truncate")
            ],
        ],
        "write-back-requests": [
            disk_requests("400 scattered synced writes", 100, scattered_writes),
            *[
                disk_requests(f"400 SQLite commits, {mode}", 400, counted_commits(mode))
                for mode in ("delete", "persist")
            ],
        ],
    }
