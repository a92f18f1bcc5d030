"""The results of a run, as Markdown tables with one number in a cell."""

from statistics import median

from contenders import NAMES
from results import MAX_SLOWDOWN, Results, Row
from workloads import GROUPS

NOT_MEASURED = "Not measured in this run.\n"


def number(value: float | None) -> str:
    """Three significant digits, or the whole number if it has four."""
    if value is None:
        return ""
    return f"{float(f'{value:.3g}') if value >= 10_000 else value:,.0f}" if value >= 100 else f"{value:.3g}"


def markdown(lines: list[list[str]], numeric: range = range(0)) -> str:
    """The first line is the heading. The `numeric` columns are aligned to the right."""
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * (width - 1) + (":" if place in numeric else "-") for place, width in enumerate(widths)]

    def padded(line: list[str]) -> list[str]:
        return [(cell.rjust if place in numeric else cell.ljust)(widths[place]) for place, cell in enumerate(line)]

    return "".join(f"| {' | '.join(padded(line))} |\n" for line in [lines[0], rule, *lines[1:]])


def table(heading: list[str], lines: list[list[str]], numeric: range) -> str:
    return markdown([heading, *lines], numeric) if lines else NOT_MEASURED


def spread(ratios: list[float]) -> list[str]:
    """The cells for the median, the lowest and the highest of the rounds' ratios. One round has no range."""
    extremes = [f"{min(ratios):.2f}", f"{max(ratios):.2f}"] if len(ratios) > 1 else ["", ""]
    return [f"{median(ratios):.2f}", *extremes]


def run(results: Results, names: list[str]) -> str:
    lines = [
        [name, results.versions.get(name, ""), str(results.rounds(name))] for name in names if results.rounds(name)
    ]
    contenders = table(["Contender", "Version", "Rounds"], lines, range(2, 3))
    return f"Measured on {results.machine}, with:\n\n```sh\n{results.command}\n```\n\n{contenders}"


def figures(results: Results, group: str, names: list[str]) -> str:
    rows = [row for row in results.rows if row.group == group and row.samples]
    names = [name for name in names if any(name in row.samples for row in rows)]
    lines = [[row.name, row.target.unit, *(number(row.figure(name)) for name in names)] for row in rows]
    return table(["Workload", "Unit", *names], lines, range(2, 2 + len(names)))


def shares(results: Results, group: str, names: list[str]) -> str:
    """Each contender's speed as a share of the bare disk's."""
    rows = [row for row in results.rows if row.group == group and "bare" in row.samples]
    names = [name for name in names if name != "bare" and any(name in row.samples for row in rows)]
    lines = [[row.name, *(f"{median(row.ratios(name, 'bare')):.2f}" for name in names)] for row in rows]
    return table(["Workload", *names], lines, range(1, 1 + len(names)))


def verdict(row: Row) -> str:
    return {True: "yes", False: "**no**", None: ""}[row.is_met()]


def targets(results: Results) -> str:
    lines = [
        [row.name, row.rival() or "", *spread(ratios), number(row.target.ratio), verdict(row)]
        for row in results.rows
        if (ratios := row.ratios("tierfs", row.rival()))
    ]
    return table(["Workload", "Rival", "Ratio", "Lowest", "Highest", "Target", "Met"], lines, range(2, 6))


def limits(results: Results) -> str:
    lines = [
        [row.name, row.target.unit, number(row.figure("tierfs")), number(row.target.ratio), verdict(row)]
        for row in results.rows
        if not row.target.rivals and row.is_met() is not None
    ]
    return table(["Workload", "Unit", "tierfs", "At most", "Met"], lines, range(2, 4))


def cost(results: Results) -> str:
    lines = [
        [
            row.name,
            f"{median(samples.disk_requests):,.0f}",
            f"{median(samples.cpu_seconds):.1f}",
            f"{median(samples.peak_mib):,.0f}",
        ]
        for row in results.rows
        if (samples := row.samples.get("tierfs")) and samples.peak_mib
    ]
    return table(["Workload", "HDD requests", "CPU seconds", "Peak MiB"], lines, range(1, 4))


def against_baseline(results: Results) -> str:
    lines, slower = [], []
    for row in results.rows:
        if ratios := row.ratios("tierfs", "baseline"):
            is_slower = row.is_slower_than_baseline()
            lines.append([row.name, str(len(ratios)), *spread(ratios), "**SLOWER**" if is_slower else ""])
            if is_slower:
                rounds = sum(ratio < row.min_baseline_ratio() for ratio in ratios)
                slower.append(f"- {row.name}: {median(ratios):.2f}, slower in {rounds} of {len(ratios)} rounds\n")
    ratios_table = table(["Workload", "Rounds", "Ratio", "Lowest", "Highest", "Verdict"], lines, range(1, 5))
    summary = f"Rows more than {MAX_SLOWDOWN:.0%} slower than the baseline: {len(slower)} of {len(lines)}.\n"
    meaning = "How many times as good tierfs is as the baseline, round by round. Below 1 is slower.\n"
    return "\n".join(filter(None, [meaning, ratios_table, summary, "".join(slower)]))


def duration(results: Results) -> str:
    lines = [[name, str(results.rounds(name)), f"{seconds:,.0f}"] for name, seconds in results.seconds.items()]
    return table(["Contender", "Rounds", "Seconds in all"], lines, range(1, 3))


def whole(results: Results) -> str:
    names = list(NAMES)
    sections = {
        "The run": run(results, names),
        **{group.title: figures(results, key, names) for key, group in GROUPS.items()},
        "Everyday work, as a share of the bare disk's speed": shares(results, "everyday", names),
        "Cost of tierfs": cost(results),
        "Time taken": duration(results),
        "Targets": targets(results),
        "Limits": limits(results),
        "Against the baseline": against_baseline(results) if results.rounds("baseline") else NOT_MEASURED,
    }
    return "\n".join(f"## {title}\n\n{text}" for title, text in sections.items() if text != NOT_MEASURED)
