"""One directory under test: its plain copy, and the history through which the processes keep their copies alike."""

import contextlib
import fcntl
import os
import pickle
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from .appends import Log
from .plain import NOISE, Binding, File, Horizon, Name, Timing, noise

# The files of these names are never renamed or removed, so they stay on their tier under any placement policy.
FIXED_NAMES = ["a", "b"]
MOVING_NAMES = ["c", "d", "e"]
NAMES = FIXED_NAMES + MOVING_NAMES
LOG_NAME = "log"

# The promises of docs/semantics.md, in seconds. A network client keeps attributes for a second of its own, and a new
# name on its server may take another.
CATCH_UP = 2.0
NETWORK_CLIENT_CACHE = 1.0
NETWORK_NEW_NAME = 1.0
# Added to each time that is not zero, for a busy machine.
SLACK = 1.0


@dataclass(frozen=True)
class Tier:
    # Where outside changes are made. For a network tier, this is the directory on its server.
    path: Path
    is_network: bool

    @property
    def open_delay(self) -> float:
        """How long a new open may miss an outside change."""
        return NETWORK_CLIENT_CACHE + NETWORK_NEW_NAME + SLACK if self.is_network else 0.0

    @property
    def catch_up_delay(self) -> float:
        """How long a held descriptor, a `stat` or a listing may miss an outside change."""
        return CATCH_UP + SLACK + (NETWORK_CLIENT_CACHE if self.is_network else 0.0)


@dataclass(frozen=True)
class Layout:
    """Where a directory is. It starts with all of its files on `tier`."""

    name: str
    tier: Tier
    has_outside_changes: bool
    pool: Path
    history: Path


class NewFile(NamedTuple):
    file: int
    key: int
    size: int


class Write(NamedTuple):
    file: int
    key: int
    offset: int
    length: int
    is_direct: bool
    is_mapped: bool


class Truncate(NamedTuple):
    file: int
    size: int


class Bind(NamedTuple):
    name: str
    file: int | None


class AppendLine(NamedTuple):
    pass


Effect = NewFile | Write | Truncate | Bind | AppendLine


class Started(NamedTuple):
    worker: int
    time: float
    is_outside: bool
    text: str
    effects: tuple[Effect, ...]


class Finished(NamedTuple):
    worker: int
    time: float


class Directory:
    """One process's view of a directory."""

    def __init__(self, layout: Layout, worker: int) -> None:
        self.layout, self.tier, self.worker = layout, layout.tier, worker
        self.path = layout.pool / layout.name
        self.names = {name: Name() for name in NAMES}
        self.files: list[File] = []
        self.log = Log()
        self.changes: list[tuple[Started, Timing]] = []
        self.last_mapped_write: Timing | None = None
        self.running: dict[int, Timing] = {}
        self.history = os.open(layout.history, os.O_RDWR | os.O_APPEND | os.O_CREAT)
        self.replayed_bytes = 0
        # What this process did last, for the report of a failure.
        self.last_call = ""

    def close(self) -> None:
        os.close(self.history)

    def open_horizon(self, began: float) -> Horizon:
        """What an open must show."""
        return Horizon(began, began - self.tier.open_delay)

    def stat_horizon(self, began: float) -> Horizon:
        """What every call must show."""
        return Horizon(began, began - self.tier.catch_up_delay)

    def descriptor_horizon(self, opened: float, began: float) -> Horizon:
        """What a call must show on a descriptor whose open began at `opened`."""
        return Horizon(began, max(opened - self.tier.open_delay, began - self.tier.catch_up_delay))

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps the other processes from changing the directory's names and files, except for the log."""
        fcntl.flock(self.history, fcntl.LOCK_EX)
        try:
            self.replay()
            yield
        finally:
            fcntl.flock(self.history, fcntl.LOCK_UN)

    @contextlib.contextmanager
    def change(self, text: str, *effects: Effect, is_outside: bool = False) -> Iterator[None]:
        """Announces the change that the body makes. If the body fails, the change never finishes."""
        self.last_call = text
        self.announce(Started(self.worker, time.monotonic(), is_outside, text, effects))
        yield
        self.announce(Finished(self.worker, time.monotonic()))
        self.replay()

    def announce(self, record: Started | Finished) -> None:
        data = pickle.dumps(record)
        os.write(self.history, len(data).to_bytes(4, "little") + data)

    def replay(self) -> None:
        """Brings the plain copy up to date. After a call, it then has every change that the call can have seen."""
        unread = os.fstat(self.history).st_size - self.replayed_bytes
        data = memoryview(os.pread(self.history, unread, self.replayed_bytes))
        # The last record is incomplete if it is still being written.
        while len(data) >= (length := 4 + int.from_bytes(data[:4], "little")):
            record = pickle.loads(data[4:length])
            if isinstance(record, Started):
                self.apply(record)
            else:
                self.running.pop(record.worker).finished = record.time
            data = data[length:]
            self.replayed_bytes += length

    def apply(self, change: Started) -> None:
        timing = self.running[change.worker] = Timing(change.is_outside, change.time)
        self.changes.append((change, timing))
        for effect in change.effects:
            match effect:
                case NewFile(number, key, size):
                    self.files.append(File(number, noise(key, 0, size), timing.is_outside))
                case Write(number, key, offset, length, is_direct, is_mapped):
                    self.files[number].write(timing, offset, noise(key, offset, length), is_direct)
                    if is_mapped:
                        self.last_mapped_write = timing
                case Truncate(number, size):
                    self.files[number].truncate(timing, size)
                case Bind(name, number_or_none):
                    self.bind(timing, self.names[name], None if number_or_none is None else self.files[number_or_none])
                case AppendLine():
                    self.log.appends[change.worker].append(timing)

    def bind(self, timing: Timing, name: Name, file: File | None) -> None:
        for moved in name.file, file:
            if moved and timing.is_outside:
                moved.last_outside_move = timing
        name.bindings.append(Binding(timing, file))

    def forget_old_edits(self) -> None:
        """Keeps the checks quick. No call of this process may be under way."""
        self.replay()
        horizon = self.stat_horizon(time.monotonic())
        for file in self.files:
            file.forget_edits(horizon)

    def describe_origin(self, offset: int, got: bytes) -> str:
        """Says which change wrote the bytes that were found at `offset` of a file."""
        key = NOISE.find(got[:6]) - offset
        for change, timing in self.changes:
            if any(isinstance(effect, NewFile | Write) and effect.key == key for effect in change.effects):
                return f"those bytes are from: {describe_change(change, timing)}"
        return "no one change wrote those bytes there"

    def describe_changes(self, name: str, files: list[File], count: int) -> list[str]:
        """The last changes that concern a name or any of some files."""
        numbers = {file.number for file in files}

        def is_relevant(effect: Effect) -> bool:
            if isinstance(effect, AppendLine):
                return name == LOG_NAME
            return effect.file in numbers or (isinstance(effect, Bind) and effect.name == name)

        relevant = [entry for entry in self.changes if any(map(is_relevant, entry[0].effects))]
        return [describe_change(*entry) for entry in relevant[-count:]]


def describe_change(change: Started, timing: Timing) -> str:
    where = "OUTSIDE " if change.is_outside else ""
    return describe_call(change.worker, timing.started, timing.finished, where + change.text)


def describe_call(worker: int, started: float, finished: float, text: str) -> str:
    """One line of a report. The lines sort by their start."""
    return f"{started:14.6f} to {finished:14.6f}  worker {worker}: {text}"
