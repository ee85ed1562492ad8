"""MRtrix gradient tables: x y z b."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from powderavg_cli.acquisition.table import Table
from powderavg_cli.acquisition.text import read_rows


def read(path: Path) -> Table:
    """As in MRtrix, b is scaled by each vector's squared norm once any of these is over 1% from 1."""
    rows = read_rows(path, (4,), "4 numbers a volume: x y z b")
    vectors, b = rows.values[:, :3], rows.values[:, 3]
    squared = np.nan_to_num((vectors**2).sum(axis=1))
    squared[squared == 0] = 1
    if np.abs(np.log(squared)).max() > 0.01:
        b = b * squared
    return Table(rows, b, replace(rows, values=vectors))
