"""Time and memory of a default fit with ten times the volumes, and with ten times the voxels."""

from pathlib import Path

from benchmarks.measure import fit_command, phantom, print_table, side_by_side

_SHELLS = ((0, 10), (1000, 30), (2000, 40), (3000, 50), (6000, 70))


def main(folder: Path) -> None:
    def scan(size: str, repeats: int) -> Path:
        shells = "".join(f" --shell {b},{count * repeats}" for b, count in _SHELLS)
        return phantom(folder, f"--dtype int16 --size {size}{shells}")

    scans = {
        "64 x 64 x 24 x 200": scan("64,64,24", 1),
        "ten times the volumes": scan("64,64,24", 10),
        "ten times the voxels": scan("128,128,60", 1),
    }
    costs = side_by_side({name: fit_command(image) for name, image in scans.items()}, rounds=3)
    base = next(iter(costs.values()))
    print_table(
        ("Scan", "Seconds", "Ratio", "Peak MiB", "Ratio"),
        (
            (
                name,
                f"{c.seconds:.2f}",
                f"{c.seconds / base.seconds:.1f}",
                f"{c.mebibytes:.0f}",
                f"{c.mebibytes / base.mebibytes:.2f}",
            )
            for name, c in costs.items()
        ),
    )
