"""A desktop's work on the SSD tier, done by an ordinary user, with warm caches and a pause before each step."""

import os
import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from contenders import AS_USER, USER_ID, Mount, run
from results import Target

# Longer than the second for which the kernel keeps what nothing watches.
PAUSE_SECONDS = 1.1
MODULES = "argparse, asyncio, decimal, email.parser, http.client, json, logging, unittest"
HEADERS = ("algorithm", "chrono", "filesystem", "iostream", "map", "regex", "thread", "vector")
INCLUDES = "c++/*", "*/c++/*", "c++/*/backward", "gcc", "*-linux-gnu", "."


@dataclass
class Step:
    name: str
    script: str
    # The least share of the bare disk's speed.
    target: float | None
    # A step that changes nothing is run twice beforehand.
    is_read_only: bool = True


def steps(names: int) -> list[Step]:
    includes = f'$(printf -- "-isystem %s " {" ".join(f"include/{pattern}" for pattern in INCLUDES)})'
    return [
        Step("find", "find tree", 0.5),
        Step("du", "du -s tree", 0.5),
        Step("grep -r", "! grep -r no-such-text tree", 0.3),
        Step("git status", "git -C tree status", 0.5),
        Step("starting Python", f"PYTHONHOME=$PWD/python /usr/bin/python3 -c 'import {MODULES}'", 0.75),
        Step("preprocessing C++", f"g++ -E -nostdinc {includes} main.cpp", 0.6),
        Step(f"ls -l of {names // 10:,} names", "ls -l few", None),
        Step(f"ls -l of {names:,} names", "ls -l many", 0.125),
        Step("unpacking", "tar xf $ARCHIVE -C unpacked", 0.2, is_read_only=False),
        Step("deleting", "rm -r unpacked/tree", 0.25, is_read_only=False),
    ]


def targets(names: int) -> dict[str, Target]:
    return {step.name: Target("ms", ("bare",), step.target) for step in steps(names)}


def fill(scratch: Path, names: int) -> None:
    """The repository's own files lie beside the tree, so that every step works on the same 9,000 files."""
    top = scratch / "ssd/everyday"
    (top / "unpacked").mkdir(parents=True)
    run("tar", "xf", scratch / "tree.tar", "-C", top)
    git = ("git", "-C", top / "tree", "-c", "user.name=bench", "-c", "user.email=bench@localhost", "-c", "gc.auto=0")
    run(*git, "init", "--separate-git-dir=../repository")
    (top / "tree/.git").write_text("gitdir: ../repository\n")
    run(*git, "add", ".")
    run(*git, "commit", "-qm", "Add the tree")
    library = Path(run("/usr/bin/python3", "-c", "import os; print(os.__file__)").strip()).parent
    shutil.copytree(library, top / "python/lib" / library.name, ignore_dangling_symlinks=True)
    shutil.copytree("/usr/include", top / "include", ignore_dangling_symlinks=True)
    shutil.copytree(run("g++", "-print-file-name=include").strip(), top / "include/gcc")
    (top / "main.cpp").write_text("".join(f"#include <{header}>\n" for header in HEADERS))
    for directory, count in (("few", names // 10), ("many", names)):
        (top / directory).mkdir()
        for number in range(count):
            os.mknod(top / directory / f"name{number}", 0o644)
    run("chown", "-R", f"{USER_ID}:{USER_ID}", top)
    os.chown(top.parent, USER_ID, USER_ID)


def measure(mount: Mount, names: int, pause: float) -> dict[str, float]:
    """The milliseconds of each step."""

    def timed(step: Step) -> float:
        environment = {"PATH": "/usr/bin:/bin", "HOME": "/nonexistent", "ARCHIVE": str(mount.scratch / "tree.tar")}
        # The shell reports the times, which leaves out the start of the shell itself.
        script = f"cd {mount.root('ssd')}/everyday; start=$EPOCHREALTIME; {step.script} >/dev/null"
        command = [*AS_USER, "bash", "-ec", f"{script}; echo $start $EPOCHREALTIME"]
        report = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=900).stdout
        start, end = map(float, report.split())
        return 1000 * (end - start)

    for step in 2 * steps(names):
        if step.is_read_only:
            timed(step)
    times = {}
    for step in steps(names):
        time.sleep(pause)
        times[step.name] = timed(step)
    return times
