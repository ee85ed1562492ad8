"""The default evaluator on one core, for diffusivities up to 3 um^2/ms and b up to 10,000 s/mm^2."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import print_table, seconds_of
from powderavg_cli.series.evaluate import log_signal

_COUNT = 400_000


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    diffusion, b = rng.uniform(0, 3, (_COUNT, 3)), rng.uniform(0, 10, (_COUNT, 1))
    shapes = {
        "axisymmetric": np.where(rng.uniform(size=b.shape) < 0.5, [1, 0, 0], [0.5, 0.5, 0]),
        "general": rng.dirichlet([1, 1, 1], _COUNT),
    }
    times = seconds_of({name: partial(log_signal, diffusion, b * shape) for name, shape in shapes.items()})
    print_table(("B", "Values/s, one core"), ((name, f"{round(_COUNT / s, -4):,.0f}") for name, s in times.items()))
