"""The record of a finished run: everything in its folder, as values in memory."""

import csv
import io
import json
import math
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import safetensors.torch
import torch
from torch import Tensor

from alphanet_pl.adapters.files.bundle_folder import manifest_of
from alphanet_pl.core.head import BiasHead, Head
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import nearest_classes
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.containers import open_container
from alphanet_pl.methods.interface import Problem
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.decisions import decision_details, with_decision_metrics
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.outcome import Outcome
from alphanet_pl.runs.provenance import describe_code
from alphanet_pl.system.buffers import as_single
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import csv_text, json_bytes, text_bytes, write_bytes

Rows = list[tuple[object, ...]]

NEAREST = 5
# Up to this many classes, a correction of scores is also saved as a whole nn.Linear.
_LARGEST_IDENTITY = 512
_TABLES = (files.PER_CLASS, files.CURVES, files.HISTORY)
_LIBRARIES = ("alphanet-pl", "torch", "lightning", "torchmetrics", "hydra-core", "numpy")


@dataclass(frozen=True, eq=False)
class RunRecord:
    """A finished run's results. It is small, as it holds no features.

    Attributes:
        head: the corrected head.
        metrics: the contents of metrics.json.
        network: AlphaNet's trained weights.
        manifest: the contents of classes.json.
        details: class counts, labels, predictions and coefficients, by name.
        tables: the rows of each CSV file, the header first.
        rules: the numbers of each prediction-set or abstention rule that was made.
    """

    head: Head
    metrics: dict[str, Any]
    network: dict[str, Tensor] | None
    manifest: dict[str, Any]
    details: dict[str, Tensor] = field(default_factory=dict)
    tables: dict[str, Rows] = field(default_factory=dict)
    rules: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def from_outcome(
        cls, identity: dict[str, Any], outcome: Outcome, keep_scores: bool | None = None
    ) -> Self:
        """Evaluate an outcome. `identity` says what was run, and comes first in the metrics."""
        bundle, fit = outcome.bundle, outcome.fit
        users_head = bundle.changes.original if bundle.changes else bundle.head
        metrics = identity | {
            "baseline_fingerprint": users_head.digest,
            "code": describe_code(identity.get("settings", {})),
            "versions": dict(_versions()),
            "device": outcome.problem.resources.device.type,
            "terms": list(fit.terms),
            **with_decision_metrics(outcome.metrics(), outcome),
        }
        if bundle.task is MULTILABEL:
            metrics["format"] = files.LATEST_FORMAT
        manifest = manifest_of(bundle.parts, bundle.classes, bundle.splits, bundle.feature_names)
        tables = {files.PER_CLASS: _per_class(outcome), files.CURVES: list(_curves(outcome))}
        if fit.history:
            epochs = (tuple(epoch.values()) for epoch in fit.history)
            tables[files.HISTORY] = [tuple(fit.history[0]), *epochs]
        details = _details(outcome) | decision_details(outcome, keep_scores)
        return cls(fit.head, metrics, fit.network, manifest, details, tables)

    @classmethod
    def read(cls, run: Run) -> Self:
        """Read a run folder whole."""
        path = run.folder / files.NETWORK
        arrays = open_container(path).arrays if path.exists() else {}
        network = {name: as_single(array) for name, array in arrays.items()}
        paths = (run.folder / name for name in (files.CLASSES, files.DETAILS, *_TABLES))
        # Reading the manifest checks it, and names what is wrong with it.
        _ = run.manifest
        try:
            rest = parse_files({path.name: path.read_bytes() for path in paths if path.is_file()})
        except (ValueError, csv.Error, safetensors.SafetensorError) as error:
            raise InputError(
                f"A file in {run.folder} is damaged ({error}). Restore the folder, or "
                "run the job again."
            ) from error
        return cls(run.head(), run.metrics, network or None, *rest, run.rules)

    def write(self, folder: Path) -> None:
        """Write all files or none. metrics.json comes last, because it marks a finished run."""
        metrics = {key: value for key, value in self.metrics.items() if key != "head"}
        if isinstance(self.head, BiasHead) and self.head.classes > _LARGEST_IDENTITY:
            metrics |= {"format": files.LATEST_FORMAT, "head": files.BIAS_ONLY}
            contents = {files.CLASSIFIER: safetensors.torch.save({"bias": self.head.bias})}
        else:
            contents = {files.CLASSIFIER: self.head.as_bytes()}
        for name, tensors in ((files.DETAILS, self.details), (files.NETWORK, self.network)):
            if tensors:
                contents[name] = safetensors.torch.save(tensors)
        contents[files.CLASSES] = json_bytes(self.manifest)
        contents |= {name: text_bytes(csv_text(rows)) for name, rows in self.tables.items()}
        if self.rules:
            contents[files.RULES] = json_bytes({"format": files.RULES_FORMAT, "rules": self.rules})
        contents[files.METRICS] = json_bytes(metrics)
        try:
            for name, content in contents.items():
                write_bytes(folder / name, content)
        except OSError:
            for name in contents:
                with suppress(OSError):
                    (folder / name).unlink()
            raise


def parse_files(
    contents: Mapping[str, bytes],
) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, Rows]]:
    """Parse a run's files, given by name, into a record's manifest, details and tables."""
    details = safetensors.torch.load(contents[files.DETAILS]) if files.DETAILS in contents else {}
    tables = {name: _parse_csv(contents[name]) for name in _TABLES if name in contents}
    return json.loads(contents[files.CLASSES]), details, tables


def _parse_csv(content: bytes) -> Rows:
    text = io.StringIO(content.decode("utf-8-sig", "replace"), newline="")
    return [tuple(map(_parse_cell, row)) for row in csv.reader(text)]


def _parse_cell(text: str) -> object:
    """Parse a cell as a number if it is one. As text, "-1" would be escaped like a formula."""
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            if str(number := kind(text)) == text and not math.isnan(number):
                return number
    return text


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def _details(outcome: Outcome) -> dict[str, Tensor]:
    """Collect the arrays of details.safetensors."""
    problem, fit = outcome.problem, outcome.fit
    key = ("nearest", problem.train.digest, digest_of(problem.splits.few), problem.head.classes)
    details: dict[str, Any] = {
        "counts": outcome.bundle.counts,
        **problem.resources.cache.stored(key, lambda: _nearest(problem)),
        "coefficients": fit.coefficients,
        "neighbours": fit.neighbours,
        "thresholds": fit.thresholds,
        files.HELD_OUT: outcome.held_out_predictions,
    }
    for split, sides in outcome.shown.items():
        samples = outcome.bundle.parts[split]
        details[f"{split}.labels"] = samples.label_sets or samples.labels
        details |= {f"{split}.{side}": each.predictions for side, each in sides.items()}
    return {name: as_stored_array(value) for name, value in details.items() if value is not None}


def as_stored_array(values: Tensor | LabelSets) -> Tensor:
    """Convert an array to 32 bits. Label sets become two rows: sample indices, and their labels."""
    if isinstance(values, LabelSets):
        values = values.to_pairs()
    return (values.float() if values.is_floating_point() else values.int()).contiguous().clone()


def _nearest(problem: Problem) -> dict[str, Tensor]:
    """Find each class's nearest classes for reports: across the rare/base divide, and among all.

    A class without training rows has -1 for each of them.
    """
    n_classes, has_mean = problem.head.classes, problem.row_counts > 0
    few, base, every = (
        (problem.splits.masks[group] & has_mean).nonzero()[:, 0]
        for group in ("few", "base", "overall")
    )
    across, distance = torch.full((n_classes, NEAREST), -1), torch.full((n_classes,), torch.nan)
    among_all = torch.full((n_classes, min(NEAREST, max(1, len(every) - 1))), -1)
    if len(every) > 1:
        means = problem.means.float()
        for classes, pool in ((few, base), (base, few)) if len(few) and len(base) else ():
            count = min(NEAREST, len(pool))
            across[classes, :count], distances = nearest_classes(means, classes, pool, count)
            distance[classes] = distances.mean(dim=1)
        among_all[every], _ = nearest_classes(means, every, every, among_all.shape[1])
    return {"nearest_across": across, "distance_across": distance, "nearest": among_all}


def _per_class(outcome: Outcome) -> Rows:
    """Build the rows of per_class.csv."""
    bundle = outcome.bundle
    columns: dict[str, Any] = {
        "label": bundle.classes.labels,
        "name": bundle.classes.names,
        "split": bundle.splits.groups,
        "train_samples": bundle.counts.tolist(),
    }
    for split, sides in outcome.shown.items():
        for side, evaluation in sides.items():
            for metric, values in evaluation.by_class.items():
                columns[f"{split}_{metric}_{side}"] = values.round(decimals=4).tolist()
    return [tuple(columns), *zip(*columns.values(), strict=True)]


def _curves(outcome: Outcome) -> Iterator[tuple[object, ...]]:
    """Yield the rows of curves.csv. A multilabel run has only the header."""
    yield "part", "classifier", "shift", "base", "few"
    if outcome.bundle.task is MULTILABEL:
        return
    for split, sides in outcome.shown.items():
        for side, evaluation in sides.items():
            if evaluation.has_both_sides:
                curve = evaluation.curve
                corners = curve.corners()
                columns = curve.shifts, curve.base.round(4), curve.few.round(4)
                for row in zip(*(each[corners].tolist() for each in columns), strict=True):
                    yield split, side, *row
