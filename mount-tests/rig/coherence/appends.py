"""A log to which all processes append at once, with no lock. Their lines may interleave, but each must be whole."""

import os
from collections import Counter, defaultdict

from .plain import Horizon, Timing, Wrong


def line(worker: int, number: int) -> bytes:
    """A worker's line of this number. The lengths vary, so that many lines cross a page boundary."""
    filler = bytes([ord("a") + worker]) * (number * 397 % 1500)
    return b"%d %d %s\n" % (worker, number, filler)


class Log:
    def __init__(self) -> None:
        self.appends: defaultdict[int, list[Timing]] = defaultdict(list)

    def check_read(self, horizon: Horizon, got: bytes) -> None:
        """Checks a read of the whole log."""
        counts: Counter[int] = Counter()
        offset = 0
        while offset < len(got):
            worker = got[offset] - ord("0")
            if counts[worker] >= len(self.appends.get(worker, [])):
                raise Wrong(f"expected a new line at {offset} of {len(got)} bytes, got {got[offset:][:30]!r}")
            expected = line(worker, counts[worker])
            found = got[offset : offset + len(expected)]
            if not expected.startswith(found):
                same = len(os.path.commonprefix([expected, found]))
                raise Wrong(
                    f"the line at {offset} is torn, lost or out of order at {offset + same} of {len(got)} bytes: "
                    f"expected {expected[same:][:30]!r}, got {got[offset + same :][:30]!r}"
                )
            # A read can end inside a line that is being appended.
            if found == expected:
                counts[worker] += 1
            offset += len(found)

        for worker, appends in self.appends.items():
            if any(horizon.demands(timing) for timing in appends[counts[worker] :]):
                raise Wrong(f"expected line {counts[worker]} of worker {worker}, got the end of the file at {len(got)}")
