"""Replays traces under each policy and technique, and prints how many times as good each is as its baseline."""

import json
import sys
from pathlib import Path
from statistics import geometric_mean

from contenders import run, tierfs
from report import markdown


def costs(trace: Path, flags: str) -> list[float]:
    return [row["miss_cost"] for row in json.loads(run(tierfs(), "replay", trace, "--json", *flags.split()))]


def table(title: str, traces: list[Path], common: str, baseline: str, variants: dict[str, str]) -> None:
    lines = [[title, *variants]]
    for trace in traces:
        base, cells = costs(trace, f"{common} {baseline}"), []
        for flags in variants.values():
            ratios = [old / new for old, new in zip(base, costs(trace, f"{common} {flags}"), strict=True)]
            each = " / ".join(f"{ratio:.2f}" for ratio in ratios)
            cells.append(each if len(ratios) == 2 else f"{geometric_mean(ratios):.3f} ({min(ratios):.2f})")
        lines.append([trace.name.split(".")[0], *cells])
    print(markdown(lines), flush=True)


def policies(*names: str) -> dict[str, str]:
    return {f"`{name}`": f"--policy {name}" for name in names}


def main() -> None:
    traces = [Path(name) for name in sys.argv[1:]]
    for cost in ("1:3", "1:80"):
        common = f"--prefetch off --ssd-share 20,50,80 --cost {cost}"
        table(f"Costs {cost}", traces, common, "--policy lru", policies("cost", "timestamp", "arc", "oracle"))
    # In a list of page numbers, neighbours need not be neighbours on the disk.
    on_disks = [trace for trace in traces if ".pages" not in trace.suffixes]
    techniques = {
        "Costs alone": "--policy cost --prefetch readahead",
        "Segments alone": "--policy lru",
        "Both": "--policy cost",
        "No culling": "--policy cost --culling none",
        "L1 of 10%": "--policy cost --culling 10",
        "L1 of 50%": "--policy cost --culling 50",
    }
    table("Prefetch", on_disks, "", "--policy lru --prefetch readahead", techniques)
    with_writes = [trace for trace in traces if ".csv" in trace.suffixes]
    table(
        "Writes",
        with_writes,
        "--prefetch off --write-penalty 4",
        "--policy lru",
        policies("slru", "swt", "srt", "cost"),
    )


if __name__ == "__main__":
    main()
