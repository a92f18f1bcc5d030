"""The tiers, and the filesystems that are mounted over them."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from results import Target

RIG = Path(__file__).resolve().parent.parent / "rig"
TIERS = ("ssd", "hdd", "nas")
TIERFS_BUILDS = ("tierfs", "baseline")
# The same tierfs with `recheck=never`, and mounted by an ordinary user.
TIERFS_VARIANTS = ("tierfs-never", "tierfs-user")
RIVALS = ("mergerfs", "mergerfs-cached", "rclone")
NAMES = ("bare", *TIERFS_BUILDS, *TIERFS_VARIANTS, *RIVALS)
USER_ID = 65534
AS_USER = ("setpriv", f"--reuid={USER_ID}", f"--regid={USER_ID}", "--clear-groups")
MERGERFS_CACHES = "cache.files=auto-full,cache.readdir=true,cache.symlinks=true," + ",".join(
    f"cache.{kind}=3600" for kind in ("entry", "negative_entry", "attr")
)
MERGERFS = os.environ.get("MERGERFS", "mergerfs")


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
    if done.returncode:
        raise SystemExit(f"bench: {' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def tierfs() -> str:
    return os.path.realpath(os.environ["TIERFS"])


def version(name: str, binary: str | None) -> str:
    program = binary or ("rclone" if name == "rclone" else MERGERFS)
    # mergerfs prints its version and then exits with an error.
    output = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=60, check=False)
    found = re.search(r"\d+\.\d+(\.\d+)?", output.stdout + output.stderr)
    return found[0] if found else "unknown"


def admit_user(scratch: Path) -> None:
    """Gives the ordinary user a mountpoint, a tierfs and, in this mount namespace, a /dev/fuse as on a desktop."""
    scratch.chmod(0o755)
    os.chown(scratch / "pool", USER_ID, USER_ID)
    shutil.copy(tierfs(), scratch / "tierfs")
    run("mknod", "-m", "666", scratch / "fuse", "c", "10", "229")
    run("mount", "--bind", scratch / "fuse", "/dev/fuse")


@contextmanager
def tiers(scratch: Path) -> Iterator[None]:
    try:
        for tier in TIERS:
            run(RIG / "tier", "lan" if tier == "nas" else tier, scratch / tier)
        (scratch / "pool").mkdir()
        admit_user(scratch)
        yield
    finally:
        for tier in TIERS:
            subprocess.run([RIG / "tier", "down", scratch / tier], capture_output=True, check=False)


@dataclass
class Mount:
    """One contender over the tiers. `binary` is set for each kind of tierfs, and every workload treats those alike."""

    name: str
    binary: str | None
    scratch: Path
    daemon: subprocess.Popen[bytes] | None = None
    has_other_link: bool = False

    @property
    def is_tierfs(self) -> bool:
        return self.binary is not None

    @property
    def pid(self) -> int | None:
        return self.daemon.pid if self.daemon else None

    def restart(self, options: str, round_trip_ms: int | None = None, only_nas: bool = False) -> None:
        """Mounts again, with none of the tiers' data in the kernel's cache. Only tierfs takes `options`.

        With a round trip, the NAS is mounted anew too, behind such a link and with sshfs's own defaults. `only_nas` has
        a rival put new files there.
        """
        self.stop()
        if round_trip_ms is not None:
            run("rm", "-rf", self.scratch / "ssd/.rclone")
            run(RIG / "tier", "down", self.scratch / "nas")
            run(RIG / "tier", "share", self.scratch / "nas", str(round_trip_ms))
            self.has_other_link = True
        for tier in TIERS[:2]:
            run(RIG / "tier", "cold", self.scratch / tier)
        Path("/proc/sys/vm/drop_caches").write_text("1")
        if self.name == "bare":
            return
        with (self.scratch / "log").open("w") as log:
            # A daemon has a session of its own, as in real use, and must still end with the benchmark.
            launcher = [*AS_USER * (self.name == "tierfs-user"), "setpriv", "--pdeathsig=KILL"]
            tiers = TIERS[2:] if only_nas else TIERS
            self.daemon = subprocess.Popen(
                launcher + command(self.name, self.binary, self.scratch, tiers) + ["-o", options] * bool(options),
                stderr=log,
                start_new_session=True,
            )
        # Not even root may look into a user's mount.
        while f" {self.scratch}/pool " not in Path("/proc/self/mounts").read_text():
            if self.daemon.poll() is not None:
                raise SystemExit(f"bench: {self.name} did not mount:\n{(self.scratch / 'log').read_text()}")
            time.sleep(0.02)
        run(*AS_USER, "stat", self.scratch / "pool")

    def stop(self) -> None:
        if self.daemon:
            subprocess.run(["umount", "-cl", self.scratch / "pool"], capture_output=True, check=False)
            with suppress(subprocess.TimeoutExpired):
                self.daemon.wait(0 if self.name == "rclone" else 10)
            self.daemon.kill()
            self.daemon.wait()
            self.daemon = None

    def control(self, subcommand: str) -> None:
        """Runs a tierfs subcommand on the pool."""
        assert self.binary
        run(self.binary, subcommand, self.scratch / "pool")

    def root(self, tier: str) -> Path:
        """Where the files of a tier are found."""
        return self.scratch / (tier if self.name == "bare" else "pool")

    def disk_requests(self) -> int:
        return int((self.scratch / "hdd.stats").read_text().split()[0])

    def link_bytes(self) -> int:
        """What the server of the NAS has sent."""
        return int((self.scratch / "nas.stats").read_text())

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().split()[13:15] if self.pid else []
        return sum(map(int, fields)) / os.sysconf("SC_CLK_TCK")

    def peak_mib(self) -> float:
        return int(Path(f"/proc/{self.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024 if self.pid else 0


Figures = dict[str, float]
# A workload prepares a fresh mount, and returns the part that is timed.
Workload = Callable[[Mount], Callable[[], Figures]]
# A workload, with the name and the target of each row that it measures.
Entry = tuple[dict[str, Target], Workload]


def command(name: str, binary: str | None, scratch: Path, tiers: tuple[str, ...]) -> list[str]:
    paths, pool = [str(scratch / tier) for tier in tiers], str(scratch / "pool")
    # The NAS is an sshfs, whose files are not kept without `trust_mtime`. The peers go by the mtime too.
    mount = ["mount", "--foreground", ":".join(paths), pool, "-o", "trust_mtime"]
    if name == "tierfs-user":
        return [str(scratch / "tierfs"), *mount]
    if binary:
        return [binary, *mount] + ["-o", "recheck=never"] * (name == "tierfs-never")
    # rclone refuses a union of one directory.
    source = ":union:" if len(paths) > 1 else paths[0]
    mergerfs = [MERGERFS, "-f", ":".join(paths), pool, "-o"]
    return {
        "mergerfs": [*mergerfs, "allow_other,category.create=ff,minfreespace=1M,cache.files=off"],
        "mergerfs-cached": [*mergerfs, f"allow_other,category.create=ff,minfreespace=1M,{MERGERFS_CACHES}"],
        "rclone": ["rclone", "mount", source, pool, "--union-upstreams", " ".join(paths), "--union-create-policy=ff"]
        + ["--vfs-cache-mode=full", "--allow-other", "--config=/dev/null", f"--cache-dir={scratch}/ssd/.rclone"],
    }[name]


@contextmanager
def mounted(name: str, binary: str | None, scratch: Path) -> Iterator[Mount]:
    mount = Mount(name, binary, scratch)
    try:
        mount.restart("")
        yield mount
    finally:
        mount.stop()
    if mount.has_other_link:
        run(RIG / "tier", "down", scratch / "nas")
        run(RIG / "tier", "lan", scratch / "nas")
    run("rm", "-rf", scratch / "ssd/.rclone", scratch / "ssd/.cache")
