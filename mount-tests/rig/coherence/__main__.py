"""Runs several processes on a mounted pool, and checks all that they read. Exits with 1 if the pool is wrong.

    PYTHONPATH=mount-tests/rig python3 -m coherence POOL --local TIER [--local TIER]... [--network SERVER_DIR]

Give a plain directory as both POOL and TIER to check the checker. The seed fixes each round's files and bursts, but not
how the processes interleave, so a failure may take several runs to come again.
"""

import argparse
import faulthandler
import multiprocessing
import random
import re
import shutil
import sys
import tempfile
import time
import uuid
from collections import Counter
from multiprocessing.connection import Connection
from multiprocessing.synchronize import Event
from pathlib import Path

from .directory import LOG_NAME, NAMES, Bind, Directory, Layout, NewFile, Tier
from .plain import KEY_COUNT, MAX_FILE_SIZE, Wrong, noise
from .worker import HALF_ROUND_SECONDS, WORKERS, Round, Worker, required_counts
from .writer import WATCHDOG_SECONDS, Pool

ROUND_SECONDS = 2 * HALF_ROUND_SECONDS
# A busy machine does less in a round, so a run may take this many more rounds to exercise everything.
MAX_EXTRA_ROUNDS = 10


def populate(layout: Layout, rng: random.Random) -> None:
    """Makes a directory on its tier, and waits until the pool shows it."""
    on_tier, directory = layout.tier.path / layout.name, Directory(layout, WORKERS)
    on_tier.mkdir()
    (on_tier / LOG_NAME).touch()
    for number, name in enumerate(NAMES):
        new = NewFile(number, rng.randrange(KEY_COUNT), rng.randrange(MAX_FILE_SIZE if number % 2 else 64 << 10))
        with directory.change(f"make {name}, file {number}, of {new.size} bytes", new, Bind(name, number)):
            (on_tier / name).write_bytes(noise(new.key, 0, new.size))
    directory.close()

    deadline = time.monotonic() + WATCHDOG_SECONDS
    while not directory.path.exists():
        if time.monotonic() > deadline:
            raise Wrong(f"{directory.path} does not show the new directory {on_tier}")
        time.sleep(0.05)


def work(round: Round, number: int, has_failed: Event, results: Connection) -> None:
    """The body of a worker's process. Sends its counts, and the report of a failure or None."""
    faulthandler.enable()
    faulthandler.dump_traceback_later(WATCHDOG_SECONDS)
    worker, report = Worker(round, number), None
    try:
        while not has_failed.is_set() and worker.step():
            pass
        if not has_failed.is_set():
            worker.check_everything()
    except (Wrong, OSError) as error:
        has_failed.set()
        report = worker.describe_failure(error)
    results.send((worker.counts, report))


def run_workers(round: Round) -> Counter[str]:
    context = multiprocessing.get_context("fork")
    has_failed, workers = context.Event(), []
    for number in range(WORKERS):
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=work, args=(round, number, has_failed, sender))
        process.start()
        sender.close()
        workers.append((process, receiver))

    counts: Counter[str] = Counter()
    reports, deadline = [], time.monotonic() + ROUND_SECONDS + WATCHDOG_SECONDS
    for number, (process, receiver) in enumerate(workers):
        try:
            if receiver.poll(max(0.0, deadline - time.monotonic())):
                worker_counts, report = receiver.recv()
                counts.update(worker_counts)
            else:
                report = f"WRONG: worker {number} hangs; its stack is above"
                process.kill()
        except EOFError:
            report = f"WRONG: worker {number} has died; its stack is above"
        if report:
            reports.append(report)
    if reports:
        raise Wrong("\n\n".join(reports))

    for process, _ in workers:
        process.join()
    return counts


def run_round(pool: Pool, seed: int, left_out: list[str]) -> Counter[str]:
    """Gives each tier a directory that only the pool changes, and one with outside changes. A failure leaves them."""
    prefix, rng = f"model-{uuid.uuid4().hex[:6]}", random.Random(seed)
    with tempfile.TemporaryDirectory(prefix="tierfs-model-") as histories:
        layouts = []
        for number, tier in enumerate(pool.tiers):
            for has_outside_changes in False, True:
                name = f"{prefix}-{number}-{tier.path.name}-{'shared' if has_outside_changes else 'private'}"
                layouts.append(Layout(name, tier, has_outside_changes, pool.path, Path(histories, name)))
                populate(layouts[-1], rng)
        counts = run_workers(Round(pool, str(seed), layouts, time.monotonic(), left_out))

    pool.flush()
    for tier in pool.tiers:
        for layout in layouts:
            shutil.rmtree(tier.path / layout.name, ignore_errors=True)
    return counts


def parse_duration(text: str) -> float:
    match = re.fullmatch(r"(\d+)([smh]?)", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 30s, 20m or 1h")
    return int(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600}[match[2]]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("coherence", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pool", type=Path)
    parser.add_argument("--local", type=Path, action="append", default=[], help="a local tier")
    parser.add_argument("--network", type=Path, action="append", default=[], help="a network tier, on its server")
    parser.add_argument("--flush", metavar="COMMAND", help="for a pool with write-back: 'tierfs flush POOL'")
    parser.add_argument("--for", dest="duration", type=parse_duration, default=ROUND_SECONDS, help="default: one round")
    parser.add_argument("--seed", type=int, default=1, help="of the first round; each further round takes the next")
    parser.add_argument(
        "--without",
        metavar="WORD",
        action="append",
        default=[],
        help="to narrow a fault down: leave out the operations with this in their names, such as 'outside' or 'mapped'",
    )
    arguments = parser.parse_args()
    if not arguments.local and not arguments.network:
        parser.error("name the pool's tiers with --local or --network")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    tiers = [Tier(path, False) for path in arguments.local] + [Tier(path, True) for path in arguments.network]
    pool = Pool(arguments.pool, tiers, arguments.flush)
    rounds = max(1, round(arguments.duration / ROUND_SECONDS))

    counts: Counter[str] = Counter()
    for done, seed in enumerate(range(arguments.seed, arguments.seed + rounds + MAX_EXTRA_ROUNDS), start=1):
        try:
            counts.update(run_round(pool, seed, arguments.without))
        except Wrong as wrong:
            print(f"{wrong}\n\nseed {seed} fails. To run it again: TIERFS_MODEL_SEED={seed}, or --seed {seed}")
            return 1
        missing = [kind for kind in required_counts(pool) if counts[kind] == 0]
        if done >= rounds and (arguments.without or not missing):
            print(f"seeds {arguments.seed} to {seed} pass:")
            print("\n".join(f"{count:9} {kind}" for kind, count in sorted(counts.items())))
            return 0

    print(f"seeds {arguments.seed} to {seed} never exercised: {'; '.join(missing)}")
    return 1


if __name__ == "__main__":
    sys.exit(main())
