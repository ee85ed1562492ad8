"""From a powder signal to maps: joins the shells and the noise to the models, and sums up the outcome."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from powderavg_cli.arrays import Array
from powderavg_cli.averaging.advice import advise, near_floor
from powderavg_cli.errors import InputError
from powderavg_cli.flags import FLAG_NAMES, NOT_FITTED
from powderavg_cli.folder import flags_map
from powderavg_cli.images.masks import foreground
from powderavg_cli.limits import require_memory
from powderavg_cli.maps import Map
from powderavg_cli.messages import Messages
from powderavg_cli.models.base import Model
from powderavg_cli.models.protocol import Protocol
from powderavg_cli.models.runner import Measurements, Results, choose_models, fit_models, residual_variance
from powderavg_cli.noise.floor import noise_gain
from powderavg_cli.noise.level import pool_residuals
from powderavg_cli.noise.pooling import NoiseMap
from powderavg_cli.options import ModelOptions
from powderavg_cli.powder import PowderSignal
from powderavg_cli.shell import Shell


def protocol_of(shells: Sequence[Shell]) -> Protocol:
    """Echo times are numbered in ascending order, an unknown one last."""
    times = [np.inf if shell.echo_time is None else shell.echo_time for shell in shells]
    _, echo = np.unique(times, return_inverse=True)
    counts = np.array([shell.effective_count for shell in shells])
    return Protocol(np.array([shell.eigenvalues for shell in shells]), counts, echo)


def usable_models(
    name: str, shells: Sequence[Shell], options: ModelOptions, noise_known: bool = True
) -> tuple[list[Model], dict[str, str]]:
    """The models to fit and those skipped. It is an error if none is left, or one that was asked for by name."""
    models, skipped = choose_models(protocol_of(shells), options, noise_known)
    refused = {model: reason for model, reason in skipped.items() if model in options.model}
    if refused or not models:
        reasons = "; ".join(f"{model} {reason}" for model, reason in (refused or skipped).items())
        listed = ", ".join(map(str, shells[:8])) + ", ..." * (len(shells) > 8)
        raise InputError(f"{name}: its shells ({listed}) {'fall short' if refused else 'support no model'}: {reasons}")
    return models, skipped


def fit_powder(
    name: str, powder: PowderSignal, mask: Array, options: ModelOptions, threads: int, messages: Messages
) -> tuple[list[tuple[Map, Array]], dict[str, Any]]:
    """Every map with its values inside the mask, and this step's entries for fit.json."""
    powder = replace(powder, noise=powder.noise or _residual_noise(powder, options, messages))
    models, skipped = usable_models(name, powder.shells, options, powder.noise is not None)
    voxels = int(mask.sum())
    require_memory(voxels * (4 * sum(len(model.maps) for model in models) + 10 * len(powder.shells)), name)
    for model, reason in skipped.items():
        messages.note(f"skipped {model}: it {reason}")

    signal, sigma = powder.signal[:, mask], powder.sigma()
    sigma = None if sigma is None else sigma[mask]
    near = None if sigma is None else near_floor(powder, signal, sigma)
    advise(powder, near, messages)
    if powder.noise and powder.noise.method == "given as a map" and sigma is not None and not sigma.all():
        messages.warn(f"the noise map is 0 or NaN in {(sigma == 0).sum():,} voxels of the mask, taken as noise-free")
    measurements = Measurements(signal, sigma, powder.incomplete[mask], near, noise_gain if powder.corrected else None)
    with messages.progress("fitting", voxels, "voxels") as advance:
        results = fit_models(models, measurements, threads, advance)
    for fitted in results.models:
        for text in fitted.notes:
            messages.note(f"{fitted.name}: {text}")
        for text in fitted.warnings:
            messages.warn(f"{fitted.name}: {text}")
    if not results.maps:
        raise InputError(f"{name}: no voxel in the mask has a signal to fit")

    noisy = np.zeros(voxels, bool) if sigma is None else (sigma > 1e-6 * results.s0[0]) & (results.s0[0] > 0)
    record = {
        "models": {model.name: {"shells": np.flatnonzero(model.rows).tolist()} for model in results.models},
        "skipped_models": skipped,
        "moments_order": results.models[0].options.moments_order if "moments" in results.flags else None,
        "gains": list(powder.gains),
        "noise": {
            "method": powder.noise.method if powder.noise else "unknown",
            "floor_corrected": powder.corrected,
            "snr": round(float(np.median(results.s0[0, noisy] / sigma[noisy])), 2)
            if sigma is not None and noisy.any()
            else None,
        },
        "voxels": voxels,
        "voxels_fitted": int(np.any([marks & NOT_FITTED == 0 for marks in results.flags.values()], axis=0).sum()),
        "flag_counts": {
            model: {text: int(np.count_nonzero(marks & bit)) for bit, text in FLAG_NAMES.items()}
            for model, marks in results.flags.items()
        },
    }
    return _maps(results, sigma), record


def _residual_noise(powder: PowderSignal, options: ModelOptions, messages: Messages) -> NoiseMap | None:
    """Pooled over the whole foreground, so that it does not depend on the mask."""
    tissue = foreground(powder.signal, None, powder.grid.shape)
    found = residual_variance(protocol_of(powder.shells), powder.signal[:, tissue], options.max_diffusivity)
    if found is None:
        messages.warn("no repeats or spare shells reveal the noise level, so there are no error bars; pass --sigma")
        return None
    messages.note("with no repeats, the noise level comes from the fit's residuals, and includes the model's error")
    variance = np.zeros(powder.grid.voxels)
    variance[tissue] = found[0]
    return pool_residuals(variance, found[1], variance > 0, powder.grid.shape)


def _maps(results: Results, sigma: Array | None) -> list[tuple[Map, Array]]:
    maps = []
    for model in results.models:
        maps += [(about, results.maps[about.name]) for about in model.maps if about.name in results.maps]
        maps.append((flags_map(model.name), results.flags[model.name]))
    s0 = results.s0[0] if len(results.s0) == 1 else results.s0
    maps.append((Map("mask", "", "the voxels that were fitted"), np.ones(s0.shape[-1], np.uint8)))
    maps.append((Map("s0", "", "signal at b = 0, in the scan's units", 0, float(np.percentile(s0, 99))), s0))
    if sigma is not None:
        maps.append((Map("sigma", "", "noise level, in the scan's units", 0, 2 * float(np.median(sigma))), sigma))
    return maps
