"""Runs each workload on each contender in turn, round after round, so that noise falls on all alike.

Two other forms need no root and measure nothing: `--report RESULTS` prints the report of a saved results.json, and
`--page RESULTS` writes its figures into docs/performance.md and docs/benchmark.svg.
"""

import argparse
import os
import platform
import re
import shlex
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import contenders
import equal_ram
import everyday
import folders
import report
from chart import chart
from contenders import NAMES, TIERFS_BUILDS, TIERFS_VARIANTS, Workload
from results import Results, Row, Samples, Target
from workloads import GROUPS, Size, catalogue, fill


def count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of rounds")
    return int(text)


def contender(text: str) -> tuple[str, int | None]:
    name, colon, rounds = text.partition(":")
    if name not in NAMES:
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(NAMES)}")
    return name, count(rounds) if colon else None


def arguments() -> argparse.Namespace:
    """Adds `rounds_of` to the options: how many rounds each contender runs."""
    parser = argparse.ArgumentParser(prog="mount-tests/bench", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--rounds", type=count, metavar="N", help="default: 3, or 1 with --quick")
    add("--guest-rounds", type=count, metavar="N", help="rounds of the equal RAM rows; default: 1, or 0 with --quick")
    add("--only", type=re.compile, default="", metavar="REGEX", help="run the rows whose names match")
    add(
        "--contenders",
        nargs="+",
        type=contender,
        metavar="NAME[:N]",
        help=f"any of {', '.join(NAMES)}; default: all. With :N, the contender runs only in the first N rounds",
    )
    add("--baseline", type=Path, metavar="BINARY", help="another tierfs, to compare with on every row")
    add(
        "--extra-rounds",
        type=count,
        metavar="N",
        help="further rounds of both builds, on each row that is slower than the baseline; default: 12, or 0 with --quick",
    )
    add("--check", action="store_true", help="fail if a row misses its target or is over 10%% slower than the baseline")
    add("--quick", action="store_true", help="only show that it runs, with tiny files")
    add("--out", type=Path, default=Path("target/bench"), help="for results.json, report.md and chart.svg")
    options = parser.parse_args()

    if options.rounds is None:
        options.rounds = 1 if options.quick else 3
    if options.extra_rounds is None:
        options.extra_rounds = 0 if options.quick else 12
    if options.guest_rounds is None:
        options.guest_rounds = 0 if options.quick else 1
    limits = dict(options.contenders or [(name, None) for name in NAMES if name != "baseline"])
    if options.baseline:
        if not (options.baseline.is_file() and os.access(options.baseline, os.X_OK)):
            parser.error(f"--baseline: {options.baseline} is not an executable file")
        limits = {"tierfs": None, "baseline": None} | limits
    elif "baseline" in limits:
        parser.error("the contender `baseline` needs --baseline BINARY")
    options.rounds_of = {
        name: options.rounds if limit is None else min(limit, options.rounds)
        for name in NAMES
        if (limit := limits.get(name, 0)) != 0
    }
    return options


def command_line() -> str:
    """The command of this run for the report, without the paths of this machine."""
    words = [part for word in sys.argv[1:] for part in (word.split("=", 1) if word.startswith("--") else [word])]
    placeholders = {"--baseline": "BINARY", "--out": "DIR"}
    shown = [placeholders.get(previous, word) for previous, word in pairwise(["", *words])]
    return shlex.join(["mount-tests/bench", *shown])


def order(names: list[str], round_number: int) -> list[str]:
    """Another contender leads each round. tierfs and the baseline run back to back, and take turns to go first."""
    builds = [name for name in names if name in TIERFS_BUILDS][:: -1 if round_number % 2 else 1]
    turns = [builds] + [[name] for name in names if name not in TIERFS_BUILDS]
    first = round_number % len(turns)
    return [name for turn in turns[first:] + turns[:first] for name in turn]


def sample(rows: dict[str, Row], name: str, binary: str | None, workload: Workload, scratch: Path) -> None:
    with contenders.mounted(name, binary, scratch) as mount:
        timed = workload(mount)
        requests, cpu, pid = mount.disk_requests(), mount.cpu_seconds(), mount.pid
        figures = timed()
        for row, value in figures.items():
            rows[row].samples.setdefault(name, Samples()).values.append(value)
        # The cost goes on the workload's last row, which is its total. A workload that has unmounted has none.
        if mount.pid == pid:
            samples = rows[list(figures)[-1]].samples[name]
            samples.disk_requests.append(mount.disk_requests() - requests)
            samples.cpu_seconds.append(mount.cpu_seconds() - cpu)
            samples.peak_mib.append(mount.peak_mib())


def main() -> None:
    options = arguments()
    rounds_of: dict[str, int] = options.rounds_of
    binaries = dict.fromkeys(("tierfs", *TIERFS_VARIANTS), contenders.tierfs())
    if options.baseline:
        binaries["baseline"] = str(options.baseline.resolve())
    size = Size(1.5, 1024, 9000, 100_000, everyday.PAUSE_SECONDS, folders.Counts(450, 8000, 60))
    if options.quick:
        size = Size(0.1, 64, 150, 100, 0, folders.Counts(45, 150, 6))
    chosen = [
        (group, targets, workload)
        for group, entries in catalogue(size).items()
        for targets, workload in entries
        if any(map(options.only.search, targets))
    ]
    rows = {name: Row(name, group, target) for group, targets, _ in chosen for name, target in targets.items()}
    guest_rounds = options.guest_rounds if any(map(options.only.search, equal_ram.TARGETS)) else 0
    if guest_rounds:
        rows |= {name: Row(name, "equal-ram", target) for name, target in equal_ram.TARGETS.items()}
    if not rows:
        raise SystemExit("bench: no workload matches --only")
    results = Results(
        command=command_line(),
        machine=f"{len(os.sched_getaffinity(0))} cores, Linux {'.'.join(platform.release().split('.')[:2])}",
        versions={name: contenders.version(name, binaries.get(name)) for name in rounds_of if name != "bare"},
        is_quick=options.quick,
        rows=list(rows.values()),
        seconds=dict.fromkeys(rounds_of, 0.0),
    )
    options.out.mkdir(parents=True, exist_ok=True)

    def running(number: int, group: str) -> list[str]:
        return order([name for name in GROUPS[group].contenders if number < rounds_of.get(name, 0)], number)

    def measure(number: int, targets: dict[str, Target], workload: Workload, names: list[str]) -> None:
        print(f"round {number + 1}: {list(targets)[-1]}", file=sys.stderr)
        for name in names:
            started = time.monotonic()
            sample(rows, name, binaries.get(name), workload, scratch)
            results.seconds[name] += time.monotonic() - started
        # A run that is cut short keeps what it has measured.
        results.save(options.out / "results.json")

    with tempfile.TemporaryDirectory(prefix="tierfs-bench-", dir="/var/tmp") as directory:
        scratch = Path(directory)
        with contenders.tiers(scratch):
            fill(scratch, size)
            if any(group == "everyday" for group, _, _ in chosen):
                everyday.fill(scratch, size.names)
            if any(group.startswith("folder") for group, _, _ in chosen):
                folders.fill(scratch, size.folder_counts)
            for number in range(options.rounds):
                for group, targets, workload in chosen:
                    measure(number, targets, workload, running(number, group))
            # A few rounds cannot tell a tenth from noise. All rounds count, and their number is fixed beforehand.
            for _, targets, workload in chosen:
                if any(rows[name].is_slower_than_baseline() for name in targets):
                    for number in range(options.rounds, options.rounds + options.extra_rounds):
                        measure(number, targets, workload, order(list(TIERFS_BUILDS), number))
        if guest_rounds:
            equal_ram.fill(scratch)
        for number in range(guest_rounds):
            for name in running(number, "equal-ram"):
                print(f"guest round {number + 1}: {name}", file=sys.stderr)
                started = time.monotonic()
                for row, value in equal_ram.measure(name, binaries.get(name), scratch).items():
                    rows[row].samples.setdefault(name, Samples()).values.append(value)
                results.seconds[name] += time.monotonic() - started
            results.save(options.out / "results.json")

    text = report.whole(results)
    (options.out / "report.md").write_text(text)
    (options.out / "chart.svg").write_text(chart(results.rows))
    print(f"{text}\nThis is saved in {options.out}: results.json, report.md and chart.svg.")
    if options.check and any(row.is_met() is False or row.is_slower_than_baseline() for row in results.rows):
        raise SystemExit("bench: a row has missed its target or is slower than the baseline")


if __name__ == "__main__":
    main()
