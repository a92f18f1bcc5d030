"""Runs each workload on each contender in turn, round after round, so that noise falls on all alike."""

import argparse
import json
import re
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import contenders
import equal_ram
import report
from report import Row, Samples
from workloads import Size, Target, Workload, catalogue, fill


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="mount-tests/bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, choices=range(1, 100), metavar="N")
    parser.add_argument("--only", type=re.compile, default="", metavar="REGEX", help="the workloads to run")
    parser.add_argument("--contenders", nargs="+", default=list(contenders.NAMES), choices=contenders.NAMES)
    parser.add_argument("--quick", action="store_true", help="only show that it runs: tiny files, one round, no guest")
    parser.add_argument("--out", type=Path, default=Path("target/bench"), help="where the JSON and the chart go")
    return parser.parse_args()


def sample(rows: dict[str, Row], name: str, workload: Workload, scratch: Path) -> None:
    with contenders.mounted(name, scratch) as mount:
        timed = workload(mount)
        requests, cpu = mount.disk_requests(), mount.cpu_seconds()
        figures = timed()
        for row, value in figures.items():
            rows[row].samples.setdefault(name, Samples()).values.append(value)
        samples = rows[list(figures)[-1]].samples[name]
        samples.disk_requests.append(mount.disk_requests() - requests)
        samples.cpu_seconds.append(mount.cpu_seconds() - cpu)
        samples.peak_mib.append(mount.peak_mib())


def main() -> None:
    options = arguments()
    size = Size(0.1, 64, 150) if options.quick else Size(1.5, 1024, 9000)
    chosen = [(targets, workload) for targets, workload in catalogue(size) if any(map(options.only.search, targets))]
    rows = {name: Row(name, target) for targets, _ in chosen for name, target in targets.items()}
    in_guest = not options.quick and options.only.search(equal_ram.NAME)
    if not rows and not in_guest:
        raise SystemExit("bench: no workload matches --only")
    names = options.contenders
    with tempfile.TemporaryDirectory(prefix="tierfs-bench-", dir="/var/tmp") as directory:
        scratch = Path(directory)
        with contenders.tiers(scratch):
            fill(scratch, size)
            for number in range(1 if options.quick else options.rounds):
                for targets, workload in chosen:
                    print(f"round {number + 1}: {list(targets)[-1]}", file=sys.stderr)
                    for name in names[number % len(names) :] + names[: number % len(names)]:
                        # The others have nothing like these features, and would only repeat the bare figure.
                        if name in ("bare", "tierfs") or not next(iter(targets)).startswith(
                            ("ssd cache", "write-back")
                        ):
                            sample(rows, name, workload, scratch)
        if in_guest:
            rows[equal_ram.NAME] = Row(equal_ram.NAME, Target("requests", ("bare",), 20))
            rows[equal_ram.LATENCY] = Row(equal_ram.LATENCY, Target("ms", ("bare",), None))
            for name in names:
                for row, value in equal_ram.measure(name, scratch).items():
                    rows[row].samples[name] = Samples([value])
    print(report.tables(list(rows.values()), names))
    options.out.mkdir(parents=True, exist_ok=True)
    results = [asdict(row) | {"ratio": row.ratio(), "met": row.is_met()} for row in rows.values()]
    (options.out / "results.json").write_text(json.dumps(results, indent=1))
    (options.out / "chart.svg").write_text(report.chart(list(rows.values()), names))
    print(f"The same is in {options.out}/results.json and chart.svg.")


if __name__ == "__main__":
    main()
