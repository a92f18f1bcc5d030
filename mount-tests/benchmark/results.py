"""The figures of one run, the ratios between contenders, and the file that both are saved in."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median, mode

LESS_IS_BETTER = ("ms", "requests", "%", "MiB")
# A row counts as slower than the baseline when its figure is worse by more than this share.
MAX_SLOWDOWN = 0.1


@dataclass
class Target:
    """tierfs must be `ratio` times as good as the best of `rivals`. With no rivals, `ratio` is a maximum figure."""

    unit: str
    rivals: tuple[str, ...]
    ratio: float | None


@dataclass
class Samples:
    """What one contender measured on one row. Each list has an item for each round, from the first."""

    values: list[float] = field(default_factory=list)
    disk_requests: list[float] = field(default_factory=list)
    cpu_seconds: list[float] = field(default_factory=list)
    peak_mib: list[float] = field(default_factory=list)


@dataclass
class Row:
    name: str
    group: str
    target: Target
    samples: dict[str, Samples] = field(default_factory=dict)

    def figure(self, contender: str) -> float | None:
        return median(self.samples[contender].values) if contender in self.samples else None

    def scores(self, contender: str) -> list[float]:
        """The figure of each round, such that more is better. A figure of 0 counts as 0.01."""
        values = [max(value, 0.01) for value in self.samples.get(contender, Samples()).values]
        return [1 / value for value in values] if self.target.unit in LESS_IS_BETTER else values

    def ratios(self, contender: str, other: str | None) -> list[float]:
        """How many times as good `contender` is as `other`, in each round that both ran.

        The machine's speed drifts between rounds, so only figures of the same round are compared.
        """
        others = self.scores(other) if other else []
        return [own / theirs for own, theirs in zip(self.scores(contender), others, strict=False)]

    def rival(self) -> str | None:
        """The best of the target's rivals that ran."""
        measured = [name for name in self.target.rivals if name in self.samples]
        return max(measured, key=lambda name: median(self.scores(name)), default=None)

    def ratio(self, contender: str = "tierfs") -> float | None:
        ratios = self.ratios(contender, self.rival())
        return median(ratios) if ratios else None

    def is_met(self) -> bool | None:
        """None if the row has no target, or the run lacks a contender that the target needs."""
        figure, ratio, wanted = self.figure("tierfs"), self.ratio(), self.target.ratio
        if wanted is None or figure is None:
            return None
        if not self.target.rivals:
            return figure <= wanted
        return None if ratio is None else ratio >= wanted

    def min_baseline_ratio(self) -> float:
        return 1 / (1 + MAX_SLOWDOWN) if self.target.unit in LESS_IS_BETTER else 1 - MAX_SLOWDOWN

    def is_slower_than_baseline(self) -> bool:
        ratios = self.ratios("tierfs", "baseline")
        return bool(ratios) and median(ratios) < self.min_baseline_ratio()


@dataclass
class Results:
    command: str
    machine: str
    versions: dict[str, str]
    is_quick: bool
    rows: list[Row]
    # The wall-clock time that each contender took, with its mounts and its preparation.
    seconds: dict[str, float] = field(default_factory=dict)

    def rounds(self, contender: str) -> int:
        """How many rounds the contender ran on most rows."""
        return mode([count for row in self.rows if (count := len(row.scores(contender)))] or [0])

    def save(self, path: Path) -> None:
        path.write_text(json.dumps(asdict(self), indent=1))

    @staticmethod
    def load(path: Path) -> "Results":
        saved = json.loads(path.read_text())
        rows = [
            Row(
                row["name"],
                row["group"],
                Target(row["target"]["unit"], tuple(row["target"]["rivals"]), row["target"]["ratio"]),
                {name: Samples(**samples) for name, samples in row["samples"].items()},
            )
            for row in saved["rows"]
        ]
        return Results(**(saved | {"rows": rows}))
