"""`Correction`, which every public function returns."""

import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from alphanet_pl.api.calling import Inputs, Labelled, Labels, as_library, read_objects
from alphanet_pl.bundle.bundle import check_width
from alphanet_pl.bundle.classes import Classes, Label
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.bundle.thresholds import FEW_BELOW, MANY_ABOVE, Thresholds
from alphanet_pl.evaluation.objectives import MEASURE_NAMES, MEASURE_OF, Objective
from alphanet_pl.heads.estimators import apply_steps
from alphanet_pl.inputs.bundle_folder import manifest_of
from alphanet_pl.inputs.objects import features_from
from alphanet_pl.inputs.projection import is_sparse, sparse_products
from alphanet_pl.inputs.scores import KINDS, as_columns, as_logits
from alphanet_pl.methods.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.methods.interface import Resources
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.report.summary import percent, summary_of
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import PART_NAMES, figures_of, shown_part
from alphanet_pl.runs.job_settings import Choices, describe
from alphanet_pl.runs.outcome import Outcome, outcome_by
from alphanet_pl.runs.saving import run_files, write_run
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.global_state import default_modes
from alphanet_pl.system.writing import json_bytes, replacing

_OF_A_RUN = {"method", "settings", "chosen", "notes", "baseline", "result", "tradeoff"}


def is_measured(metrics: Mapping[str, Any]) -> bool:
    """A `Correction` that a user built may hold anything."""
    return isinstance(metrics, Mapping) and metrics.keys() >= _OF_A_RUN


def one_line(shape: tuple[int, ...], metrics: dict[str, Any]) -> str:
    size = " × ".join(f"{length:,}" for length in shape)
    if not is_measured(metrics):
        return f"<Correction {size}>"
    facts = [f"{size} by {metrics['method']}"]
    if part := shown_part(metrics):
        measure = MEASURE_OF.get(metrics.get("objective", ""), "top1")
        before, after = (figures_of(metrics, s, part)[measure] for s in ("baseline", "result"))
        changes = ", ".join(
            f"{split} {percent(before[split])} → {percent(after[split])}"
            for split in ("few", "overall")
            if before[split] is not None
        )
        facts.append(
            f"{PART_NAMES[part]} {MEASURE_NAMES[measure]}{_mark(metrics, part)}: {changes}"
        )
    if count := len(metrics.get("warnings", ())):
        facts.append(f"{count} warning{'s' * (count > 1)}")
    return f"<Correction {'; '.join(facts)}>"


def _mark(metrics: dict[str, Any], part: str) -> str:
    if part == "test" or metrics.get("val_use") == "none":
        return ""
    return " (held out)" if metrics.get("held_out") else " (optimistic)"


def as_html(metrics: dict[str, Any]) -> str:
    summary = summary_of(metrics)

    def row(cells: list[str], tag: str) -> str:
        sides = ["left", "left", *["right"] * (len(cells) - 2)]
        pieces = (
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(pieces)}</tr>"

    body = "".join(row(cells, "td") for cells in summary.rows)
    table = f"<table><thead>{row(summary.header, 'th')}</thead><tbody>{body}</tbody></table>"
    lines = "".join(f"<p>{escape(line)}</p>" for line in summary.lines)
    # These classes keep MathJax from reading a name between dollar signs as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(summary.title)}</strong></p>{table if body else ''}{lines}</div>"
    )


log = logging.getLogger(__name__)

# A correction has these as members, and holds the others as bytes.
_MEMBERS = (files.CLASSIFIER, files.NETWORK, files.METRICS)
_HEAD_ONLY = (
    "This correction was made without a record of its splits and predictions, so its folder "
    "serves load and predict but not report or explain. Call correct again for a whole one."
)


def other_files(contents: Mapping[str, bytes]) -> dict[str, bytes]:
    return {name: content for name, content in contents.items() if name not in _MEMBERS}


def other_files_in(folder: Path) -> dict[str, bytes]:
    paths = (folder / name for name in files.RESULT_FILES if name not in _MEMBERS)
    return {path.name: path.read_bytes() for path in paths if path.is_file()}


def save_run(
    folder: Path,
    head: Head,
    labels: Sequence[Label],
    metrics: dict[str, Any],
    network: dict[str, Tensor] | None,
    others: Mapping[str, bytes] | None,
) -> None:
    if not is_measured(metrics):
        raise InputError(
            "This Correction was not made by correct or load, so it has no run to save. "
            "Save linear().state_dict() instead."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is left as it is. Choose a new or empty folder.")
    if others is None:
        log.warning(_HEAD_ONLY)
        others, metrics = _head_only(head, labels, metrics)
    contents = {files.CLASSIFIER: head.as_bytes(), **others}
    if network:
        contents[files.NETWORK] = safetensors.torch.save(network)
    contents[files.METRICS] = json_bytes(metrics)
    # An empty folder may be someone's working folder or a mount point, so it is not replaced.
    if folder.exists():
        write_run(folder, contents)
    else:
        with replacing(folder) as scratch:
            write_run(scratch, contents)


def _head_only(
    head: Head, labels: Sequence[Label], metrics: dict[str, Any]
) -> tuple[dict[str, bytes], dict[str, Any]]:
    manifest = manifest_of([], Classes.of(labels, "classes"), Splits(["medium"] * len(labels)))
    unknown = {
        "format": files.FORMAT,
        "data": {"name": "arrays"},
        "fingerprint": head.digest,
        "baseline_fingerprint": None,
    }
    notes = [*metrics["notes"], _HEAD_ONLY]
    return {files.CLASSES: json_bytes(manifest)}, unknown | metrics | {"notes": notes}


# Pickles of format 1 state no format, and end with `_network`.
PICKLE_FORMAT = 2


@dataclass(frozen=True, eq=False, repr=False)
class Correction:
    """A corrected head, made by `correct`, `correct_model`, `correct_scores` or `load`.

    Row i of `weight` and `bias` scores `classes[i]`. `metrics` is laid out as a run's metrics.json.
    """

    weight: Tensor
    bias: Tensor
    classes: list[int | str]
    metrics: dict[str, Any]
    _network: dict[str, Tensor] | None = None
    _feature_names: list[str] | None = field(default=None, kw_only=True)
    _input_kind: str | None = field(default=None, kw_only=True)
    _steps: tuple[Any, ...] = field(default=(), kw_only=True)
    _files: dict[str, bytes] | None = field(default=None, kw_only=True)

    def linear(self) -> nn.Linear:
        """A new layer with the corrected weight and bias, on the CPU."""
        with default_modes():
            layer = nn.Linear(self.weight.shape[1], len(self.weight), device="meta")
            layer.weight = nn.Parameter(self.weight.detach().clone())
            layer.bias = nn.Parameter(self.bias.detach().clone())
        return layer

    def predict(self, features: Any) -> NDArray[Any]:
        """Each sample's label. Samples are given as they were to make the correction."""
        with default_modes():
            rows = torch.cat([scores.argmax(dim=1) for scores in self._scores(features)])
            return np.asarray(self.classes)[rows.numpy()]

    def predict_proba(self, features: Any) -> NDArray[np.float64]:
        """The softmax of each sample's scores, with a column for each of `classes`."""
        with default_modes():
            return torch.cat([s.double().softmax(dim=1) for s in self._scores(features)]).numpy()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder for `load` and the commands. It must be new or empty.

        It holds no code, and therefore none of a Pipeline's earlier steps.
        """
        with default_modes():
            path, head = Path(folder).expanduser(), self._head()
            save_run(path, head, self.classes, self.metrics, self._network, self._files)

    def transfer(
        self,
        head: Any,
        train: Labelled,
        val: Labelled | None = None,
        test: Labelled | None = None,
        *,
        objective: Objective | None = None,
        budget: float | None = None,
        base_budget: float | None = None,
        classes: Labels | None = None,
        few: Labels | None = None,
        few_below: int = FEW_BELOW,
        many_above: int = MANY_ABOVE,
    ) -> "Correction":
        """Apply this trained AlphaNet, as it is, to a head that has other or more rare classes.

        The arguments are those of `correct`. `head` is the uncorrected one, on the same features.
        """
        with as_library():
            settings = self._network_settings()
            from alphanet_pl.methods.alphanet.training import apply_network

            stated = {"objective": objective, "budget": budget, "base_budget": base_budget}
            choices = Choices.parse({"seed": self.metrics["settings"]["seed"], **stated})
            thresholds = Thresholds.parse({"few_below": few_below, "many_above": many_above})
            resources, parts = Resources(), (train, val, test)
            bundle, inputs = read_objects(
                head, parts, classes, few, thresholds, resources, project=False
            )
            apply = partial(apply_network, settings=settings, weights=self._network or {})
            outcome = outcome_by(bundle, apply, choices, resources)
            return correction_of(outcome, settings, choices, inputs)

    def _network_settings(self) -> AlphaNetSettings:
        if self._network is None:
            method = self.metrics.get("method", "a head alone")
            if method == AlphaNetSettings.name:
                method += " on projected features, or without its network's file"
            raise InputError(f"Only alphanet has a network to transfer; this is {method}.")
        stored, known = self.metrics["settings"], AlphaNetSettings.model_fields
        return AlphaNetSettings.parse({k: v for k, v in stored.items() if k in known})

    def _head(self) -> Head:
        return Head(*(each.detach().float().cpu() for each in (self.weight, self.bias)))

    def _scores(self, samples: Any) -> Iterator[Tensor]:
        head, values = self._head(), apply_steps(self._steps, samples, "features")
        if self._input_kind in KINDS:
            scores = features_from(as_columns(values), self._feature_names, head.width)
            features = as_logits(scores, self._input_kind)
        elif is_sparse(values):
            yield torch.from_numpy(sparse_products(values, head.weight, "features")) + head.bias
            return
        else:
            features = features_from(values, self._feature_names, head.width)
        check_width(features, head, "the head")
        features.require_finite()
        yield from (head.scores(chunk) for _, chunk in features.chunks(head.classes))

    def __repr__(self) -> str:
        return one_line(tuple(self.weight.shape), self.metrics)

    def _repr_html_(self) -> str | None:
        return as_html(self.metrics) if is_measured(self.metrics) else None

    def __getstate__(self) -> dict[str, Any]:
        return {"format": PICKLE_FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format", 1)
        if version > PICKLE_FORMAT:
            raise InputError(
                f"This pickled Correction has format {version}, from a later alphanet_pl. "
                "Upgrade it."
            )
        vars(self).update({key: value for key, value in state.items() if key != "format"})


def correction_of(
    outcome: Outcome, settings: MethodSettings, choices: Choices, inputs: Inputs | None = None
) -> Correction:
    """It keeps the run's files, which are small, and none of the samples."""
    bundle, head, network = outcome.bundle, outcome.fit.head, outcome.fit.network
    inputs = inputs or Inputs()
    identity = {
        "format": files.FORMAT,
        **describe(settings, choices),
        "data": {"name": inputs.name},
        "fingerprint": bundle.fingerprint,
        **({"inputs": inputs.kind} if inputs.kind else {}),
    }
    contents = run_files(identity, outcome)
    metrics = json.loads(contents[files.METRICS])
    if inputs.projection is not None:
        head, network = inputs.projection.lifted(head, bundle.head), None
        metrics["baseline_fingerprint"] = inputs.projection.head.digest
    return Correction(
        head.weight,
        head.bias,
        list(bundle.classes.labels),
        metrics,
        network,
        _feature_names=list(bundle.feature_names) if bundle.feature_names else None,
        _input_kind=inputs.kind,
        _steps=inputs.steps,
        _files=other_files(contents),
    )


# Pickles name the class by its public name, which stays when modules move.
Correction.__module__ = "alphanet_pl"
