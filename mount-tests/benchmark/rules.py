"""What a hundred placement rules add to the time of unpacking a tree."""

import os
import shutil
import subprocess
import tarfile
import time
from collections.abc import Callable
from statistics import median

from contenders import TIERS, Entry, Figures, Mount
from results import Target

ROW = "unpacking: time added by 100 rules"
FILES_PER_TURN = 300
# No file of the tree matches, so each is compared with every rule.
PATTERNS = ("*.ext{}", "Videos/{}/**", "**/raw{}/*.cr2", "IMG_[0-9]*.{{jpg,x{}}}", "*sample{}*")


def entry(pairs: int) -> Entry:
    """One mount takes turns with the rules and without. Many short turns even out the machine's noise."""

    def prepare(mount: Mount) -> Callable[[], Figures]:
        scratch, config = mount.scratch, mount.scratch / "rules.toml"
        with tarfile.open(scratch / "tree.tar") as tree, tarfile.open(scratch / "part.tar", "w") as part:
            for member in tree.getmembers()[:FILES_PER_TURN]:
                part.addfile(member, tree.extractfile(member))
        plain = "mountpoint = 'pool'\n" + "".join(f"[[tier]]\npath = '{tier}'\n" for tier in TIERS)
        patterns = [PATTERNS[number % len(PATTERNS)].format(number) for number in range(100)]
        rules = "".join(f"[[place]]\nmatch = '{pattern}'\ntier = 'hdd'\n" for pattern in patterns)
        config.write_text(plain)
        mount.restart(f"config={config}")
        top = mount.root("ssd") / "rules"

        def seconds(text: str, name: str) -> float:
            config.write_text(text)
            mount.control("reload")
            os.makedirs(top / name)
            started = time.perf_counter()
            subprocess.run(["tar", "xf", scratch / "part.tar", "-C", top / name], check=True)
            return time.perf_counter() - started

        def measure() -> Figures:
            ratios = []
            for pair in range(pairs):
                turns = [("without", plain), ("with", plain + rules)][:: -1 if pair % 2 else 1]
                times = {name: seconds(text, f"{pair}{name}") for name, text in turns}
                ratios.append(times["with"] / times["without"])
            shutil.rmtree(scratch / "ssd/rules")
            return {ROW: 100 * (median(ratios) - 1)}

        return measure

    return {ROW: Target("%", (), 2)}, prepare
