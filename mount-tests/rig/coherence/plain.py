"""The plain copy of a file and of a name, and which results they allow while changes are under way."""

import math
import random
from collections import deque
from dataclasses import dataclass

MAX_FILE_SIZE = 320 << 10
KEY_COUNT = 1 << 22
# Every write takes its bytes from here, at a place that its key chooses. No byte is zero, so a hole stands out.
NOISE = random.Random(0).randbytes(KEY_COUNT + MAX_FILE_SIZE).replace(b"\0", b"\1")
ZERO_OR_ONE = bytes([0] + [1] * 255)


class Wrong(Exception):
    """The pool gave a result that the plain copy does not allow."""


def noise(key: int, offset: int, length: int) -> bytes:
    return NOISE[key + offset : key + offset + length]


@dataclass
class Timing:
    """When a change ran, by the monotonic clock, which all processes share."""

    is_outside: bool
    started: float
    finished: float = math.inf


@dataclass(frozen=True)
class Horizon:
    """A call must show each change that had returned by these times. It may or may not show a later one."""

    through_pool: float
    outside: float

    def demands(self, timing: Timing) -> bool:
        return timing.finished < (self.outside if timing.is_outside else self.through_pool)


@dataclass(frozen=True)
class Edit:
    """A write of the bytes from `start` to `end`, or a truncation that cut them off."""

    timing: Timing
    is_truncation: bool
    is_direct: bool
    start: int
    end: int
    old_bytes: bytes
    old_size: int
    new_size: int

    def first_allowed_zero(self, has_later_pool_edit: bool) -> int:
        """From this offset to `end`, a call that may miss the edit may see zeros, which the file never had there."""
        # On any filesystem, a truncation zeroes the rest of the last page under a reader.
        if self.is_truncation:
            return self.start
        # On any filesystem, a direct write raises the size before it drops the cached last page.
        if self.is_direct:
            return self.old_size
        # A write through the pool leaves a hole in a view of the file that still lacks an outside append.
        if self.timing.is_outside and has_later_pool_edit:
            return self.old_size
        return self.end


class File:
    """A file's newest bytes, and the edits that a call may still miss."""

    def __init__(self, number: int, content: bytes, is_made_outside: bool) -> None:
        self.number = number
        # A listing may have shown the file under its scratch name, while it was still being written.
        self.sizes_while_made = range(len(content) if is_made_outside else 0)
        self.content = bytearray(content)
        self.edits: deque[Edit] = deque()
        self.past_sizes = {len(content)}
        self.last_outside_edit: Timing | None = None
        self.last_outside_move: Timing | None = None

    def write(self, timing: Timing, offset: int, data: bytes, is_direct: bool) -> None:
        old_size, end = len(self.content), offset + len(data)
        old_bytes = bytes(self.content[offset:end])
        self.content.extend(bytes(max(0, offset - old_size)))
        self.content[offset:end] = data
        self.add_edit(Edit(timing, False, is_direct, offset, end, old_bytes, old_size, len(self.content)))

    def truncate(self, timing: Timing, size: int) -> None:
        old_size, old_bytes = len(self.content), bytes(self.content[size:])
        del self.content[size:]
        self.content.extend(bytes(size - len(self.content)))
        self.add_edit(Edit(timing, True, False, size, max(size, old_size), old_bytes, old_size, size))

    def add_edit(self, edit: Edit) -> None:
        self.edits.append(edit)
        self.past_sizes.add(edit.new_size)
        if edit.timing.is_outside:
            self.last_outside_edit = edit.timing

    def forget_edits(self, horizon: Horizon) -> None:
        """Drops the oldest edits. Every later call must have a horizon that is no earlier than this one."""
        while self.edits and horizon.demands(self.edits[0].timing):
            self.edits.popleft()

    def has_had_size(self, size: int) -> bool:
        return size in self.past_sizes or size in self.sizes_while_made

    def shows_all_edits(self, horizon: Horizon) -> bool:
        return all(horizon.demands(edit.timing) for edit in self.edits)

    def size_range(self, horizon: Horizon) -> tuple[int, int]:
        """The least and the greatest size that a call may see. A long write grows a file in steps."""
        least = greatest = self.edits[0].old_size if self.edits else len(self.content)
        for edit in self.edits:
            if not horizon.demands(edit.timing):
                least, greatest = min(least, edit.new_size), max(greatest, edit.new_size)
            elif edit.is_truncation:
                least = greatest = edit.new_size
            else:
                least, greatest = max(least, edit.end), max(greatest, edit.end)
        return least, greatest

    def check_size(self, horizon: Horizon, size: int) -> None:
        least, greatest = self.size_range(horizon)
        if not least <= size <= greatest:
            raise Wrong(f"expected a size of {describe_range(least, greatest)}, got {size}")

    def check_read(self, horizon: Horizon, offset: int, length: int, got: bytes) -> None:
        least, greatest = (min(length, max(0, size - offset)) for size in self.size_range(horizon))
        if not least <= len(got) <= greatest:
            raise Wrong(f"expected {describe_range(least, greatest)} bytes, got {len(got)}")

        wrong = self.wrong_bytes(horizon, offset, got)
        if wrong:
            first, last = ((wrong & -wrong).bit_length() - 1) // 8, (wrong.bit_length() - 1) // 8
            expected = bytes(self.content[offset + first :][:16])
            raise WrongBytes(offset + first, offset + last + 1, expected, got[first : first + 16])

    def wrong_bytes(self, horizon: Horizon, offset: int, got: bytes) -> int:
        """Returns a mask of the bytes of `got` that no allowed version of the file has, as `differences` does."""
        newest = self.content[offset : offset + len(got)].ljust(len(got), b"\0")
        if got == newest:
            return 0

        # Undo the edits, newest first. Undoing one that the call may miss can explain bytes. Where the call must show
        # an edit, no older bytes are allowed.
        unexplained, wrong, has_later_pool_edit = differences(got, newest), 0, False
        for edit in reversed(self.edits):
            start, end = max(edit.start, offset), min(edit.end, offset + len(got))
            if start < end:
                part, shift = got[start - offset : end - offset], 8 * (start - offset)
                in_edit = unexplained & (((1 << 8 * len(part)) - 1) << shift)
                unexplained ^= in_edit
                if horizon.demands(edit.timing):
                    wrong |= in_edit
                elif in_edit:
                    in_edit &= differences(part, edit.old_bytes[start - edit.start : end - edit.start]) << shift
                    zeros_from = max(start, edit.first_allowed_zero(has_later_pool_edit))
                    in_edit &= ~(zeros(part[zeros_from - start :]) << 8 * (zeros_from - offset))
                    unexplained |= in_edit
            has_later_pool_edit |= not edit.timing.is_outside
            if not unexplained:
                break
        return wrong | unexplained


class WrongBytes(Wrong):
    def __init__(self, start: int, end: int, expected: bytes, got: bytes) -> None:
        super().__init__(f"wrong bytes in {start}..{end}: expected {expected.hex()}..., got {got.hex()}...")
        self.start, self.got = start, got


def differences(got: bytes, expected: bytes | bytearray) -> int:
    """A mask with bit 8 * N set if byte N of `got` differs from that of `expected`, or lies beyond its end.

    Python's integers compare a whole read at once, which a loop over the bytes would be too slow for.
    """
    common = int.from_bytes(got[: len(expected)], "little") ^ int.from_bytes(expected, "little")
    flags = common.to_bytes(len(expected), "little").translate(ZERO_OR_ONE)
    return int.from_bytes(flags.ljust(len(got), b"\1"), "little")


def zeros(got: bytes) -> int:
    """A mask with bit 8 * N set if byte N of `got` is zero."""
    return differences(got, b"") ^ differences(got, bytes(len(got)))


def describe_range(least: int, greatest: int) -> str:
    return str(least) if least == greatest else f"{least} to {greatest}"


@dataclass(frozen=True)
class Binding:
    """A change that gave a name to a file, or removed the name."""

    timing: Timing
    file: File | None


class Name:
    """The files that a name has led to, oldest first."""

    def __init__(self) -> None:
        self.bindings = [Binding(Timing(False, -math.inf, -math.inf), None)]

    @property
    def file(self) -> File | None:
        return self.bindings[-1].file

    def allowed(self, horizon: Horizon) -> list[Binding]:
        """The bindings that a call may find, newest first. The call may miss all of them but the last."""
        allowed = []
        for binding in reversed(self.bindings):
            allowed.append(binding)
            if horizon.demands(binding.timing):
                break
        return allowed

    def has_changed_since(self, moment: float) -> bool:
        return self.bindings[-1].timing.finished >= moment

    def may_be_absent(self, horizon: Horizon) -> bool:
        return any(binding.file is None for binding in self.allowed(horizon))

    def allowed_files(self, horizon: Horizon) -> list[File]:
        return [binding.file for binding in self.allowed(horizon) if binding.file]

    def may_miss_outside_change(self, horizon: Horizon) -> bool:
        return any(binding.timing.is_outside for binding in self.allowed(horizon)[:-1])
