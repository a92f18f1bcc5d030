"""The operations that change a directory, through the pool and outside it.

Each announces its effects, and makes one call. One that does not apply, such as a rename of an absent name, does
nothing and is not counted.
"""

import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import appends
from .access import (
    APPEND,
    APPENDING_WRITE,
    DIRECT_WRITE,
    MAPPED_WRITE,
    PAGE,
    PWRITE,
    Descriptor,
    WriteMethod,
    write_by_append,
)
from .directory import LOG_NAME, MOVING_NAMES, AppendLine, Bind, NewFile, Tier, Truncate, Write
from .plain import KEY_COUNT, MAX_FILE_SIZE, File, Wrong, noise
from .reader import Reader

# Turns a hang into a failure. It is no bound on speed.
WATCHDOG_SECONDS = 120


@dataclass(frozen=True)
class Pool:
    path: Path
    tiers: list[Tier]
    # With write-back, the shell command that brings pending writes to the tiers.
    flush_command: str | None

    def flush(self) -> None:
        if self.flush_command:
            subprocess.run(self.flush_command, shell=True, check=True, stdout=subprocess.DEVNULL)


class Writer:
    """One process's changes of one directory. All but `append_line` need the directory's lock."""

    def __init__(self, pool: Pool, reader: Reader) -> None:
        self.pool, self.reader = pool, reader
        self.directory, self.rng, self.counts = reader.directory, reader.rng, reader.counts
        self.names = self.directory.names
        self.held_log: Descriptor | None = None

    def random_size(self) -> int:
        """Files of up to 64 KiB, and of more than one segment, each take their own path through the daemon."""
        return self.rng.randrange(self.rng.choice([2 * PAGE, 64 << 10, 64 << 10, MAX_FILE_SIZE]))

    def new_file(self, size: int) -> NewFile:
        return NewFile(len(self.directory.files), self.rng.randrange(KEY_COUNT), size)

    def is_settled(self, *names: str) -> bool:
        """Whether a new open of each name must find its newest file and bytes. On a local tier, that is always so."""
        horizon = self.directory.open_horizon(time.monotonic())
        for name in names:
            file = self.names[name].file
            if len(self.names[name].allowed(horizon)) > 1 or (file and not file.shows_all_edits(horizon)):
                return False
        return True

    def settled_file(self, name: str) -> File | None:
        return self.names[name].file if self.is_settled(name) else None

    def other_name(self, name: str) -> str:
        return self.rng.choice([other for other in MOVING_NAMES if other != name])

    def plan_write(self, file: File, method: WriteMethod) -> Write | None:
        size, length = len(file.content), self.rng.randrange(1, self.rng.choice([200, 2 * PAGE, 40_000, 150_000]))
        offset = size if method is APPENDING_WRITE else self.rng.randrange(size + 1)
        if method is not APPENDING_WRITE and self.rng.random() < 0.05:
            offset = size + self.rng.randrange(3 * PAGE)

        # Most writes keep the size, since a change of size makes the kernel drop its pages, which can hide a fault.
        may_grow = method is not MAPPED_WRITE and (offset >= size or self.rng.random() < 0.1)
        offset -= offset % method.alignment
        length = min(length + method.alignment - 1, (MAX_FILE_SIZE if may_grow else size) - offset)
        length -= length % method.alignment
        if length <= 0:
            return None
        key = self.rng.randrange(KEY_COUNT)
        return Write(file.number, key, offset, length, method is DIRECT_WRITE, method is MAPPED_WRITE)

    def write(self, descriptor: Descriptor, method: WriteMethod, is_outside: bool = False) -> bool:
        """Returns whether there was something to write."""
        write = self.plan_write(descriptor.files[0], method)
        if write is None:
            return False

        self.reader.subject = (descriptor.path.name, descriptor.files)
        text = f"{method.name} to {write.offset}..{write.offset + write.length} of file {write.file}, {descriptor}"
        with self.directory.change(text, write, is_outside=is_outside):
            method.write(descriptor, write.offset, noise(write.key, write.offset, write.length))
            if is_outside:
                self.mark_as_changed(descriptor.path)
        return True

    def write_by_name(self, name: str, method: WriteMethod, may_hold: bool) -> None:
        if self.settled_file(name) and (descriptor := self.reader.open(name, self.rng.choice(method.flags))):
            self.counts[method.name] += self.write(descriptor, method)
            self.reader.release(descriptor, may_hold)

    def write_held(self, name: str, method: WriteMethod) -> None:
        descriptor = self.reader.pick_held(name, method.flags)
        if descriptor is None or len(descriptor.files) > 1:
            return
        # A mapping writes whole pages back, and a network client writes by the size that it knows. So both would undo
        # an outside change that they need not have seen yet.
        if method is MAPPED_WRITE or self.directory.tier.is_network:
            horizon = self.directory.descriptor_horizon(descriptor.opened, time.monotonic())
            if not descriptor.files[0].shows_all_edits(horizon):
                return
        self.counts[f"{method.name}, held"] += self.write(descriptor, method)

    def truncate(self, name: str) -> bool:
        file, size = self.settled_file(name), self.random_size()
        if file is None:
            return False
        with self.directory.change(f"truncate {name}, file {file.number}, to {size}", Truncate(file.number, size)):
            os.truncate(self.directory.path / name, size)
        return True

    def ftruncate(self, name: str) -> bool:
        file, size = self.settled_file(name), self.random_size()
        if file is None:
            return False
        with Descriptor(self.directory.path / name, self.rng.choice(PWRITE.flags)) as descriptor:
            text = f"ftruncate file {file.number}, {descriptor}, to {size}"
            with self.directory.change(text, Truncate(file.number, size)):
                os.ftruncate(descriptor.fd, size)
        return True

    def rewrite(self, name: str) -> bool:
        """Opens with O_CREAT and O_TRUNC, and writes."""
        if not self.is_settled(name):
            return False
        file, new = self.names[name].file, self.new_file(0)
        number = file.number if file else new.file
        effects = [Truncate(number, 0)] if file else [new, Bind(name, number)]
        with self.directory.change(f"open {name}, file {number}, with O_CREAT|O_TRUNC", *effects):
            descriptor = Descriptor(self.directory.path / name, self.rng.choice(PWRITE.flags) | os.O_CREAT | os.O_TRUNC)
        with descriptor:
            descriptor.files = [self.directory.files[number]]
            return self.write(descriptor, PWRITE)

    def replace(self, name: str, is_outside: bool = False) -> bool:
        """Writes a new file, and renames it to the name."""
        if name not in MOVING_NAMES or not self.is_settled(name):
            return False
        path, new = self.path_of(name, is_outside), self.new_file(self.random_size())
        temporary = path.with_name(f".new-{new.file}")
        temporary.write_bytes(noise(new.key, 0, new.size))
        if is_outside:
            self.mark_as_changed(temporary)
        text = f"replace {name} by the new file {new.file}, of {new.size} bytes"
        with self.directory.change(text, new, Bind(name, new.file), is_outside=is_outside):
            os.rename(temporary, path)
        return True

    def rename(self, name: str, is_outside: bool = False) -> bool:
        file, target = self.settled_file(name), self.other_name(name)
        if name not in MOVING_NAMES or file is None or file is self.names[target].file or not self.is_settled(target):
            return False
        # The kernel ends a rename by itself if it takes both names to lead to one file. It asks again only for the target.
        cached = self.names[name].allowed_files(self.directory.stat_horizon(time.monotonic()))
        if not is_outside and self.names[target].file in cached:
            return False
        path = self.path_of(name, is_outside)
        # An outside rename must not leave the target's old file on another tier, as a hidden duplicate.
        if self.names[target].file and self.path_of(target, is_outside).parent != path.parent:
            return False
        text = f"rename {name}, file {file.number}, to {target}"
        with self.directory.change(text, Bind(name, None), Bind(target, file.number), is_outside=is_outside):
            os.rename(path, path.with_name(target))
        return True

    def link(self, name: str, is_outside: bool = False) -> bool:
        file, target = self.settled_file(name), self.other_name(name)
        # sshfs shows hard links as separate files.
        if file is None or self.directory.tier.is_network:
            return False
        self.unlink(target, is_outside)
        path, text = self.path_of(name, is_outside), f"link {name}, file {file.number}, as {target}"
        with self.directory.change(text, Bind(target, file.number), is_outside=is_outside):
            os.link(path, path.with_name(target))
        return True

    def unlink(self, name: str, is_outside: bool = False) -> bool:
        if name not in MOVING_NAMES or self.settled_file(name) is None:
            return False
        path = self.path_of(name, is_outside)
        with self.directory.change(f"unlink {name}", Bind(name, None), is_outside=is_outside):
            os.unlink(path)
        return True

    def write_outside(self, name: str, method: WriteMethod) -> bool:
        file = self.settled_file(name)
        if file is None:
            return False
        with Descriptor(self.path_on_tier(name), method.flags[0]) as descriptor:
            descriptor.files = [file]
            return self.write(descriptor, method, is_outside=True)

    def truncate_outside(self, name: str) -> bool:
        file, size = self.settled_file(name), self.random_size()
        if file is None:
            return False
        path, text = self.path_on_tier(name), f"truncate {name}, file {file.number}, to {size}"
        with self.directory.change(text, Truncate(file.number, size), is_outside=True):
            os.truncate(path, size)
            self.mark_as_changed(path)
        return True

    def mark_as_changed(self, path: Path) -> None:
        """sshfs shows times in whole seconds, so give each outside change an mtime that the file has never had."""
        if self.directory.tier.is_network:
            mtime = 1_000_000_000 + 10 * len(self.directory.changes)
            os.utime(path, (mtime, mtime))

    def path_of(self, name: str, is_outside: bool) -> Path:
        return self.path_on_tier(name) if is_outside else self.directory.path / name

    def path_on_tier(self, name: str) -> Path:
        """Where a name is, or would be made, outside the pool. Checks that its tier has all of the pool's changes."""
        file, relative = self.names[name].file, Path(self.directory.layout.name, name)
        self.reader.subject, self.directory.last_call = (name, []), f"read {name} on its tier"
        # An outside change to a file that has pending writes would be a conflict.
        self.pool.flush()
        copies = [tier.path / relative for tier in self.pool.tiers if (tier.path / relative).exists()]
        if len(copies) != (1 if file else 0):
            raise Wrong(f"expected {name} on {'one' if file else 'no'} tier, got {list(map(str, copies))}")
        if file is None:
            return self.directory.tier.path / relative

        # sshfs acknowledges a write before its server has it.
        deadline = time.monotonic() + (WATCHDOG_SECONDS / 4 if self.directory.tier.is_network else 0)
        while (content := copies[0].read_bytes()) != file.content:
            if time.monotonic() > deadline:
                same = len(os.path.commonprefix([content, bytes(file.content)]))
                raise Wrong(
                    f"expected the {len(file.content)} bytes of file {file.number} in {copies[0]}, "
                    f"got {len(content)} that differ from offset {same}"
                )
            time.sleep(0.01)
        return copies[0]

    def append_line(self, is_outside: bool) -> None:
        self.reader.subject = (LOG_NAME, [])
        if is_outside:
            descriptor = Descriptor(self.directory.tier.path / self.directory.layout.name / LOG_NAME, APPEND)
        elif self.rng.random() < 0.5:
            descriptor = Descriptor(self.directory.path / LOG_NAME, APPEND)
        else:
            descriptor = self.held_log = self.held_log or Descriptor(self.directory.path / LOG_NAME, APPEND)

        number = len(self.directory.log.appends[self.directory.worker])
        line = appends.line(self.directory.worker, number)
        text = f"append line {number}, of {len(line)} bytes, to {descriptor}"
        with self.directory.change(text, AppendLine(), is_outside=is_outside):
            write_by_append(descriptor, 0, line)
        if descriptor is not self.held_log:
            descriptor.close()
        self.counts["outside log append" if is_outside else "log append"] += 1


# Each takes a name, and returns whether it has changed something.
Change = Callable[[Writer, str], bool]
POOL_CHANGES: dict[str, Change] = {
    "truncate": Writer.truncate,
    "ftruncate": Writer.ftruncate,
    "rewrite": Writer.rewrite,
    "replace": Writer.replace,
    "rename": Writer.rename,
    "link": Writer.link,
    "unlink": Writer.unlink,
}
OUTSIDE_CHANGES: dict[str, Change] = {
    "outside overwrite": lambda writer, name: writer.write_outside(name, PWRITE),
    "outside append": lambda writer, name: writer.write_outside(name, APPENDING_WRITE),
    "outside truncate": Writer.truncate_outside,
    "outside replace": lambda writer, name: writer.replace(name, is_outside=True),
    "outside rename": lambda writer, name: writer.rename(name, is_outside=True),
    "outside link": lambda writer, name: writer.link(name, is_outside=True),
    "outside unlink": lambda writer, name: writer.unlink(name, is_outside=True),
}
