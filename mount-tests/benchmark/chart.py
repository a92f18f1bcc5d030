"""The ratios of a run, as an SVG chart."""

import math
from html import escape

from results import Row

COLOURS = {
    "bare": "#777777",
    "tierfs": "#0072b2",
    "mergerfs": "#d55e00",
    "mergerfs-cached": "#e69f00",
    "rclone": "#009e73",
}


def chart(rows: list[Row]) -> str:
    """A dot for each contender, on a logarithmic scale of its ratio to the row's rival."""
    names = [name for name in COLOURS if any(name in row.samples for row in rows)]
    rows = [row for row in rows if row.ratio()]
    height = 90 + 24 * len(rows)

    def x(ratio: float) -> float:
        return 590 + 130 * max(-2.0, min(2.0, math.log10(ratio)))

    def text(left: float, top: float, anchor: str, words: str) -> str:
        return f"<text x='{left:.0f}' y='{top:.0f}' text-anchor='{anchor}'>{escape(words)}</text>"

    parts = ["<rect width='100%' height='100%' fill='white'/>"]
    for place, name in enumerate(names):
        parts += [
            f"<circle cx='{60 + 150 * place}' cy='16' r='6' fill='{COLOURS[name]}'/>",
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
                    f"<circle cx='{x(ratio):.1f}' cy='{top}' r='{6 if name == 'tierfs' else 4.5}' fill='{COLOURS[name]}' opacity='0.85'/>"
                )
    opening = f"<svg xmlns='http://www.w3.org/2000/svg' width='880' height='{height}' font-family='sans-serif' font-size='13'>"
    return "\n".join([opening, *parts, "</svg>\n"])
