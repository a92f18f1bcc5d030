"""contract.py CHECK VIEW TIER: runs one check of what programs expect. VIEW shows the directory TIER, or is TIER."""

import ctypes
import ctypes.util
import errno
import fcntl
import mmap
import os
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path

LIBC = ctypes.CDLL(None, use_errno=True)
RWF_NOAPPEND = 0x20
USER = "setpriv --reuid=1000 --regid=1000 --clear-groups"


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def errno_of(work):
    try:
        work()
    except OSError as error:
        return error.errno
    return 0


def sh(script, cwd):
    return subprocess.run(["bash", "-euc", script], cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def as_user(work):
    if (child := os.fork()) == 0:
        os.setgroups([])
        os.setgid(1000)
        os.setuid(1000)
        os._exit(errno_of(work))
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def eventually(condition):
    started = time.monotonic()
    while not condition():
        assert time.monotonic() - started < 100
        time.sleep(0.05)


class Aio:
    """The kernel's asynchronous I/O, as libaio uses it. A request is an operation, a descriptor, a buffer and an offset."""

    READ, WRITE = 0, 1

    def __init__(self):
        self.calls, self.context = ctypes.CDLL(ctypes.util.find_library("aio")), ctypes.c_void_p()
        assert self.calls.io_setup(64, ctypes.byref(self.context)) == 0

    def run(self, requests, after_submission=lambda: None):
        """Returns each request's count of bytes, or its negated error code."""
        blocks = []
        for number, (operation, fd, buffer, offset) in enumerate(requests):
            address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
            fields = struct.pack("QIIHhIQQq", number, 0, 0, operation, 0, fd, address, len(buffer), offset)
            blocks.append(ctypes.create_string_buffer(fields, 64))
        count = ctypes.c_long(len(blocks))
        pointers = (ctypes.c_void_p * len(blocks))(*map(ctypes.addressof, blocks))
        assert self.calls.io_submit(self.context, count, pointers) == len(blocks)
        after_submission()
        events = ctypes.create_string_buffer(32 * len(blocks))
        assert self.calls.io_getevents(self.context, count, count, events, None) == len(blocks)
        return [result for _, _, result, _ in sorted(struct.iter_unpack("QQqq", events))]


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    checked(LIBC.name_to_handle_at(-100, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle.raw


def open_handle(mount, handle):
    top = os.open(mount, os.O_RDONLY)
    try:
        return checked(LIBC.open_by_handle_at(top, handle, os.O_RDONLY))
    finally:
        os.close(top)


def new_user_namespace(command="cat"):
    """Starts a shell in a namespace whose ids are those from 100000 on. It runs `command` once it gets a line."""
    setpriv = ["setpriv", "--reuid=100000", "--regid=100000", "--clear-groups"]
    script = 'echo; read -r _; exec bash -euc "$0"'
    shell = subprocess.Popen(
        [*setpriv, "unshare", "-U", "sh", "-c", script, command], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    shell.stdout.readline()
    for name in "uid_map", "gid_map":
        Path(f"/proc/{shell.pid}/{name}").write_text("0 100000 65536\n")
    return shell


def holes_are_not_where_a_mapping_has_written(view, tier):
    def sought(offset, whence, without_holes):
        """While the mapped pages are slow to be written, the pool rightly says that the file has no holes."""
        answers = (os.lseek(fd, offset, whence) for _ in range(60))
        return next((answer for answer in answers if answer != without_holes), without_holes)

    fd = os.open(view / "f", os.O_RDWR | os.O_CREAT)
    os.ftruncate(fd, 64 << 20)
    os.pwrite(fd, bytes(4096), 0)
    with mmap.mmap(fd, 0) as mapped:
        mapped[4096] = mapped[(32 << 20) + 1] = 1
        assert 8192 <= sought(0, os.SEEK_HOLE, 64 << 20) <= 16 << 20
        assert 16 << 20 < sought(16 << 20, os.SEEK_DATA, 16 << 20) <= 32 << 20
        mapped[48 << 20] = 2
        sh("cp f copy", view)
        assert (view / "copy").read_bytes() == mapped[:]


def copies_in_the_kernel_see_outside_changes(view, tier):
    def send(fd, out, done):
        return os.sendfile(out, fd, done, 1 << 20)

    def copy_range(fd, out, done):
        return os.copy_file_range(fd, out, 1 << 20, done)

    def copied(fd, how):
        with (view / "out").open("wb") as out:
            done = 0
            while count := how(fd, out.fileno(), done):
                done += count
        return (tier / "out").read_bytes()

    def check(how):
        (tier / how.__name__).write_bytes(b"old")
        (view / how.__name__).read_bytes()
        (tier / how.__name__).write_bytes(b"new and longer")
        fd = os.open(view / how.__name__, os.O_RDONLY)
        eventually(lambda: copied(fd, how) == b"new and longer")
        (tier / how.__name__).write_bytes(b"NEW AND LONGER")
        eventually(lambda: copied(fd, how) == b"NEW AND LONGER")
        (tier / how.__name__).write_bytes(b"longer again, while open")
        eventually(lambda: copied(fd, how) == b"longer again, while open")

    check(send)
    check(copy_range)


def large_direct_appends_land_in_order(view, tier):
    data = mmap.mmap(-1, 8 << 20)
    data.write(os.urandom(len(data)))
    (view / "f").touch()
    # While this is open on an SSD tier, the daemon cannot know the size that the kernel has.
    writer = os.open(view / "f", os.O_WRONLY)
    appender = os.open(view / "f", os.O_WRONLY | os.O_APPEND | os.O_DIRECT)
    for _ in range(8):
        assert os.write(appender, data) == len(data)
        assert Aio().run([(Aio.WRITE, appender, data, 0)]) == [len(data)]
    os.close(appender)
    os.close(writer)
    assert (view / "f").read_bytes() == data[:] * 16
    (view / "f").unlink()


def reads_are_submitted_to_a_stopped_server(view, tier):
    """`tier` is the server's directory of a `rig/tier nas`. The server goes on only once the submission has returned."""
    server, fd = int(tier.with_suffix(".pid").read_text()), os.open(view / "f", os.O_RDONLY | os.O_DIRECT)
    requests = [(Aio.READ, fd, mmap.mmap(-1, 4096), number << 22) for number in range(16)]
    os.kill(server, signal.SIGSTOP)
    try:
        counts = Aio().run(requests, lambda: os.kill(server, signal.SIGCONT))
    finally:
        os.kill(server, signal.SIGCONT)
    assert counts == [4096] * 16
    content = (tier / "f").read_bytes()
    assert all(buffer[:] == content[offset : offset + 4096] for _, _, buffer, offset in requests)


def a_write_through_a_mapping_moves_the_times(view, tier):
    (view / "f").write_bytes(bytes(8192))
    os.utime(view / "f", (1000, 1000))
    with (view / "f").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        assert (view / "f").stat().st_mtime == 1000
        mapped[0] = 1
        mapped.flush()
        assert (view / "f").stat().st_mtime > 1000


def a_listing_gives_true_numbers_for_deleted_entries(view, tier):
    for number in range(600):
        (view / str(number)).touch()
    numbers = {path.name: path.stat().st_ino for path in view.iterdir()}
    listing = os.scandir(view)
    next(listing)
    for path in tier.iterdir():
        path.unlink()
    for entry in listing:
        errno_of((view / entry.name).stat)
        assert entry.inode() == numbers[entry.name]


def a_listing_goes_on_in_a_new_handle(view, tier):
    """As the kernel's NFS server reads a directory while its client deletes what it has been sent."""
    for number in range(300):
        (view / str(number)).touch()
    offset, buffer = 0, ctypes.create_string_buffer(1024)
    while True:
        fd = os.open(view, os.O_RDONLY)
        os.lseek(fd, offset, os.SEEK_SET)
        entries = buffer[: checked(LIBC.getdents64(fd, buffer, len(buffer)))]
        os.close(fd)
        if not entries:
            break
        while entries:
            _, offset, length = struct.unpack_from("QqH", entries)
            name, entries = entries[19:].split(b"\0")[0].decode(), entries[length:]
            if name.isdigit() and int(name) % 2:
                (view / name).unlink()
        os.listdir(view)
    assert sorted(map(int, os.listdir(view))) == list(range(0, 300, 2))


def a_cleared_append_flag_lets_writes_land_at_their_offsets(view, tier):
    (view / "f").write_bytes(b"0123456789")
    fd = os.open(view / "f", os.O_RDWR | os.O_APPEND)
    os.pwrite(fd, b"a", 0)
    os.pwritev(fd, [b"b"], 1, RWF_NOAPPEND)
    os.pwritev(fd, [b"c"], 12, RWF_NOAPPEND)
    fcntl.fcntl(fd, fcntl.F_SETFL, 0)
    os.pwrite(fd, b"d", 2)
    assert os.pread(fd, 99, 0) == (view / "f").read_bytes() == b"0bd3456789a\0c"


def appends_follow_outside_changes_of_the_size(view, tier):
    fd = os.open(view / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(fd, b"one ")
    sh("printf 'two ' >>log", tier)
    os.write(fd, b"three ")
    os.fstat(fd)
    os.write(fd, b"four")
    assert (tier / "log").read_bytes() == b"one two three four"
    os.truncate(tier / "log", 0)
    os.write(fd, b"five")
    assert (tier / "log").read_bytes() == b"five"
    assert sh(f"printf 1 >new; printf 2 >>{tier}/new; printf 3 >>new; cat {tier}/new", view) == "123"
    assert sh(f"{{ printf 1; printf 2 >>{tier}/own; printf 3 >>/dev/stdout; }} >own; cat {tier}/own", view) == "123"


def appends_stay_whole_beside_outside_ones_and_mappings(view, tier):
    fd = os.open(view / "f", os.O_RDWR | os.O_APPEND | os.O_CREAT)
    os.write(fd, b"aaaa")
    with mmap.mmap(fd, 4) as mapped:
        assert mapped[:1] == b"a"
        sh("printf OO >>f", tier)
        os.write(fd, b"XXXX")
        mapped[:1] = b"M"
        mapped.flush()
    assert (tier / "f").read_bytes() == b"MaaaOOXXXX"
    append = "import os, sys; fd = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND); "
    append += "[os.write(fd, sys.argv[2].encode() * 999 + b'\\n') for _ in range(2000)]"
    (view / "log").touch()
    writers = [
        subprocess.Popen([sys.executable, "-c", append, top / "log", mark]) for top, mark in zip((view, tier), "vt")
    ]
    assert [writer.wait() for writer in writers] == [0, 0]
    assert sorted((tier / "log").read_text().split()) == ["t" * 999] * 2000 + ["v" * 999] * 2000


def splices_from_an_appender_see_other_writers(view, tier):
    def spliced(fd):
        reader, writer = os.pipe()
        return os.read(reader, os.splice(fd, writer, 4, offset_src=0))

    (view / "f").write_bytes(b"a" * 4096)
    plain, reader, both = (os.open(view / "f", mode) for mode in (os.O_RDWR, os.O_APPEND, os.O_RDWR | os.O_APPEND))
    assert spliced(reader) == spliced(both) == b"aaaa"
    os.pwrite(plain, b"bbbb", 0)
    assert spliced(reader) == b"bbbb"
    eventually(lambda: spliced(both) == b"bbbb")


def a_cleared_direct_flag_allows_short_writes(view, tier):
    sh("head -c 1000000 /dev/urandom >in; dd if=in of=out bs=128k oflag=direct status=none; cmp in out", view)


def direct_reads_see_buffered_writes(view, tier):
    writer = os.open(view / "f", os.O_WRONLY | os.O_CREAT)
    reader, page = os.open(view / "f", os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 4096)
    for byte in b"abc":
        os.pwrite(writer, bytes([byte]) * 4096, 0)
        assert os.preadv(reader, [page], 0) == 4096 and page[0] == byte


def chattr_works_with_the_callers_rights(view, tier):
    sh("echo one >log; mkdir dir; chown 1000 log dir; echo root >roots", view)
    sh(
        f"{USER} chattr +d log dir; if {USER} chattr +a log || {USER} chattr +d roots; then exit 1; fi 2>/dev/null",
        view,
    )
    sh("chattr +a log; echo two >>log; chattr +i dir", view)
    assert sh("lsattr -d log dir | tr -d e-", view) == sh("lsattr -d log dir | tr -d e-", tier) == "ad log\nid dir\n"
    refused = [(view / "dir/f").touch, (view / "log").unlink, lambda: os.open(view / "log", os.O_WRONLY)]
    assert [errno_of(work) for work in refused] == [errno.EPERM] * 3
    sh("chattr -a log; chattr -i dir; touch dir/f", view)
    fd = os.open(view / "log", os.O_WRONLY)
    sh("chattr +i log", view)
    assert errno_of(lambda: os.write(fd, b"refused")) == errno.EPERM
    sh("chattr -i log", view)
    assert (tier / "log").read_text() == "one\ntwo\n"


def a_truncation_waits_for_a_lease(view, tier):
    (tier / "f").write_bytes(b"abc")
    fd = os.open(tier / "f", os.O_RDONLY)
    signal.signal(signal.SIGIO, lambda *_: (time.sleep(0.2), os.close(fd)))
    fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    subprocess.run([sys.executable, "-c", "import os; os.truncate('f', 1)"], cwd=view, check=True)
    assert (view / "f").read_bytes() == b"a"


def a_users_write_clears_a_new_setuid_bit_and_roots_does_not(view, tier):
    sh("echo >f; echo >roots; chmod 777 f; chmod 4755 roots", tier)
    fd = os.open(view / "f", os.O_WRONLY)
    (tier / "f").chmod(0o4755)
    assert as_user(lambda: os.write(fd, b"y")) == 0
    os.write(os.open(view / "roots", os.O_WRONLY), b"y")
    assert sh("stat -c %a f roots", tier) == "755\n4755\n"
    assert sh(f"echo >g; chmod 4777 g; {USER} sh -c 'echo x >>g; stat -c %a g'", view) == "777\n"


def a_containers_root_manages_its_directories(view, tier):
    sh("install -d -o 100000 -g 100000 ct; mkdir hosts", view)
    shell = new_user_namespace(
        f"cd {view}/ct; install -d -o 33 -g 33 -m 2750 www; setfacl -m u:5:rx www; mkdir d; touch d/f; "
        "chown -R 33:33 d; chmod -R go-rx d; chown -R 34 d; ! chmod 777 ../hosts 2>/dev/null"
    )
    shell.communicate(b"\n")
    assert shell.returncode == 0
    assert sh("stat -c '%u %a' ct/www ct/d", tier) == "100033 2750\n100034 700\n"


def capabilities_work_without_root(view, tier):
    sh("install -d -o 7 -g 7 -m 2755 d", view)
    caps = "+chown,+fowner,+fsetid"
    sh(f"{USER} --inh-caps={caps} --ambient-caps={caps} sh -ec 'chown 8 d; chmod o-r d; setfacl -m u:5:rx d'", view)
    assert sh("stat -c '%u %a' d", tier) == "8 2751\n"


def users_stop_short_of_roots_reserve(view, tier):
    def fill():
        fd = os.open(view / "f", os.O_WRONLY)
        while True:
            os.write(fd, bytes(1 << 20))

    def reserve():
        os.sync()
        space = os.statvfs(tier)
        return (space.f_bfree - space.f_bavail) * space.f_bsize

    sh("touch f; chmod 666 f", tier)
    before = reserve()
    with (view / "f").open("rb"):
        assert as_user(fill) == errno.ENOSPC
    assert as_user(fill) == errno.ENOSPC
    assert as_user(lambda: os.posix_fallocate(os.open(view / "f", os.O_WRONLY), 1 << 30, 8 << 20)) == errno.ENOSPC
    assert before > 20 << 20 and reserve() > before - (2 << 20)
    (view / "roots").write_bytes(bytes(8 << 20))
    sh("truncate -s 0 f roots", view)


def an_idmapped_mount_shifts_owners(view, tier):
    open_tree, move_mount, mount_setattr, at_empty_path, idmap = 428, 429, 442, 0x1000, 0x100000
    sh("install -d -o 33 -g 33 www", view)
    shell, shifted = new_user_namespace(), Path(f"shifted-{tier.name}")
    shifted.mkdir()
    namespace = os.open(f"/proc/{shell.pid}/ns/user", os.O_RDONLY)
    shell.communicate(b"\n")
    tree = checked(LIBC.syscall(open_tree, -100, bytes(view), 1))
    attr = struct.pack("4Q", idmap, 0, 0, namespace)
    checked(LIBC.syscall(mount_setattr, tree, b"", at_empty_path, attr, ctypes.c_size_t(len(attr))))
    checked(LIBC.syscall(move_mount, tree, b"", -100, bytes(shifted), 4))
    os.close(tree)
    sh(
        "setpriv --reuid=100033 --regid=100033 --clear-groups sh -ec 'echo x >www/f; mkdir www/d; chmod 700 www'",
        shifted,
    )
    assert sh("stat -c %u www/f", shifted) == "100033\n"
    assert sh("stat -c %u www/f www/d; stat -c %a www", tier) == "33\n33\n700\n"
    sh(f"umount {shifted}", ".")


def statx_has_the_birth_time(view, tier):
    sh("touch f; mkdir d", view)
    assert sh("stat -c %w f d", view) == sh("stat -c %w f d", tier) != "-\n-\n"


def file_handles_outlast_the_cache_and_renames(view, tier):
    sh("mkdir -p d/e other; echo kept >d/e/f; echo doomed >d/g", view)
    directory, file, doomed = (handle_of(view / name) for name in ("d/e", "d/e/f", "d/g"))
    sh("mv d/e/f other/moved; mv d renamed; rm renamed/g; touch renamed/heir", view)
    # A remount drops this filesystem's unused names, and leaves other tests' caches alone.
    sh(f"mount -i -o remount $(findmnt -no TARGET -T {view})", "/")
    assert os.read(open_handle(view, file), 9) == b"kept\n"
    assert os.readlink(f"/proc/self/fd/{open_handle(view, directory)}") == str(view / "renamed/e")
    assert errno_of(lambda: open_handle(view, doomed)) == errno.ESTALE


def a_file_handle_follows_an_outside_rename_and_the_old_name_does_not(view, tier):
    sh("mkdir d e; echo kept >d/f; echo doomed >d/g", view)
    file, doomed = handle_of(view / "d/f"), handle_of(view / "d/g")
    sh("mv d/f e/moved; echo new >d/f; rm d/g", tier)
    assert os.read(open_handle(view, file), 9) == b"kept\n"
    assert (view / "d/f").read_bytes() == b"new\n"
    assert errno_of(lambda: open_handle(view, doomed)) == errno.ESTALE


def an_overlay_keeps_its_upper_directory_here(view, tier):
    top = Path(f"overlay-{tier.name}").absolute()
    top.mkdir()
    script = f"""
        mkdir -p lower/{{d,users}} merged {view}/{{upper,work}}; echo x | tee lower/{{f,d/g,users/h}} >/dev/null
        chown 1000 lower/users/h
        mount -t overlay overlay -o lowerdir=lower,upperdir={view}/upper,workdir={view}/work merged
        mv merged/f merged/moved; rm -r merged/d; mkdir merged/d; {USER} sh -c 'echo y >>merged/users/h'
        find merged -mindepth 1 -printf '%P\\n' | sort | xargs; cat merged/users/h; umount merged"""
    assert sh(script, top) == "d moved users users/h\nx\ny\n"


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
