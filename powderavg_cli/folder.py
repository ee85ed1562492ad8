"""The fit folder: its file names, and writing and reading it."""

import json
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from powderavg_cli import __version__
from powderavg_cli.arrays import Array
from powderavg_cli.errors import InputError
from powderavg_cli.flags import FLAG_NAMES, NOT_FITTED
from powderavg_cli.images.writer import compressed, encode_map, written_by_us
from powderavg_cli.maps import Map
from powderavg_cli.models import MODELS, model_class
from powderavg_cli.output import Output, claim
from powderavg_cli.powder import PowderSignal, encode_powder
from powderavg_cli.shell import TSV_COLUMNS, shells_tsv

FORMAT_VERSION = 1
RECORD, SHELLS, REPORT = "fit.json", "shells.tsv", "report.html"
REPORT_MARK = '<meta name="generator" content="powderavg">'
Record = dict[str, Any]

_COMMON = ("mask", "s0", "sigma", "powder")


@dataclass(frozen=True)
class FitFolder:
    """Where a fit goes. With a `bids_prefix` such as sub-01_ses-1, the images are named as a BIDS derivative."""

    path: Path
    bids_prefix: str | None = None

    def file(self, name: str) -> str:
        if self.bids_prefix is None:
            return f"{name}.nii.gz"
        model, *parameter = name.split("_")
        special = {"mask": "desc-brain_mask", "powder": "desc-powder_dwi"}
        entities = f"param-{name}" if name in _COMMON else f"model-{model}_param-{''.join(parameter) or model}"
        return f"{self.bids_prefix}_{special.get(name, f'{entities}_dwimap')}.nii.gz"

    def claim(self, models: Sequence[str], inputs: Sequence[Path], force: bool) -> AbstractContextManager[Output]:
        def files(names: Sequence[str]) -> list[str]:
            maps = [item.name for name in names for item in (*model_class(name).maps, flags_map(name))]
            return [self.file(name) for name in (*maps, *_COMMON)]

        try:
            earlier = [name for name in read_record(self.path)["files"] if Path(name).name == name]
        except InputError:
            earlier = []
        return claim(
            self.path,
            RECORD,
            force=force,
            planned=[*files(models), SHELLS],
            known=[*files(list(MODELS)), *earlier, REPORT],
            replaceable=lambda path: path.name in earlier or is_ours(path),
            inputs=inputs,
        )

    def write(
        self,
        output: Output,
        powder: PowderSignal,
        mask: Array,
        maps: Sequence[tuple[Map, Array]],
        record: Record,
        threads: int,
    ) -> tuple[list[Path], Record]:
        """The maps' values are those inside the mask. Returns the paths and the finished record."""

        def write_map(entry: tuple[Map, Array]) -> Record:
            about, values = entry
            output.write(self.file(about.name), encode_map(powder.grid, about, values, mask))
            described = {"file": self.file(about.name), "unit": about.unit, "meaning": about.meaning}
            return described | {"range": [about.low, about.high], "median": _median(about, values, fitted)}

        fitted = {about.name: values & NOT_FITTED == 0 for about, values in maps if about.name.endswith("_flags")}
        with ThreadPoolExecutor(threads) as pool:
            stored = pool.submit(
                output.write, self.file("powder"), compressed(encode_powder(powder, record["warnings"]))
            )
            described = dict(zip((about.name for about, _ in maps), pool.map(write_map, maps)))
            stored.result()
        output.write(SHELLS, shells_tsv(powder.shells))
        names = [*(entry["file"] for entry in described.values()), self.file("powder"), SHELLS, RECORD]
        record = {"format_version": FORMAT_VERSION, "version": __version__, **record}
        record |= {
            "maps": {name: entry for name, entry in described.items() if name not in _COMMON},
            "images": {name: entry for name, entry in described.items() if name in _COMMON}
            | {"powder": {"file": self.file("powder")}},
            "files": names,
            "shells": [shell.record() for shell in powder.shells],
        }
        output.write(RECORD, record_text(record))
        return output.commit(names), record


def flags_map(model: str) -> Map:
    return Map(f"{model}_flags", "", "sum of " + ", ".join(f"{bit} {name}" for bit, name in FLAG_NAMES.items()), 0, 128)


def record_text(record: Record) -> str:
    """Indented JSON, with each list of plain numbers on one line."""
    text = json.dumps(record, indent=2, allow_nan=False)
    return re.sub(r"\[\n[\s\d.,e+\-\[\]]*\]", lambda match: "".join(match[0].split()).replace(",", ", "), text) + "\n"


def read_record(folder: Path) -> Record:
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: was written by a newer powderavg; upgrade to read it")
        if not all(isinstance(name, str) for name in record["files"]):
            raise ValueError("its list of files is damaged")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; {folder} is not a finished fit") from error
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: is damaged or not from powderavg ({error})") from error
    return record


def is_ours(path: Path) -> bool:
    """Whether the content shows that powderavg wrote this file, even if no record lists it."""
    if path.name.endswith(".nii.gz"):
        return written_by_us(path)
    try:
        with path.open("rb") as file:
            start = file.read(400).decode(errors="replace")
    except OSError:
        return False
    return start.startswith(("\t".join(TSV_COLUMNS), '{\n  "format_version"')) or REPORT_MARK in start


def _median(about: Map, values: Array, fitted: dict[str, Array]) -> float | None:
    """Over the voxels that the map's model fitted."""
    if values.dtype == np.uint8:
        return None
    chosen = fitted.get(f"{about.name.split('_')[0]}_flags")
    values = np.atleast_2d(values)[0] if chosen is None else values[chosen]
    return float(f"{np.median(values):.6g}") if len(values) else None
