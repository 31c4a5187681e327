"""Writing a finished run's files."""

import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from alphanet_pl.bundle.samples import nearest_classes
from alphanet_pl.inputs.bundle_folder import manifest_of
from alphanet_pl.methods.interface import Problem
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.outcome import Outcome
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.writing import csv_text, json_bytes, text_bytes, write_bytes

NEAREST = 5
_LIBRARIES = ("alphanet-pl", "torch", "lightning", "torchmetrics", "hydra-core", "numpy")


def run_files(identity: dict[str, Any], outcome: Outcome) -> dict[str, bytes]:
    """A finished run's files by name, with metrics.json last."""
    bundle, fit = outcome.bundle, outcome.fit
    metrics = identity | {
        "baseline_fingerprint": bundle.head.digest,
        "versions": _versions(),
        "device": outcome.problem.resources.device.type,
        "terms": list(fit.terms),
        **outcome.metrics(),
    }
    manifest = manifest_of(bundle.parts, bundle.classes, bundle.splits, bundle.feature_names)
    contents = {
        files.CLASSIFIER: fit.head.as_bytes(),
        files.DETAILS: safetensors.torch.save(_details(outcome)),
        files.CLASSES: json_bytes(manifest),
        files.PER_CLASS: text_bytes(csv_text(_per_class(outcome))),
        files.CURVES: text_bytes(csv_text(_curves(outcome))),
    }
    if fit.history:
        rows = [list(fit.history[0]), *(list(epoch.values()) for epoch in fit.history)]
        contents[files.HISTORY] = text_bytes(csv_text(rows))
    if fit.network:
        contents[files.NETWORK] = safetensors.torch.save(fit.network)
    return contents | {files.METRICS: json_bytes(metrics)}


def write_run(folder: Path, contents: dict[str, bytes]) -> None:
    """If any file cannot be written, leave no result at all."""
    try:
        for name, content in contents.items():
            write_bytes(folder / name, content)
    except OSError:
        for name in contents:
            with suppress(OSError):
                (folder / name).unlink()
        raise


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def _details(outcome: Outcome) -> dict[str, Tensor]:
    problem, fit = outcome.problem, outcome.fit
    key = ("nearest", problem.train.digest, digest_of(problem.splits.few))
    details = {
        "counts": outcome.bundle.counts,
        **problem.resources.cache.stored(key, lambda: _nearest(problem)),
    }
    for name, value in (("coefficients", fit.coefficients), ("neighbours", fit.neighbours)):
        if value is not None:
            details[name] = value
    for part, sides in outcome.shown.items():
        details[f"{part}.labels"] = outcome.bundle.parts[part].labels
        details |= {f"{part}.{side}": each.predictions for side, each in sides.items()}
    if outcome.held_out_predictions is not None:
        details[files.HELD_OUT] = outcome.held_out_predictions
    return {
        name: (value.float() if value.is_floating_point() else value.int()).contiguous().clone()
        for name, value in details.items()
    }


def _nearest(problem: Problem) -> dict[str, Tensor]:
    """For reports: each class's nearest across the rare/base divide, and among all classes."""
    means, has_mean = problem.means.float(), problem.counts > 0
    few, base, every = (
        (problem.splits.masks[split] & has_mean).nonzero()[:, 0]
        for split in ("few", "base", "overall")
    )
    across, distance = torch.full((len(means), NEAREST), -1), torch.full((len(means),), torch.nan)
    for classes, pool in ((few, base), (base, few)) if len(few) and len(base) else ():
        count = min(NEAREST, len(pool))
        across[classes, :count], distances = nearest_classes(means, classes, pool, count)
        distance[classes] = distances.mean(dim=1)
    among_all = torch.full((len(means), min(NEAREST, len(every) - 1)), -1)
    among_all[every], _ = nearest_classes(means, every, every, among_all.shape[1])
    return {"nearest_across": across, "distance_across": distance, "nearest": among_all}


def _per_class(outcome: Outcome) -> list[tuple[object, ...]]:
    bundle = outcome.bundle
    columns: dict[str, Any] = {
        "label": bundle.classes.labels,
        "name": bundle.classes.names,
        "split": bundle.splits.groups,
        "train_samples": bundle.counts.tolist(),
    }
    for part, sides in outcome.shown.items():
        for side, evaluation in sides.items():
            for measure, values in evaluation.by_class.items():
                columns[f"{part}_{measure}_{side}"] = values.round(decimals=4).tolist()
    return [tuple(columns), *zip(*columns.values(), strict=True)]


def _curves(outcome: Outcome) -> Iterator[tuple[object, ...]]:
    yield "part", "classifier", "shift", "base", "few"
    for part, sides in outcome.shown.items():
        for side, evaluation in sides.items():
            if evaluation.has_both_sides:
                curve = evaluation.curve
                corners = curve.corners()
                columns = (
                    curve.shifts[corners],
                    curve.base[corners].round(4),
                    curve.few[corners].round(4),
                )
                yield from (
                    (part, side, *row) for row in zip(*(c.tolist() for c in columns), strict=True)
                )
