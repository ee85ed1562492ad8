"""Exact values of ln S, as (D, B, ln S, kind)."""

import csv
from pathlib import Path

with (Path(__file__).parent / "reference_signal.csv").open() as file:
    ROWS = [
        ([float(row[key]) for key in "abc"], [float(row[key]) for key in "def"], float(row["log_signal"]), row["kind"])
        for row in csv.DictReader(file)
    ]
