"""The run folder: the names of its files, and how to read them and their metrics."""

import csv
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from alphanet_pl.adapters.files.bundle_folder import Manifest, read_manifest
from alphanet_pl.core.head import BiasHead, Head
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_lines, read_versioned_json
from alphanet_pl.system.buffers import Array, as_single
from alphanet_pl.system.errors import InputError

# Most runs are still written in format 1. Format 2 is for those that earlier releases would
# misread: multilabel runs, and classifier files that hold only a bias.
FORMAT, LATEST_FORMAT = 1, 2
JOB = "job.json"
METRICS = "metrics.json"
CLASSIFIER = "classifier.safetensors"
NETWORK = "network.safetensors"
DETAILS = "details.safetensors"
CLASSES = "classes.json"
PER_CLASS = "per_class.csv"
CURVES = "curves.csv"
HISTORY = "history.csv"
RULES = "rules.json"
RULES_FORMAT = 1
CHECKPOINT = "checkpoint.ckpt"
LOG = "run.log"
ERROR = "error.txt"
RESULT_FILES = (METRICS, CLASSIFIER, NETWORK, DETAILS, CLASSES, PER_CLASS, CURVES, HISTORY, RULES)
# The key of the out-of-fold validation predictions in details.safetensors.
HELD_OUT = "val.held_out"

# The value of "head" in metrics.json, if the classifier file has no weight.
BIAS_ONLY = "bias"

_METRICS_KEYS = ("method", "settings", "data", "fingerprint", "baseline", "result", "tradeoff")

# Percentages by metric, and then by class group.
MetricTable = dict[str, dict[str, float | None]]


def is_multilabel(metrics: dict[str, Any]) -> bool:
    """Return whether a run's samples have any number of labels."""
    return metrics.get("task") == MULTILABEL.name


def main_metric(metrics: dict[str, Any]) -> str:
    """Return the key of the metric that every run of this task has."""
    return "f1_macro" if is_multilabel(metrics) else "top1"


def reported_split(metrics: dict[str, Any]) -> str | None:
    """Return the split that results are reported on: test, or validation if there is no test."""
    result, metric = metrics["result"], main_metric(metrics)
    return next((s for s in ("test", "val") if result[s][metric]["overall"] is not None), None)


def get_metrics(metrics: dict[str, Any], side: str, split: str) -> MetricTable:
    """Return the metrics of the "baseline" or the "result" on a split, out of fold if possible."""
    out_of_fold = metrics.get("held_out") if (side, split) == ("result", "val") else None
    return out_of_fold or metrics[side][split]


def get_change(metrics: dict[str, Any], split: str, metric: str, group: str) -> float | None:
    """Return the result's metric minus the baseline's, or None if the group has no samples."""
    before, after = (get_metrics(metrics, s, split)[metric][group] for s in ("baseline", "result"))
    return None if before is None or after is None else after - before


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run's folder and its metrics. The other files are read when they are needed."""

    folder: Path
    metrics: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "Run":
        """Open a folder, which must hold a finished run."""
        if not (folder / METRICS).is_file():
            state = "is an unfinished run" if (folder / JOB).exists() else "is not a run's folder"
            raise InputError(f"{folder} {state}: it has no {METRICS}. Give a finished run.")
        metrics = read_versioned_json(folder / METRICS, LATEST_FORMAT)
        for key in _METRICS_KEYS:
            if key not in metrics:
                raise InputError(
                    f"{folder / METRICS} has no {key!r}. Restore it, or run the job again."
                )
        return cls(folder, metrics)

    @property
    def settings(self) -> dict[str, Any]:
        """The method's name and every setting."""
        return {"method": self.metrics["method"], **self.metrics["settings"]}

    @property
    def part(self) -> str | None:
        """The split that results are reported on, or None if nothing was evaluated."""
        return reported_split(self.metrics)

    @property
    def validation(self) -> MetricTable:
        """The result's validation metrics, out of fold if possible."""
        return get_metrics(self.metrics, "result", "val")

    def results(self, side: str = "result") -> MetricTable:
        """Return the metrics of the "result" or the "baseline" on the reported split."""
        return get_metrics(self.metrics, side, self.part or "test")

    @cached_property
    def manifest(self) -> Manifest:
        """The classes, their groups and the features' names."""
        return read_manifest(self.folder / CLASSES)

    @property
    def details(self) -> dict[str, Array]:
        """The class counts, labels, predictions and coefficients, by name."""
        # Copied, as every mapped file would hold a descriptor and a sweep has hundreds.
        arrays = open_container(self.folder / DETAILS).arrays
        return {name: np.array(array) for name, array in arrays.items()}

    @property
    def rules(self) -> list[dict[str, Any]]:
        """The prediction-set and abstention rules that were saved with the run."""
        path = self.folder / RULES
        rules = read_versioned_json(path, RULES_FORMAT).get("rules") if path.exists() else []
        if not isinstance(rules, list) or not all(isinstance(each, dict) for each in rules):
            raise InputError(f"{path} is damaged: it has no list of rules. Restore or delete it.")
        return rules

    def head(self) -> Head:
        """Read the corrected head."""
        path, n_classes = self.folder / CLASSIFIER, len(self.manifest.classes)
        arrays = {key: as_single(array) for key, array in open_container(path).arrays.items()}
        absent = torch.empty(0)
        bias, weight = arrays.get("bias", absent), arrays.get("weight", absent)
        is_bias_only = self.metrics.get("head") == BIAS_ONLY
        head = BiasHead(bias) if is_bias_only else Head(weight, bias)
        has_weight = is_bias_only or weight.shape[:-1] == (n_classes,)
        if not (has_weight and bias.shape == (n_classes,) and head.is_finite()):
            raise InputError(
                f"{path} does not hold a finite weight and bias for each of the run's "
                f"{n_classes:,} classes. Restore it, or run the job again."
            )
        return head

    def table(self, name: str) -> list[dict[str, str]]:
        """Read the rows of one of the CSV files. Only some methods write a history."""
        path = self.folder / name
        if name == HISTORY and not path.exists():
            return []
        return list(csv.DictReader(line for _, line in read_lines(path)))


def run_folders(root: Path) -> Iterator[Path]:
    """Yield the folders of finished and unfinished runs at or below `root`."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the folder of a run or of a sweep.")
    for parent, folders, files in os.walk(root):
        is_run = METRICS in files or JOB in files
        folders[:] = sorted(
            f for f in folders if not f.startswith(".") and not (is_run and f == "wandb")
        )
        if is_run:
            yield Path(parent)


def unfinished_reason(folder: Path) -> str:
    """Say why a job's folder has no result."""
    if (folder / ERROR).is_file():
        return "failed: " + (folder / ERROR).read_text("utf-8", "replace").partition("\n")[0]
    return "interrupted, running or not yet started"
