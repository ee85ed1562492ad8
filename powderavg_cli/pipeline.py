"""One scan from files to files: the only place that knows the order of the steps."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from powderavg_cli.acquisition.sidecars import stem
from powderavg_cli.arrays import Array
from powderavg_cli.averaging.advice import advise, near_floor
from powderavg_cli.averaging.stream import average_volumes
from powderavg_cli.errors import InputError
from powderavg_cli.folder import FitFolder, Record, is_ours
from powderavg_cli.images.grid import Grid
from powderavg_cli.images.masks import foreground, read_mask, read_on_grid
from powderavg_cli.images.reader import image_files
from powderavg_cli.images.writer import compressed
from powderavg_cli.messages import Messages
from powderavg_cli.noise.pooling import NoiseMap
from powderavg_cli.options import AverageOptions, FitOptions, TableOptions
from powderavg_cli.output import claim
from powderavg_cli.powder import PowderSignal, encode_powder, read_powder
from powderavg_cli.scan import Scan, open_scan
from powderavg_cli.shell import Shell, shells_tsv


def fit(
    names: Sequence[str],
    folder: FitFolder,
    options: FitOptions,
    messages: Messages,
    force: bool = False,
    threads: int = 1,
    extra: Record | None = None,
) -> tuple[list[Path], Record]:
    """Returns the paths written and the content of fit.json, to which `extra` is added."""
    from powderavg_cli import fitting  # here, so that `average` does not load the models

    with open_scan(names, options.tables, options.average.weights, messages) as scan:
        models, _ = fitting.usable_models(scan.name, scan.shells, options.models)
        inputs = scan.files + option_files(options.average)
        with folder.claim([model.name for model in models], inputs, force) as output:
            powder = _powder_signal(scan, options.average, threads, messages)
            mask = _mask(powder, options.average)
            if not mask.any():
                raise InputError(f"{scan.name}: no voxel has a positive signal")
            maps, record = fitting.fit_powder(scan.name, powder, mask, options.models, threads, messages)
            record = {
                "inputs": list(names),
                "input_files": [str(path) for path in inputs],
                "options": options.flat(),
                **record,
                "warnings": list(dict.fromkeys(messages.warnings)),
                "notes": messages.notes,
                **(extra or {}),
            }
            return folder.write(output, powder, mask, maps, record, threads)


def average(
    names: Sequence[str],
    target: str,
    tables: TableOptions,
    options: AverageOptions,
    messages: Messages,
    force: bool,
    threads: int,
) -> tuple[list[Path], list[Shell]]:
    """Writes the powder image and its sidecars, or the image alone to stdout if `target` is "-"."""

    def averaged(scan: Scan) -> tuple[PowderSignal, list[str]]:
        powder = _powder_signal(scan, options, threads, messages)
        carried = list(messages.warnings)  # the advice is left out, as a fit gives its own
        sigma, mask = powder.sigma(), _mask(powder, options)
        advise(powder, None if sigma is None else near_floor(powder, powder.signal[:, mask], sigma[mask]), messages)
        return powder, carried

    with open_scan(names, tables, options.weights, messages) as scan:
        if target == "-":
            powder, carried = averaged(scan)
            sys.stdout.buffer.writelines(encode_powder(powder, carried))
            sys.stdout.buffer.flush()
            return [], powder.shells
        path = Path(target)
        tsv, bval, bdelta = (f"{stem(path)}.{suffix}" for suffix in ("tsv", "bval", "bdelta"))
        with claim(
            path.parent,
            path.name,
            force=force,
            planned=(tsv, bval, bdelta),
            replaceable=lambda file: file == path or is_ours(path.parent / tsv),
            inputs=scan.files + option_files(options),
        ) as output:
            powder, carried = averaged(scan)
            image = encode_powder(powder, carried)
            output.write(path.name, compressed(image) if path.suffix.lower() == ".gz" else image)
            output.write(tsv, shells_tsv(powder.shells))
            output.write(bval, " ".join(f"{shell.b:.8g}" for shell in powder.shells) + "\n")
            output.write(bdelta, " ".join(f"{shell.b_delta:.6g}" for shell in powder.shells) + "\n")
            return output.commit([path.name, tsv, bval, bdelta]), powder.shells


def option_files(options: AverageOptions) -> list[Path]:
    names = (options.mask if options.mask != "none" else None, options.sigma_file)
    return [file for name in names if name for file in image_files(name)]


def _powder_signal(scan: Scan, options: AverageOptions, threads: int, messages: Messages) -> PowderSignal:
    """The mask and the noise map are read first, so that a fault in them shows before the long pass."""
    grid = scan.images[0].grid
    mask = None if options.mask in (None, "none") else read_mask(str(options.mask), grid)
    if scan.acquisition:
        noise = _given_noise(options, grid, mask)
        powder = average_volumes(
            scan.images, scan.acquisition, scan.weighted, noise, bool(options.sigma), threads, messages
        )
    else:
        powder = read_powder(scan.images[0], messages)
        if options.sigma and not powder.corrected:
            raise InputError(
                f"{scan.name}: is already averaged, and the floor correction needs the volumes; "
                "pass --sigma to powderavg average instead"
            )
        if options.sigma:
            messages.note(f"{scan.name}: is already corrected for the noise floor, so --sigma changes nothing")
    return powder if mask is None else powder.masked(mask)


def _given_noise(options: AverageOptions, grid: Grid, mask: Array | None) -> NoiseMap | None:
    if options.sigma in (None, "auto"):
        return None
    if not options.sigma_file:
        return NoiseMap(np.full((1, 1, 1), float(str(options.sigma)), np.float32), grid.shape, "given as a number")
    sigma = np.nan_to_num(read_on_grid(options.sigma_file, grid).astype(np.float32), posinf=0, neginf=-1)
    if (sigma < 0).any() or not (sigma if mask is None else sigma[mask]).any():
        raise InputError(f"{options.sigma_file}: is negative or empty; expected the noise's standard deviation")
    return NoiseMap(sigma.reshape(grid.shape, order="F"), (1, 1, 1), "given as a map")


def _mask(powder: PowderSignal, options: AverageOptions) -> Array:
    if options.mask == "none":
        return np.ones(powder.grid.voxels, bool)
    return foreground(powder.signal, powder.sigma(), powder.grid.shape) if powder.mask is None else powder.mask
