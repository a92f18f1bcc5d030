"""Turns a saved results.json into the report, or into the figures of docs/performance.md."""

import argparse
import re
from pathlib import Path

import report
from chart import chart
from contenders import NAMES
from results import Results
from workloads import GROUPS

DOCS = Path(__file__).resolve().parents[2] / "docs"


def blocks(results: Results) -> dict[str, str]:
    """The page describes one version of tierfs, so it leaves the baseline out."""
    names = [name for name in NAMES if name != "baseline"]
    return {
        "run": report.run(results, names),
        **{key: report.figures(results, key, names) for key in GROUPS},
        "everyday-shares": report.shares(results, "everyday", names),
        "targets": report.targets(results),
        "limits": report.limits(results),
        "cost": report.cost(results),
    }


def with_blocks(page: str, texts: dict[str, str]) -> str:
    """Replaces what lies between `<!-- bench: KEY -->` and the next `<!-- end -->`, for each key."""
    for key, text in texts.items():
        found = re.search(rf"<!-- bench: {key} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if not found or "<!-- bench:" in found[1]:
            raise SystemExit(f"bench: docs/performance.md lacks `<!-- bench: {key} -->`, or its `<!-- end -->`")
        page = f"{page[: found.start(1)]}\n{text}\n{page[found.end(1) :]}"
    return page


def main() -> None:
    parser = argparse.ArgumentParser(prog="mount-tests/bench", description=__doc__)
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--report", type=Path, metavar="RESULTS")
    action.add_argument("--page", type=Path, metavar="RESULTS")
    options = parser.parse_args()
    path = options.report or options.page
    try:
        results = Results.load(path)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SystemExit(f"bench: cannot read the results in {path}: {error}") from error
    if options.report:
        print(report.whole(results), end="")
        return
    if results.is_quick:
        raise SystemExit(f"bench: {path} is from --quick, whose figures mean nothing; use a full run")
    page = DOCS / "performance.md"
    page.write_text(with_blocks(page.read_text(), blocks(results)))
    (DOCS / "benchmark.svg").write_text(chart(results.rows))
    missed = [row.name for row in results.rows if row.is_met() is False]
    print("Wrote docs/performance.md and docs/benchmark.svg.")
    if missed:
        print('Check that "Where it loses" explains these rows:', *missed, sep="\n  ")


if __name__ == "__main__":
    main()
