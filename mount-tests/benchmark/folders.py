"""Programs that go through folders of a slow tier, with cold caches. The NAS is sshfs with its own defaults."""

import os
import random
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from contenders import Entry, Figures, Mount, run, tierfs
from results import Target

ROUND_TRIP_MS = 5
LINK_MIB_PER_SECOND = 110e6 / (1 << 20)
PHOTO_BYTES = 512 << 10
RELAXED = "recheck=1m"
GREP = "! grep -r no-such-text"


@dataclass
class Counts:
    nas_files: int
    hdd_files: int
    photos: int


def write_files(paths: Iterable[Path], sizes: Callable[[], int]) -> None:
    text = random.Random(1).randbytes(PHOTO_BYTES // 2).hex().encode()
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text[: sizes()])
        # On a tier that keeps whole seconds, tierfs does not cache a file that changed in the last few.
        os.utime(path, (time.time() - 86_400,) * 2)


def fill(scratch: Path, counts: Counts) -> None:
    """Each tree has 15 files in a directory."""
    chance, server = random.Random(5), scratch / "nas.server"

    def small() -> int:
        return chance.randrange(200, 16_000)

    trees = {server / "notes": counts.nas_files, server / "few": counts.nas_files // 3}
    trees |= {scratch / "hdd/sources": counts.hdd_files, scratch / "to-copy": counts.nas_files // 3}
    for top, count in trees.items():
        write_files((top / f"{number // 300}/{number // 15}/file{number}" for number in range(count)), small)
    write_files((server / f"flat/file{number}" for number in range(counts.nas_files)), small)
    write_files((server / f"photos/IMG_{number:04}.jpg" for number in range(counts.photos)), lambda: PHOTO_BYTES)
    write_files((server / f"album/IMG_{number:04}.jpg" for number in range(4 * counts.photos)), lambda: PHOTO_BYTES)


def milliseconds(script: str, directory: Path) -> float:
    """The shell reports the times, which leaves out the start of the shell itself."""
    timed = f"cd {directory}; start=$EPOCHREALTIME; {script} >/dev/null; echo $start $EPOCHREALTIME"
    start, end = map(float, run("bash", "-ec", timed).split())
    return 1000 * (end - start)


def cold(mount: Mount, options: str = "", round_trip: int = ROUND_TRIP_MS) -> Path:
    """Mounts everything anew, and returns where the files of the NAS are."""
    mount.restart(options if mount.name == "tierfs" else "", round_trip)
    return mount.root("nas")


def entry(targets: dict[str, Target], measure: Callable[[Mount], list[float]]) -> Entry:
    """`measure` gives a figure for each row, in order."""

    def figures(mount: Mount) -> Figures:
        return dict(zip(targets, measure(mount), strict=True))

    return targets, lambda mount: lambda: figures(mount)


def times(ratio: float | None) -> Target:
    return Target("ms", ("bare",), ratio)


def on_nas(name: str, script: str, ratio: float | None, options: str = "", round_trip: int = ROUND_TRIP_MS) -> Entry:
    return entry({name: times(ratio)}, lambda mount: [milliseconds(script, cold(mount, options, round_trip))])


def on_hdd(name: str, script: str, ratio: float) -> Entry:
    return entry({name: times(ratio)}, lambda mount: [milliseconds(script, mount.root("hdd"))])


def greps(label: str, tree: str, round_trip: int, ratios: list[float | None]) -> Entry:
    def measure(mount: Mount) -> list[float]:
        by_default = milliseconds(f"{GREP} {tree}", cold(mount, "", round_trip))
        # The other contenders have no `recheck`, so their one cold run serves both rows.
        has_recheck = mount.name == "tierfs"
        relaxed = milliseconds(f"{GREP} {tree}", cold(mount, RELAXED, round_trip)) if has_recheck else by_default
        return [by_default, relaxed, milliseconds(f"{GREP} {tree}", mount.root("nas"))]

    names = [f"{label}: grep -r", f"{label}: grep -r, recheck 1m", f"{label}: grep -r again, recheck 1m"]
    return entry({name: times(ratio) for name, ratio in zip(names, ratios, strict=True)}, measure)


def indexed_grep(mount: Mount) -> list[float]:
    """tierfs has the tree in its SSD cache and its index, and has just been mounted again. The others read the disk."""
    if mount.name == "tierfs":
        options = f"index,recheck=never,ssd_cache.path={mount.scratch}/ssd/.cache,ssd_cache.size=1G"
        mount.restart(options)
        run(tierfs(), "warm", mount.root("hdd") / "sources")
        while "scanning" in run(tierfs(), "status", mount.root("hdd")):
            time.sleep(0.2)
        mount.restart(options)
    before = mount.disk_requests()
    return [milliseconds(f"{GREP} sources", mount.root("hdd")), mount.disk_requests() - before]


def large_file(mount: Mount) -> list[float]:
    mib = min(192, (mount.scratch / "nas.server/far").stat().st_size >> 20)
    return [milliseconds(f"dd if=far bs=1M count={mib} status=none", cold(mount)) / (mib / LINK_MIB_PER_SECOND) / 10]


def copy_to_nas(mount: Mount) -> list[float]:
    target = mount.scratch / "nas.server/inbox"
    run("rm", "-rf", target)
    target.mkdir()
    mount.restart("create=epff" if mount.is_tierfs else "", ROUND_TRIP_MS, only_nas=not mount.is_tierfs)
    return [milliseconds(f"cp -r {mount.scratch}/to-copy inbox/", mount.root("nas"))]


def harmless_scripts(counts: Counts) -> dict[str, str]:
    """Work that prefetch across files cannot help, or helps only with listings."""
    names = " ".join(f"flat/file{n}" for n in random.Random(6).sample(range(counts.nas_files), counts.nas_files // 5))
    return {
        "one file": "{ ls flat; cat flat/file1; }",
        "files at random": f"{{ ls flat; cat {names}; }}",
        "only listing": "ls -R notes",
    }


def bytes_moved(mount: Mount, script: str, options: str) -> int:
    directory, before = cold(mount, options), mount.link_bytes()
    milliseconds(script, directory)
    time.sleep(0.5)
    return mount.link_bytes() - before


def extra_bytes(script: str) -> Callable[[Mount], list[float]]:
    return lambda mount: [100 * bytes_moved(mount, script, "") / bytes_moved(mount, script, "prefetch=readahead") - 100]


def stopped_walk(counts: Counts) -> Callable[[Mount], list[float]]:
    script = f"{{ photos=(album/*); cat ${{photos[@]:0:{counts.photos}}}; }}"
    return lambda mount: [(bytes_moved(mount, script, RELAXED) - counts.photos * PHOTO_BYTES) / (1 << 20)]


def demand_beside_walk(tier: str, script: str, large: str) -> Callable[[Mount], list[float]]:
    """Reads of 4 KiB at random, 20 ms apart, for as long as the walk takes."""

    def measure(mount: Mount) -> list[float]:
        cold(mount, RELAXED)
        path, chance, waits = mount.root(tier) / large, random.Random(7), list[float]()
        with ThreadPoolExecutor(1) as executor, path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            walk, pages = executor.submit(milliseconds, script, mount.root(tier)), path.stat().st_size // 4096
            while not waits or not walk.done():
                started = time.monotonic()
                os.pread(file.fileno(), 4096, 4096 * chance.randrange(pages))
                waits.append(1000 * (time.monotonic() - started))
                time.sleep(0.02)
            walk.result()
        return [sorted(waits)[len(waits) * 99 // 100]]

    return measure


def speeds(counts: Counts) -> list[Entry]:
    entries = [
        greps("nas", "notes", ROUND_TRIP_MS, [2, 5, 20]),
        on_nas("nas: photos, recheck 1m", "cat photos/*", 3, RELAXED),
        on_nas("nas: du", "du -s notes", 2),
        entry({"nas: one large file, time over the link's": Target("%", (), round(100 / 0.9))}, large_file),
        entry({"nas: copying a tree to it": times(0.95)}, copy_to_nas),
        on_hdd("hdd: grep -r", f"{GREP} sources", 3),
        entry(
            {
                "hdd: grep -r after a restart, indexed": times(15),
                "hdd: its requests": Target("requests", (), 0),
            },
            indexed_grep,
        ),
        on_hdd("hdd: du", "du -s sources", 0.95),
        *[on_nas(f"nas: {name}", script, 0.95) for name, script in harmless_scripts(counts).items()],
    ]
    for round_trip, tree in ((1, "notes"), (30, "few")):
        label = f"nas at {round_trip} ms"
        entries += [
            greps(label, tree, round_trip, [None] * 3),
            on_nas(f"{label}: photos, recheck 1m", "cat photos/*", None, RELAXED, round_trip),
            on_nas(f"{label}: du", "du -s notes", None, "", round_trip),
        ]
    return entries


def costs(counts: Counts) -> list[Entry]:
    scripts = harmless_scripts(counts).items()
    beside = {"nas": ("cat album/*", "far"), "hdd": (f"{GREP} sources/[0-5]", "large")}
    return [
        *[entry({f"extra bytes: {name}": Target("%", (), 10)}, extra_bytes(script)) for name, script in scripts],
        entry({"extra bytes: a walk that stops": Target("MiB", (), 16)}, stopped_walk(counts)),
        *[
            entry({f"demand read beside a walk, {tier}, p99": Target("ms", (), 100)}, demand_beside_walk(tier, *work))
            for tier, work in beside.items()
        ],
    ]
