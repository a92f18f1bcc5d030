"""What one process does in one round.

A race needs several processes on one file. So a round is cut into short bursts, and every process derives the same plan
for a burst from the seed: one name, a few kinds of change, and a few ways to read.
"""

import random
import time
from collections import Counter
from dataclasses import dataclass

from .access import PWRITE, READ_METHODS, WRITE_METHODS, Descriptor, ReadMethod
from .directory import LOG_NAME, NAMES, Directory, Layout
from .plain import Wrong
from .reader import CHECKS, Reader
from .writer import OUTSIDE_CHANGES, POOL_CHANGES, Pool, Writer

WORKERS = 4
BURST_SECONDS = 0.08
# A round has two halves. In the second, the directories that had outside changes are only read, so that their held
# descriptors must catch up with no later change to help them. A half must outlast every tier's `catch_up_delay`.
HALF_ROUND_SECONDS = 4.5
WRITES = {method.name: method for method in WRITE_METHODS}


@dataclass(frozen=True)
class Round:
    pool: Pool
    seed: str
    layouts: list[Layout]
    started: float
    # Operations whose names contain any of these words are not done.
    left_out: list[str]

    def includes(self, operation: str) -> bool:
        return not any(word in operation for word in self.left_out)


@dataclass(frozen=True)
class Burst:
    number: int
    directory: int
    name: str
    writers: list[int]
    changes: list[str]
    read_methods: list[ReadMethod]
    # The share of the reads that are `stat`, listings and the like, and of the calls that use a held descriptor.
    metadata_share: float
    held_share: float


def has_outside_log_appends(pool: Pool, layout: Layout) -> bool:
    """With write-back, an outside append beside the pool's is a conflict. sshfs itself tears appends."""
    return layout.has_outside_changes and not layout.tier.is_network and not pool.flush_command


def required_counts(pool: Pool) -> list[str]:
    """What a run must have done at least once."""
    methods = [method.name for method in READ_METHODS] + list(WRITES)
    required = methods + [f"{method}, held" for method in methods] + [*POOL_CHANGES, *OUTSIDE_CHANGES, *CHECKS]
    required += ["log append"] if pool.flush_command else ["log append", "outside log append"]
    return required + [f"reads on {tier.path}" for tier in pool.tiers]


class Worker:
    def __init__(self, round: Round, number: int) -> None:
        self.round, self.number = round, number
        self.rng = random.Random(f"{round.seed}/worker {number}")
        self.counts: Counter[str] = Counter()
        readers = [Reader(Directory(layout, number), self.rng, self.counts) for layout in round.layouts]
        self.writers = [Writer(round.pool, reader) for reader in readers]
        # The writer and the reader of the directory that is in use.
        self.writer, self.reader = self.writers[0], readers[0]
        self.read_methods = [method for method in READ_METHODS if round.includes(method.name)]
        self.burst = self.plan(0)

    def is_first_half(self, burst_number: int) -> bool:
        return burst_number * BURST_SECONDS < HALF_ROUND_SECONDS

    def plan(self, number: int) -> Burst:
        rng, layouts = random.Random(f"{self.round.seed}/burst {number}"), self.round.layouts
        is_first_half = self.is_first_half(number)
        weights = [4 if layout.has_outside_changes == is_first_half else 1 for layout in layouts]
        directory = rng.choices(range(len(layouts)), weights)[0]

        changes = rng.sample([*WRITES, *POOL_CHANGES], rng.choice([1, 2, 6]))
        if rng.random() < 0.25:
            changes = [PWRITE.name]
        writers = rng.sample(range(WORKERS), rng.choice([1, 1, 2]))
        name = rng.choice([*NAMES, LOG_NAME] if self.round.includes("log append") else NAMES)
        if name == LOG_NAME:
            writers = rng.sample(range(WORKERS), WORKERS - 1)
        if layouts[directory].has_outside_changes:
            changes = changes[: rng.choice([0, 1, 3])] + rng.sample(list(OUTSIDE_CHANGES), rng.choice([1, 2, 4]))
            if not is_first_half:
                writers = []

        read_methods = rng.sample(self.read_methods, len(self.read_methods))[: rng.choice([1, 2, None])]
        metadata_share, held_share = rng.choice([0, 0.1, 0.6]), rng.choice([0, 0.3, 0.7])
        return Burst(number, directory, name, writers, changes, read_methods, metadata_share, held_share)

    def use(self, writer: Writer) -> None:
        self.writer, self.reader = writer, writer.reader
        self.reader.directory.forget_old_edits()

    def step(self) -> bool:
        """Does one operation. Returns False once the round is over."""
        elapsed = time.monotonic() - self.round.started
        if elapsed >= 2 * HALF_ROUND_SECONDS:
            return False
        if int(elapsed / BURST_SECONDS) != self.burst.number:
            self.burst = self.plan(int(elapsed / BURST_SECONDS))
        self.use(self.writers[self.burst.directory])

        is_writer = self.number in self.burst.writers
        if self.burst.name == LOG_NAME:
            self.use_log(is_writer)
            return True

        name = self.burst.name if self.rng.random() < 0.8 else self.rng.choice(NAMES)
        if is_writer:
            self.change(name)
        # A writer reads too, before its next change can repair a stale cache.
        self.look(name)
        return True

    def may_hold(self) -> bool:
        """In the second half, the descriptors from before the last outside changes are kept."""
        return self.is_first_half(self.burst.number) or not self.reader.directory.layout.has_outside_changes

    def use_log(self, is_writer: bool) -> None:
        if is_writer:
            may_be_outside = has_outside_log_appends(self.round.pool, self.reader.directory.layout)
            may_be_outside &= self.round.includes("outside log append")
            self.writer.append_line(is_outside=may_be_outside and self.number == self.burst.writers[0])
        if not is_writer or self.rng.random() < 0.05:
            self.reader.read_log(self.rng.choice(self.burst.read_methods))

    def change(self, name: str) -> None:
        kind = self.rng.choice(self.burst.changes)
        if not self.round.includes(kind):
            return
        self.reader.subject, self.reader.directory.last_call = (name, []), f"{kind} of {name}"
        with self.reader.directory.locked():
            if kind not in WRITES:
                self.counts[kind] += (POOL_CHANGES | OUTSIDE_CHANGES)[kind](self.writer, name)
            elif self.rng.random() < self.burst.held_share:
                self.hold_one(name, WRITES[kind].flags)
                self.writer.write_held(name, WRITES[kind])
            else:
                self.writer.write_by_name(name, WRITES[kind], self.may_hold())

    def hold_one(self, name: str, flags: tuple[int, ...]) -> None:
        """Opens and holds a descriptor with one of `flags`, unless one is held already."""
        if not self.may_hold() or self.reader.pick_held(name, flags):
            return
        if descriptor := self.reader.open(name, self.rng.choice(flags)):
            self.reader.hold(descriptor)

    def look(self, name: str) -> None:
        is_metadata = self.rng.random() < self.burst.metadata_share
        if is_metadata and self.rng.random() < 0.7:
            if self.rng.random() < 0.6:
                self.reader.stat(name)
            else:
                self.reader.list_directory()
            return

        method = self.rng.choice(self.burst.read_methods)
        held = self.reader.pick_held(name, method.flags) if self.rng.random() < self.burst.held_share else None
        # Most programs open for reading alone, and the daemon treats such a file differently.
        flags = method.flags[0] if self.rng.random() < 0.9 else self.rng.choice(method.flags)
        descriptor = held or self.reader.open(name, flags)
        if descriptor is None:
            return
        if is_metadata:
            self.reader.fstat(descriptor)
        else:
            self.reader.read(descriptor, method, is_whole=self.rng.random() < 0.7)
        if held is None:
            self.reader.release(descriptor, self.may_hold())

    def check_everything(self) -> None:
        """Ends a round. The held descriptors come first, since a new open can refresh what they see."""
        for writer in self.writers:
            self.use(writer)
            self.reader.close_unreliable()
            for descriptor in self.reader.held:
                self.read_in_every_way(descriptor)
            self.reader.list_directory()
            for name in NAMES:
                self.reader.stat(name)
            for descriptor in self.reader.held + ([writer.held_log] if writer.held_log else []):
                descriptor.close()

            method = self.rng.choice(self.read_methods)
            self.reader.read_log(method)
            for name in NAMES:
                if new := self.reader.open(name, method.flags[0]):
                    with new:
                        self.read_in_every_way(new)

            if self.number == 0:
                with self.reader.directory.locked():
                    for name in NAMES:
                        writer.path_on_tier(name)

    def read_in_every_way(self, descriptor: Descriptor) -> None:
        for method in self.rng.sample(self.read_methods, len(self.read_methods)):
            if descriptor.flags in method.flags:
                self.reader.read(descriptor, method, is_whole=True)
        self.reader.fstat(descriptor)

    def describe_failure(self, error: Exception) -> str:
        directory = self.reader.directory
        directory.replay()
        path = directory.path / self.reader.subject[0]
        problem = str(error) if isinstance(error, Wrong) else f"expected success, got {error!r}"
        lines = [f"The last changes of {path}, and the last calls of worker {self.number}, in seconds:"]
        lines += self.reader.describe_recent_operations()
        return "\n".join([*lines, f"WRONG: worker {self.number}: {directory.last_call}", problem])
