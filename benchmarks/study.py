"""A batch of 20 small subjects beside one of 200, and a rerun of each with nothing to do."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import POWDERAVG, cost, phantom, print_table


def main(folder: Path) -> None:
    print_table(("Subjects", "Seconds a subject", "Peak MiB", "Rerun, seconds"), _rows(folder))


def _rows(folder: Path) -> Iterator[tuple[object, ...]]:
    scan = phantom(folder, "--size 16,16,8 --protocol multi-shell --dtype int16").parent
    for count in (20, 200):
        for index in range(count):
            shutil.copytree(scan, folder / f"study{count}" / f"s{index:03}", ignore=shutil.ignore_patterns("truth"))
        command = [POWDERAVG, "batch", folder / f"study{count}", "-o", folder / f"results{count}", "--jobs", "2"]
        first, again = cost(command), cost(command)
        yield count, f"{first.seconds / count:.3f}", f"{first.mebibytes:.0f}", f"{again.seconds:.1f}"
