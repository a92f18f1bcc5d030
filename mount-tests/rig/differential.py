"""Runs the same operations on a bare filesystem, and through pools of it and ext4.

    differential.py seed DIR            makes the files that the operations start from
    differential.py compare DIR EXT4    DIR must show what `seed` made; EXT4 is an empty directory

The pools have the filesystem first and second, with the SSD cache off and on, and are used by root and by user 1000.
What works on the bare filesystem must work through each pool, with the same result and the same files afterwards.
What fails there may succeed, on the other tier, but must not touch the file that no operation names.
"""

import contextlib
import errno
import fcntl
import itertools
import mmap
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

USER = 1000
BIG = bytes(range(251)) * 800
SEED = {"a": b"first", "b": b"second", "bystander": b"leave me", "sub/big": BIG}
POOLS = list(itertools.product(["first", "second"], ["plain", "cached"]))
OPERATIONS = []


def operation(function):
    OPERATIONS.append(function)
    return function


def write(path, data, mode="wb"):
    with open(path, mode) as file:
        file.write(data)


def read(path):
    return Path(path).read_bytes()


@operation
def read_and_list():
    return read("sub/big") == BIG, sorted(os.listdir()), os.stat("a").st_size, os.stat("a").st_mtime_ns > 0


@operation
def files_have_their_own_numbers():
    numbers = [os.stat(name).st_ino for name in [*SEED, "sub"]]
    with open("a", "rb") as file:
        return len(set(numbers)), os.fstat(file.fileno()).st_ino == numbers[0]


@operation
def create():
    write("new", BIG)
    write("sub/empty", b"")


@operation
def overwrite():
    read("a")
    write("a", b"FIRST")
    first = read("a")
    write("a", b"again")
    return first, read("a")


@operation
def append():
    write("a", b" and more", "ab")


@operation
def write_at_an_offset():
    read("sub/big")
    with open("sub/big", "r+b", buffering=0) as file:
        file.seek(5000)
        file.write(b"middle")
        file.seek(len(BIG) + 100)
        file.write(b"beyond")
        os.fsync(file.fileno())


@operation
def truncate():
    os.truncate("sub/big", 4097)
    os.truncate("a", 0)
    if read("sub/big") != BIG[:4097]:
        raise OSError(errno.EIO, "the file was not cut")


@operation
def write_through_a_mapping():
    with open("a", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:2] = b"FI"
        mapping.flush()


@operation
def keep_a_backup():
    read("a")
    os.rename("a", "a.bak")
    write("a", b"newer")
    seen = read("a.bak"), os.stat("a").st_ino != os.stat("a.bak").st_ino
    write("a.bak", b"third")
    return seen


@operation
def save_by_rename():
    read("a")
    write("a.tmp", b"saved")
    os.rename("a.tmp", "a")


@operation
def swap_two_files():
    write("b", b"other")
    read("a"), read("b")
    for old, new in [("a", "t"), ("b", "a"), ("t", "b")]:
        os.rename(old, new)


@operation
def rename_a_directory_with_an_open_file():
    with open("sub/big", "rb") as file:
        os.rename("sub", "moved")
        return file.read() == BIG


@operation
def move_into_a_new_directory():
    os.makedirs("x/y")
    os.rename("a", "x/y/a")


@operation
def change_the_case_of_a_file():
    os.rename("a", "t")
    os.rename("t", "A")


@operation
def change_the_case_of_a_directory():
    os.rename("sub", "SUB")
    if "SUB" not in os.listdir():
        raise OSError(errno.ENOTSUP, "the rename did nothing")


@operation
def delete_and_make_again():
    read("a")
    os.unlink("a")
    write("a", b"FIRST")
    shutil.rmtree("sub")
    os.mkdir("sub")


@operation
def read_an_unlinked_file():
    with open("a", "rb") as file:
        os.unlink("a")
        return file.read()


@operation
def refuse_what_is_wrong():
    def code(call, *arguments):
        try:
            call(*arguments)
        except OSError as error:
            return error.errno

    os.mkdir("made")
    return code(os.rmdir, "sub"), code(os.mkdir, "a"), code(open, "a", "x"), code(os.stat, "none")


@operation
def hard_link():
    os.link("a", "link")
    os.unlink("a")


@operation
def symlink():
    os.symlink("a", "link")
    return os.readlink("link")


@operation
def set_times():
    for name in ["a", "sub"]:
        os.utime(name, (1_000_000_000, 1_000_000_000))
    return os.stat("a").st_mtime


@operation
def set_the_mode():
    os.chmod("a", 0o700)
    with open("b", "rb") as file:
        os.fchmod(file.fileno(), 0o700)
    return os.stat("a").st_mode, os.stat("b").st_mode


@operation
def xattrs():
    os.setxattr("a", "user.tag", b"red")
    return os.getxattr("a", "user.tag")


@operation
def lock():
    with open("a", "rb") as first, open("a", "rb") as second:
        fcntl.flock(first, fcntl.LOCK_SH)
        fcntl.flock(second, fcntl.LOCK_SH)


@operation
def sync_a_directory():
    write("new", b"new")
    fd = os.open(".", os.O_RDONLY)
    os.fsync(fd)
    os.close(fd)


def odd_name(name):
    def make_and_move():
        write(name, b"odd")
        os.rename(name, "plain")
        shutil.move("plain", name)
        if name not in os.listdir():
            raise OSError(errno.EINVAL, "the name was changed")

    make_and_move.__name__ = f"odd_name_{len(OPERATIONS)}"
    operation(make_and_move)


for odd in ["caf\udce9", "what?: *", "dot.", "é" * 100, "字" * 100, "x" * 255]:
    odd_name(odd)


def files_here():
    """Files that a filesystem keeps for itself while they are open are left out."""
    paths = [path for path in Path().rglob("*") if not path.name.startswith((".fuse_hidden", ".nfs", "cifs"))]
    return {str(path): None if path.is_dir() else read(path) for path in paths}


def run_one(function, home, uid):
    """The result and the files afterwards, or the error and the bystander. A child runs it, as a SIGBUS can end it."""
    reader, writer = os.pipe()
    if os.fork() == 0:
        try:
            os.setgroups([])
            os.setgid(uid)
            os.setuid(uid)
            os.chdir(home)
            try:
                result = ("done", function(), files_here())
            except (OSError, ValueError) as error:
                result = ("failed", str(error), read("bystander"))
            with os.fdopen(writer, "wb") as pipe:
                pickle.dump(result, pipe)
        finally:
            os._exit(0)
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        result = pipe.read()
    status = os.wait()[1]
    return pickle.loads(result) if result else ("failed", f"wait status {status}", read(home / "bystander"))


def run_all(top, uid):
    return {function.__name__: run_one(function, top / function.__name__, uid) for function in OPERATIONS}


def in_short(result):
    outcome, value, files = result
    sizes = {name: data and (len(data), data[:8]) for name, data in files.items()} if outcome == "done" else files
    return f"{outcome} {value} {sizes}"


def run_name(pool, uid):
    return "-".join([*pool, str(uid)])


def seed(top):
    for pool, uid, function in itertools.product([("bare",), *POOLS], [0, USER], OPERATIONS):
        home = top / run_name(pool, uid) / function.__name__
        (home / "sub").mkdir(parents=True)
        for name, data in SEED.items():
            write(home / name, data)
        if home.stat().st_uid != uid and home.stat().st_mode & 0o2 == 0:
            # FAT gives all files one owner.
            with contextlib.suppress(PermissionError):
                for path in [home, home / "sub", *(home / name for name in SEED)]:
                    os.chown(path, uid, uid)


def compare(top, ext4):
    bare = {uid: run_all(top / run_name(("bare",), uid), uid) for uid in [0, USER]}
    worked = sum(result[0] == "done" for results in bare.values() for result in results.values())
    assert all(results["read_and_list"][0] == "done" for results in bare.values()), bare
    tierfs, mountpoint, wrong = os.environ.get("TIERFS", "tierfs"), Path(tempfile.mkdtemp(dir=ext4.parent)), []
    for order, cache in POOLS:
        tiers = [f"{top}=hdd", f"{ext4}=ssd"][:: 1 if order == "first" else -1]
        options = f"ssd_cache.path={mountpoint}.cache,ssd_cache.size=64M" if cache == "cached" else "memory=64M"
        subprocess.run([tierfs, "mount", ":".join(tiers), mountpoint, "-o", options + ",min_free=0"], check=True)
        try:
            for uid in [0, USER]:
                name = run_name((order, cache), uid)
                for function, got in run_all(mountpoint / name, uid).items():
                    wanted = bare[uid][function]
                    bystander = got[2]["bystander"] if got[0] == "done" else got[2]
                    if (wanted[0] == "done" and got != wanted) or bystander != SEED["bystander"]:
                        wrong.append(f"{name} {function}: {in_short(got)}, and bare: {in_short(wanted)}")
        finally:
            subprocess.run([tierfs, "unmount", mountpoint], check=True)
    print(f"{worked} of {2 * len(OPERATIONS)} operations work on the bare filesystem; {len(wrong)} differ in a pool")
    sys.exit("\n".join(wrong) or 0)


if __name__ == "__main__":
    os.umask(0o022)
    {"seed": seed, "compare": compare}[sys.argv[1]](*(Path(path).resolve() for path in sys.argv[2:]))
