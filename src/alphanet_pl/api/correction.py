"""The Python API. It uses no Hydra and writes no files."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from alphanet_pl.api.calling import Labelled, Values, as_library, bundle_of
from alphanet_pl.bundle.bundle import check_width
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.thresholds import FEW_BELOW, MANY_ABOVE, Thresholds
from alphanet_pl.files.formats.containers import open_container
from alphanet_pl.files.in_memory import features_from
from alphanet_pl.files.settings import DataSettings
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import method_settings
from alphanet_pl.methods.resources import Resources
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.folder import NETWORK, Run
from alphanet_pl.runs.outcome import Outcome, outcome_by, outcome_of
from alphanet_pl.runs.settings import describe
from alphanet_pl.system.buffers import as_single
from alphanet_pl.system.devices import choose_device
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True, eq=False)
class Correction:
    """A corrected head, made by `correct` or `load`.

    Row i of `weight` and `bias` scores `classes[i]`. `metrics` is laid out as a run's metrics.json.
    """

    weight: Tensor = field(repr=False)
    bias: Tensor = field(repr=False)
    classes: list[int | str] = field(repr=False)
    metrics: dict[str, Any]
    _network: dict[str, Tensor] | None = field(default=None, repr=False)

    def linear(self) -> nn.Linear:
        """A new layer with the corrected weight and bias, on the CPU."""
        layer = nn.Linear(self.weight.shape[1], len(self.weight), device="meta")
        layer.weight, layer.bias = (
            nn.Parameter(self.weight.clone()),
            nn.Parameter(self.bias.clone()),
        )
        return layer

    def predict(self, features: Values) -> NDArray[Any]:
        """The label of each row of `features`."""
        head = Head(self.weight, self.bias)
        rows = features_from(features)
        check_width(rows, head, "the head")
        rows.require_finite()
        return np.asarray(self.classes)[head.predictions(rows).numpy()]

    def transfer(
        self,
        head: Any,
        train: Labelled,
        val: Labelled | None = None,
        test: Labelled | None = None,
        *,
        budget: float | None = None,
        classes: Iterable[int | str] | None = None,
        few: Iterable[int | str] | None = None,
        few_below: int = FEW_BELOW,
        many_above: int = MANY_ABOVE,
    ) -> "Correction":
        """Apply this trained AlphaNet, as it is, to a head that has other or more rare classes.

        The arguments are those of `correct`. `head` is the uncorrected one, on the same features.
        """
        from alphanet_pl.methods.alphanet.training import apply_network

        if self._network is None:
            raise InputError(
                f"Only alphanet has a network to transfer; this is {self.metrics['method']}."
            )
        stored = self.metrics["settings"]
        settings = AlphaNetSettings.parse(
            {k: v for k, v in stored.items() if k not in Choices.model_fields}
        )
        with as_library():
            choices = Choices.parse({"seed": stored["seed"], "budget": budget})
            thresholds = Thresholds.parse({"few_below": few_below, "many_above": many_above})
            resources = Resources()
            bundle = bundle_of(head, (train, val, test), classes, few, thresholds, resources)
            apply = partial(apply_network, settings=settings, weights=self._network)
            return _correction(outcome_by(bundle, apply, choices, resources), settings, choices)


def correct(
    head: Any,
    train: Labelled,
    val: Labelled | None = None,
    test: Labelled | None = None,
    *,
    method: str = "alphanet",
    budget: float | None = None,
    classes: Iterable[int | str] | None = None,
    few: Iterable[int | str] | None = None,
    few_below: int = FEW_BELOW,
    many_above: int = MANY_ABOVE,
    val_from_test: float = 0.0,
    seed: int = 0,
    device: str = "auto",
    **settings: Any,
) -> Correction:
    """Correct a linear head's rare classes. Nothing that is passed in is changed.

    Args:
        head: an `nn.Linear`, a `(weight, bias)` pair, a fitted scikit-learn linear classifier, or
            `None` to have a plain logistic head fitted first.
        train: `(features, labels)`, as arrays or tensors.
        val: the same, for tuning and for the budget.
        test: the same, for measuring only.
        method: alphanet, blend, shift, logit_adjust, tau_norm, ncm, crt or lws.
        budget: the points of overall validation accuracy that may be spent on rare classes.
        classes: the label of each row of the head. Needed unless labels are row numbers or the
            head has `classes_`.
        few: the labels of the rare classes, if `few_below` is not to decide.
        few_below: classes with fewer training samples are rare.
        many_above: classes with more training samples are reported as many.
        val_from_test: without `val`, the share of each class's test samples to use as such.
        seed: for the methods that draw samples.
        device: auto, cpu, cuda, cuda:N or mps.
        **settings: the method's own, such as `k=5, rho=0.5`.

    Raises:
        InputError: with what is wrong and how to mend it.
    """
    with as_library():
        chosen = method_settings(method, settings)
        choices = Choices.parse({"seed": seed, "budget": budget})
        stated = {"few_below": few_below, "many_above": many_above, "val_from_test": val_from_test}
        data = DataSettings.parse({"features": "", **stated})
        resources = Resources(device=choose_device(str(device)))
        bundle = bundle_of(head, (train, val, test), classes, few, data, resources)
        bundle = bundle.with_val_from_test(data.val_from_test) if data.val_from_test else bundle
        return _correction(outcome_of(bundle, chosen, choices, resources), chosen, choices)


def load(folder: str | os.PathLike[str]) -> Correction:
    """The correction that a finished run's folder holds."""
    run = Run.open(Path(folder))
    head, path = run.head(), run.folder / NETWORK
    network = (
        {k: as_single(v) for k, v in open_container(path).arrays.items()} if path.exists() else None
    )
    return Correction(
        head.weight, head.bias, list(run.manifest.classes.labels), run.metrics, network
    )


def _correction(outcome: Outcome, settings: MethodSettings, choices: Choices) -> Correction:
    head, labels = outcome.fit.head, list(outcome.bundle.classes.labels)
    metrics = describe(settings, choices) | outcome.metrics()
    return Correction(head.weight, head.bias, labels, metrics, outcome.fit.network)
