"""Medians and ratios, as a table, as JSON and as a chart."""

import math
from dataclasses import dataclass, field
from html import escape
from statistics import median

from workloads import Target

LESS_IS_BETTER = ("ms", "requests")


@dataclass
class Samples:
    """One of each for every round."""

    values: list[float] = field(default_factory=list)
    disk_requests: list[float] = field(default_factory=list)
    cpu_seconds: list[float] = field(default_factory=list)
    peak_mib: list[float] = field(default_factory=list)


@dataclass
class Row:
    name: str
    target: Target
    samples: dict[str, Samples] = field(default_factory=dict)

    def ratio(self, contender: str = "tierfs") -> float | None:
        """How many times as good as the best rival: the median of the rounds' ratios, since the machine's speed drifts
        between rounds. A figure of 0 counts as 0.01."""
        power = -1 if self.target.unit in LESS_IS_BETTER else 1
        scores = {name: [max(value, 0.01) ** power for value in each.values] for name, each in self.samples.items()}
        rivals = [scores[name] for name in self.target.rivals if name in scores]
        if not rivals or contender not in scores:
            return None
        best = max(rivals, key=median)
        return float(median(own / other for own, other in zip(scores[contender], best, strict=True)))

    def is_met(self) -> bool | None:
        ratio, wanted = self.ratio(), self.target.ratio
        if wanted is None or "tierfs" not in self.samples:
            return None
        if not self.target.rivals:
            return median(self.samples["tierfs"].values) <= wanted
        return None if ratio is None else ratio >= wanted


def short(value: float) -> str:
    if value >= 99_950:
        return f"{value / 1000:.0f}k"
    return f"{value / 1000:.3g}k" if value >= 9995 else f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def markdown(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def tables(rows: list[Row], names: list[str]) -> str:
    speeds = [["Workload", "Unit", *names, "Ratio", "Target"]]
    costs = [["HDD requests, daemon's CPU s, peak MiB", *names]]
    for row in rows:
        figures, usage = [], []
        for samples in (row.samples.get(name, Samples()) for name in names):
            middle = median(samples.values or [0])
            spread = (
                f" ±{50 * (max(samples.values) - min(samples.values)) / middle:.0f}%"
                if samples.values[1:] and middle
                else ""
            )
            figures.append(short(middle) + spread if samples.values else "")
            used = (samples.disk_requests, samples.cpu_seconds, samples.peak_mib)
            usage.append("{:.0f}, {:.1f}, {:.0f}".format(*map(median, used)) if samples.peak_mib else "")
        ratio, target = row.ratio(), row.target
        wanted = (
            f"{target.ratio:g}x {target.rivals[0]}"
            if target.ratio and target.rivals
            else f"≤ {target.ratio:g}"
            if target.ratio
            else ""
        )
        verdict = ": MISSED" if row.is_met() is False else ""
        speeds.append([row.name, target.unit, *figures, f"{ratio:.2f}x" if ratio else "", wanted + verdict])
        costs += [[row.name, *usage]] if any(usage) else []
    return f"{markdown(speeds)}\n{markdown(costs)}"


def chart(rows: list[Row], names: list[str]) -> str:
    """A dot for each contender, on a logarithmic scale of its ratio to the row's rival."""
    colours = dict(zip(names, ("#777777", "#0072b2", "#d55e00", "#e69f00", "#009e73"), strict=False))
    rows = [row for row in rows if row.ratio()]
    height = 90 + 24 * len(rows)

    def x(ratio: float) -> float:
        return 590 + 130 * max(-2.0, min(2.0, math.log10(ratio)))

    def text(left: float, top: float, anchor: str, words: str) -> str:
        return f"<text x='{left:.0f}' y='{top:.0f}' text-anchor='{anchor}'>{escape(words)}</text>"

    parts = ["<rect width='100%' height='100%' fill='white'/>"]
    for place, name in enumerate(names):
        parts += [
            f"<circle cx='{60 + 150 * place}' cy='16' r='6' fill='{colours[name]}'/>",
            text(72 + 150 * place, 20, "start", name),
        ]
    for mark in (0.01, 0.1, 1, 10, 100):
        parts += [
            f"<path d='M{x(mark)} 36V{height - 48}' stroke='{'#555' if mark == 1 else '#ddd'}'/>",
            text(x(mark), height - 32, "middle", f"{mark:g}x"),
        ]
    parts.append(text(590, height - 10, "middle", "times as good as the rival in brackets; further right is better"))
    for place, row in enumerate(rows):
        top = 52 + 24 * place
        parts += [
            f"<path d='M330 {top}H850' stroke='#eee'/>",
            text(315, top + 4, "end", f"{row.name} ({row.target.rivals[0]})"),
        ]
        for name in sorted(names, key=lambda name: name == "tierfs"):
            if ratio := row.ratio(name):
                parts.append(
                    f"<circle cx='{x(ratio):.1f}' cy='{top}' r='{6 if name == 'tierfs' else 4.5}' fill='{colours[name]}' opacity='0.85'/>"
                )
    opening = f"<svg xmlns='http://www.w3.org/2000/svg' width='880' height='{height}' font-family='sans-serif' font-size='13'>"
    return "\n".join([opening, *parts, "</svg>\n"])
