"""The operations that look at the pool, and check what they see. They take no lock, so they overlap the changes."""

import errno
import os
import random
import time
from collections import Counter, deque
from collections.abc import Callable

from .access import MAPPED_READ, PAGE, Descriptor, ReadMethod
from .directory import LOG_NAME, NAMES, Directory, describe_call
from .plain import MAX_FILE_SIZE, File, Horizon, Wrong, WrongBytes

MAX_HELD = 3
OVERLAPPING_READ = "read that overlaps a write"
READ_AFTER_OUTSIDE_EDIT = "new open that must show an outside edit"
CAUGHT_UP_READ = "held descriptor that must show an outside edit"
# What `Reader.counts` must come to have, besides each method of reading.
CHECKS = ["stat", "fstat", "listing", "log read", OVERLAPPING_READ, READ_AFTER_OUTSIDE_EDIT, CAUGHT_UP_READ]


class Reader:
    """One process's reads of one directory, and the descriptors that it holds there."""

    def __init__(self, directory: Directory, rng: random.Random, counts: Counter[str]) -> None:
        self.directory, self.rng, self.counts = directory, rng, counts
        self.held: list[Descriptor] = []
        # For the report of a failure: the last calls, and the name and the files that the last one concerned.
        self.calls: deque[tuple[str, float, float, str]] = deque(maxlen=200)
        self.subject: tuple[str, list[File]] = ("", [])

    def note(self, name: str, files: list[File], began: float, text: str) -> None:
        """Ends a call: keeps it for the report, and learns of the changes that it can have overlapped."""
        self.calls.append((name, began, time.monotonic(), text))
        self.subject, self.directory.last_call = (name, files), text
        self.directory.replay()

    def describe_recent_operations(self) -> list[str]:
        name, files = self.subject
        if name in NAMES:
            files = files + self.directory.names[name].allowed_files(self.directory.stat_horizon(time.monotonic()))[:3]
        calls = [describe_call(self.directory.worker, *call[1:]) for call in self.calls if call[0] == name]
        return sorted(self.directory.describe_changes(name, files, 16) + calls[-6:])

    def is_unreliable(self, descriptor: Descriptor) -> bool:
        """sshfs answers `stat` by path. So it mixes files up after a rename on the server, or one during the open."""
        horizon = self.directory.open_horizon(descriptor.opened)
        moves = [file.last_outside_move for file in descriptor.files if file.last_outside_move]
        is_mixed_up = descriptor.overlaps_name_change or not all(map(horizon.demands, moves))
        return self.directory.tier.is_network and is_mixed_up

    def open(self, name: str, flags: int) -> Descriptor | None:
        """Returns None if the open fails in a way that is allowed."""
        history, began = self.directory.names[name], time.monotonic()
        try:
            descriptor = Descriptor(self.directory.path / name, flags)
        except OSError as error:
            self.note(name, [], began, f"open {name}: {error.strerror}")
            self.check_error(name, error, began, self.directory.open_horizon(began))
            return None

        self.note(name, [], began, f"open {name}")
        descriptor.files = history.allowed_files(self.directory.open_horizon(began))
        descriptor.overlaps_name_change = history.has_changed_since(began)
        if not descriptor.files:
            raise Wrong("expected ENOENT, got an open file")
        return descriptor

    def check_error(self, name: str, error: OSError, began: float, horizon: Horizon) -> None:
        history = self.directory.names[name]
        if error.errno == errno.ENOENT and history.may_be_absent(self.directory.open_horizon(began)):
            return
        # sshfs replaces an open file in two steps: it first renames that file to a hidden name.
        if error.errno == errno.ENOENT and self.directory.tier.is_network and history.has_changed_since(began):
            return
        # The kernel looks a name up again only once, so a second outside change during the call makes it fail.
        if error.errno == errno.ESTALE and history.may_miss_outside_change(horizon):
            return
        expected = "a file or ENOENT" if history.may_be_absent(horizon) else "a file"
        raise Wrong(f"expected {expected}, got {error.strerror}")

    def release(self, descriptor: Descriptor, may_hold: bool) -> None:
        """Closes a new descriptor, or now and then holds it in place of an older one."""
        if may_hold and self.rng.random() < 0.05:
            self.hold(descriptor)
        else:
            descriptor.close()

    def hold(self, descriptor: Descriptor) -> None:
        if len(self.held) == MAX_HELD:
            self.held.pop(self.rng.randrange(MAX_HELD)).close()
        self.held.append(descriptor)

    def close_unreliable(self) -> None:
        """On sshfs, reading a replaced file spoils the size and the pages of its replacement, with or without a pool."""
        for descriptor in [held for held in self.held if self.is_unreliable(held)]:
            self.held.remove(descriptor)
            descriptor.close()

    def pick_held(self, name: str, flags: tuple[int, ...]) -> Descriptor | None:
        """A held descriptor with any of `flags`, by preference one that was opened as `name`."""
        self.close_unreliable()
        usable = [held for held in self.held if held.flags in flags]
        preferred = [held for held in usable if held.path.name == name] or usable
        return self.rng.choice(preferred) if preferred else None

    def check_descriptor(self, descriptor: Descriptor, began: float, check: Callable[[File, Horizon], None]) -> None:
        """Passes if `check` passes for any file that the descriptor may be, and rules the other files out."""
        if self.is_unreliable(descriptor):
            return
        horizon = self.directory.descriptor_horizon(descriptor.opened, began)
        matching, complaints = [], []
        for file in descriptor.files:
            try:
                check(file, horizon)
                matching.append(file)
            except Wrong as wrong:
                complaints.append((file, wrong))
        if not matching:
            raise Wrong("\n".join(self.describe_complaint(*complaint) for complaint in complaints))
        descriptor.files = matching

    def describe_complaint(self, file: File, wrong: Wrong) -> str:
        text = f"as file {file.number}: {wrong}"
        if isinstance(wrong, WrongBytes):
            text += "\n" + self.directory.describe_origin(wrong.start, wrong.got)
        return text

    def read(self, descriptor: Descriptor, method: ReadMethod, is_whole: bool) -> None:
        offset, length = 0, MAX_FILE_SIZE
        if not is_whole:
            offset = self.rng.randrange(len(descriptor.files[0].content) + 1) // method.alignment * method.alignment
            length = min(MAX_FILE_SIZE - offset, self.rng.choice([1, 4, 32]) * PAGE) or PAGE

        text, began = f"{method.name} of {offset}..{offset + length} from {descriptor}", time.monotonic()
        try:
            got = method.read(descriptor, offset, length)
        except OSError as error:
            self.note(descriptor.path.name, descriptor.files, began, text)
            if self.is_unreliable(descriptor) or self.is_direct_collision(descriptor, error, began):
                return
            raise
        ended = time.monotonic()
        self.note(descriptor.path.name, descriptor.files, began, text)
        self.check_descriptor(descriptor, began, lambda file, horizon: file.check_read(horizon, offset, length, got))
        if not self.is_unreliable(descriptor):
            self.count_read(descriptor, method, began, ended)

    def is_direct_collision(self, descriptor: Descriptor, error: OSError, began: float) -> bool:
        """ext4 itself fails a direct read if a mapping fills a hole in the range meanwhile."""
        write = self.directory.last_mapped_write
        overlaps_mapped_write = write is not None and write.finished >= began
        return error.errno == errno.EIO and bool(descriptor.flags & os.O_DIRECT) and overlaps_mapped_write

    def count_read(self, descriptor: Descriptor, method: ReadMethod, began: float, ended: float) -> None:
        file, is_held = descriptor.files[0], descriptor in self.held
        self.counts[f"{method.name}, held" if is_held else method.name] += 1
        self.counts[f"reads on {self.directory.tier.path}"] += 1
        if file.edits and file.edits[-1].timing.started < ended and began < file.edits[-1].timing.finished:
            self.counts[OVERLAPPING_READ] += 1

        edit = file.last_outside_edit
        if edit and self.directory.descriptor_horizon(descriptor.opened, began).demands(edit):
            if descriptor.opened < edit.started:
                self.counts[CAUGHT_UP_READ] += 1
            elif not self.directory.stat_horizon(began).demands(edit):
                self.counts[READ_AFTER_OUTSIDE_EDIT] += 1

    def fstat(self, descriptor: Descriptor) -> None:
        began = time.monotonic()
        try:
            size = os.fstat(descriptor.fd).st_size
        except OSError:
            self.note(descriptor.path.name, descriptor.files, began, f"fstat of {descriptor}")
            if self.is_unreliable(descriptor):
                return
            raise
        self.note(descriptor.path.name, descriptor.files, began, f"fstat of {descriptor}")
        self.check_descriptor(descriptor, began, lambda file, horizon: file.check_size(horizon, size))
        self.counts["fstat"] += 1

    def stat(self, name: str) -> None:
        history, began = self.directory.names[name], time.monotonic()
        horizon = self.directory.stat_horizon(began)
        try:
            size = os.stat(self.directory.path / name).st_size
        except OSError as error:
            self.note(name, [], began, f"stat {name}: {error.strerror}")
            self.check_error(name, error, began, horizon)
            return

        self.note(name, [], began, f"stat {name}")
        self.counts["stat"] += 1
        files = history.allowed_files(horizon)
        ranges = [file.size_range(horizon) for file in files]
        if any(least <= size <= greatest for least, greatest in ranges):
            return
        # An answer from before an outside rename has the size that the file had then.
        if history.may_miss_outside_change(horizon) and any(file.has_had_size(size) for file in files):
            return
        # sshfs has one inode for a file and its replacement. A read beyond the old file's end cuts that inode's size.
        is_cut_by_sshfs = self.directory.tier.is_network and any(size <= greatest for _, greatest in ranges)
        if is_cut_by_sshfs and history.may_miss_outside_change(horizon):
            return
        raise Wrong(f"expected {f'a size within {ranges}' if files else 'ENOENT'}, got a size of {size}")

    def list_directory(self) -> None:
        began = time.monotonic()
        self.subject, self.directory.last_call = ("", []), "list the directory"
        # Scratch files start with a dot, as do the names under which sshfs keeps deleted files that are open.
        listed = [name for name in os.listdir(self.directory.path) if not name.startswith(".")]
        self.directory.replay()
        self.counts["listing"] += 1

        if listed.count(LOG_NAME) != 1 or not set(listed) <= {*NAMES, LOG_NAME}:
            raise Wrong(f"expected {LOG_NAME} and some of {NAMES}, got {listed}")
        for name, history in self.directory.names.items():
            # POSIX leaves open how often a listing has a name that changes meanwhile.
            if history.has_changed_since(began):
                continue
            least = 0 if history.may_be_absent(self.directory.open_horizon(began)) else 1
            greatest = 1 if history.allowed_files(self.directory.stat_horizon(began)) else 0
            if not least <= listed.count(name) <= greatest:
                self.note(name, [], began, "list the directory")
                raise Wrong(f"expected a listing {'with one' if least else 'without'} {name}, got {sorted(listed)}")

    def read_log(self, method: ReadMethod) -> None:
        self.subject, self.directory.last_call = (LOG_NAME, []), f"{method.name} of {LOG_NAME}"
        with Descriptor(self.directory.path / LOG_NAME, method.flags[0]) as descriptor:
            size = os.fstat(descriptor.fd).st_size
            if method is MAPPED_READ and size > MAX_FILE_SIZE:
                return
            got = method.read(descriptor, 0, (size // PAGE + 4) * PAGE)
        self.note(LOG_NAME, [], descriptor.opened, f"{method.name} of all of {descriptor}")
        self.directory.log.check_read(self.directory.open_horizon(descriptor.opened), got)
        self.counts["log read"] += 1
