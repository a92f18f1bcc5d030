"""The ways to read and write an open file."""

import ctypes
import errno
import io
import mmap
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from .plain import MAX_FILE_SIZE, File, Wrong

PAGE = 4096
MS_SYNC = 4
APPEND = os.O_WRONLY | os.O_APPEND

# Python's own `mmap` refuses to map past the end of a file, which another process may move at any time.
LIBC = ctypes.CDLL(None, use_errno=True)
LIBC.mmap.restype = ctypes.c_ssize_t
LIBC.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
LIBC.msync.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
LIBC.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


def checked(result: int) -> int:
    if result == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


class Descriptor:
    """An open file. A shared mapping of it is made at the first use, and lasts until the close."""

    def __init__(self, path: Path, flags: int) -> None:
        self.path, self.flags = path, flags & ~(os.O_CREAT | os.O_EXCL | os.O_TRUNC)
        self.opened = time.monotonic()
        self.fd = os.open(path, flags, 0o644)
        # The files that this may be. There are several if the open overlapped a change of the name.
        self.files: list[File] = []
        self.overlaps_name_change = False
        self.address: int | None = None

    def mapping(self) -> memoryview:
        if self.address is None:
            protection = mmap.PROT_READ | (mmap.PROT_WRITE if self.flags == os.O_RDWR else 0)
            self.address = checked(LIBC.mmap(None, MAX_FILE_SIZE, protection, mmap.MAP_SHARED, self.fd, 0))
        return memoryview((ctypes.c_char * MAX_FILE_SIZE).from_address(self.address))

    def close(self) -> None:
        if self.address is not None:
            checked(LIBC.munmap(self.address, MAX_FILE_SIZE))
        os.close(self.fd)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __str__(self) -> str:
        access = ["O_RDONLY", "O_WRONLY", "O_RDWR"][self.flags & os.O_ACCMODE]
        extras = ("|O_APPEND" if self.flags & os.O_APPEND else "") + ("|O_DIRECT" if self.flags & os.O_DIRECT else "")
        return f"{self.path.name} (opened {access}{extras} at {self.opened:.6f})"


def transfer(length: int, step: Callable[[int], int]) -> int:
    """Calls `step` with the count of bytes so far, until all are done or a step does none. Returns the count."""
    done = 0
    while done < length and (count := step(done)):
        done += count
    return done


def memory_file() -> io.FileIO:
    return open(os.memfd_create("buffer"), "r+b", buffering=0)


def copy_partner(descriptor: Descriptor) -> Descriptor:
    """An empty file of this process, for `copy_file_range`, which needs both files in one filesystem."""
    return Descriptor(descriptor.path.with_name(f".copy-{os.getpid()}"), os.O_RDWR | os.O_CREAT | os.O_TRUNC)


def read_by_read(source: Descriptor, offset: int, length: int) -> bytes:
    os.lseek(source.fd, offset, os.SEEK_SET)
    buffer = memoryview(bytearray(length))
    return bytes(buffer[: transfer(length, lambda done: os.readv(source.fd, [buffer[done:]]))])


def read_by_pread(source: Descriptor, offset: int, length: int) -> bytes:
    return os.pread(source.fd, length, offset)


def read_directly(source: Descriptor, offset: int, length: int) -> bytes:
    with mmap.mmap(-1, length) as aligned:
        return aligned[: os.preadv(source.fd, [aligned], offset)]


def read_by_sendfile(source: Descriptor, offset: int, length: int) -> bytes:
    with memory_file() as buffer:
        count = transfer(length, lambda done: os.sendfile(buffer.fileno(), source.fd, offset + done, length - done))
        return os.pread(buffer.fileno(), count, 0)


def read_by_copy(source: Descriptor, offset: int, length: int) -> bytes:
    with copy_partner(source) as copy:
        count = transfer(length, lambda done: os.copy_file_range(source.fd, copy.fd, length - done, offset + done))
        return os.pread(copy.fd, count, 0)


def read_by_mapping(source: Descriptor, offset: int, length: int) -> bytes:
    pages = source.mapping()[offset : min(offset + length, os.fstat(source.fd).st_size)]
    # The kernel makes the copy, so a page that a truncation has just taken gives EFAULT, and not SIGBUS.
    with memory_file() as buffer:
        try:
            transfer(len(pages), lambda done: os.write(buffer.fileno(), pages[done:]))
        except OSError as error:
            if error.errno != errno.EFAULT:
                raise
        return os.pread(buffer.fileno(), buffer.tell(), 0)


def expect_whole(count: int, data: bytes) -> None:
    if count != len(data):
        raise Wrong(f"expected to write {len(data)} bytes, wrote {count}")


def write_by_pwrite(target: Descriptor, offset: int, data: bytes) -> None:
    expect_whole(os.pwrite(target.fd, data, offset), data)


def write_by_append(target: Descriptor, _offset: int, data: bytes) -> None:
    expect_whole(os.write(target.fd, data), data)


def write_directly(target: Descriptor, offset: int, data: bytes) -> None:
    with mmap.mmap(-1, len(data)) as aligned:
        aligned[:] = data
        expect_whole(os.pwrite(target.fd, aligned, offset), data)


def write_by_copy(target: Descriptor, offset: int, data: bytes) -> None:
    with copy_partner(target) as source:
        write_by_pwrite(source, 0, data)

        def step(done: int) -> int:
            return os.copy_file_range(source.fd, target.fd, len(data) - done, done, offset + done)

        expect_whole(transfer(len(data), step), data)


def write_by_mapping(target: Descriptor, offset: int, data: bytes) -> None:
    size = os.fstat(target.fd).st_size
    if size < offset + len(data):
        raise Wrong(f"expected a size of at least {offset + len(data)}, got {size}")

    # The kernel makes the copy, so a page that cannot be had gives an error, and not SIGBUS.
    with memory_file() as buffer:
        buffer.write(data)
        expect_whole(os.preadv(buffer.fileno(), [target.mapping()[offset : offset + len(data)]], 0), data)
    checked(LIBC.msync(target.address, MAX_FILE_SIZE, MS_SYNC))


@dataclass(frozen=True)
class ReadMethod:
    name: str
    read: Callable[[Descriptor, int, int], bytes]
    # The flags of the descriptors on which the method works.
    flags: tuple[int, ...] = (os.O_RDONLY, os.O_RDWR)
    alignment: int = 1


@dataclass(frozen=True)
class WriteMethod:
    name: str
    write: Callable[[Descriptor, int, bytes], None]
    flags: tuple[int, ...] = (os.O_WRONLY, os.O_RDWR)
    alignment: int = 1


PREAD = ReadMethod("pread", read_by_pread)
MAPPED_READ = ReadMethod("mapped read", read_by_mapping)
READ_METHODS = [
    PREAD,
    MAPPED_READ,
    ReadMethod("read", read_by_read),
    ReadMethod("sendfile", read_by_sendfile),
    ReadMethod("copy_file_range out", read_by_copy),
    ReadMethod("direct read", read_directly, (os.O_RDONLY | os.O_DIRECT, os.O_RDWR | os.O_DIRECT), PAGE),
]

PWRITE = WriteMethod("pwrite", write_by_pwrite)
APPENDING_WRITE = WriteMethod("append", write_by_append, (APPEND,))
MAPPED_WRITE = WriteMethod("mapped write", write_by_mapping, (os.O_RDWR,))
DIRECT_WRITE = WriteMethod("direct write", write_directly, (os.O_WRONLY | os.O_DIRECT, os.O_RDWR | os.O_DIRECT), PAGE)
WRITE_METHODS = [PWRITE, APPENDING_WRITE, MAPPED_WRITE, DIRECT_WRITE, WriteMethod("copy_file_range in", write_by_copy)]
