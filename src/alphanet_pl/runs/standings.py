"""Every method on one bundle, ranked by the objective on samples that it never saw."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.built_in import COMPARED_NAMES, METHODS
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import all_methods, method_from_config
from alphanet_pl.methods.selection.budget import require_validation
from alphanet_pl.methods.selection.cross_validation import refitted_predictions, training_folds
from alphanet_pl.methods.selection.tuning import why_not_tunable
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, explain

BASELINE = "baseline"


@dataclass(frozen=True)
class Entry:
    """A method's finished run. `held_out` has its validation predictions, if they are such."""

    metrics: dict[str, Any]
    held_out: Array | None


@dataclass(frozen=True)
class Standings:
    """`scores` are held-out. `lack` is why they are from training samples, if they are."""

    objective: Objective
    metrics: dict[str, dict[str, Any]]
    scores: dict[str, Estimate]
    samples: int
    lack: str | None
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def ranked(self) -> list[str]:
        """Best first; of equals, the simplest."""
        if not self.scores:
            return _simplest_first([BASELINE, *self.metrics])
        return sorted(_simplest_first(self.scores), key=lambda n: -round(self.scores[n].value, 9))

    def behind(self, name: str) -> Estimate:
        return self.scores[name] - self.scores[self.ranked[0]]

    @property
    def tied(self) -> list[str]:
        """The best and those within chance of it, simplest first."""
        return _simplest_first(n for n in self.scores if self.behind(n).interval[1] >= -1e-9)

    @property
    def recommended(self) -> str | None:
        return next(iter(self.tied), None)


class Contenders:
    """Each method with its defaults, but for one whose settings the user stated."""

    def __init__(self, stated: MethodSettings | None, shared: Mapping[str, Any]) -> None:
        self.methods: dict[str, MethodSettings] = {}
        self.failures: dict[str, str] = {}
        for name in all_methods():
            try:
                self.methods[name] = method_from_config({"name": name}, shared)
            except InputError as error:
                self.failures[name] = str(error)
        if stated is not None:
            self.methods[stated.name] = stated
            self.failures.pop(stated.name, None)
        for settings in list(self.methods.values()):
            self.methods |= settings.compared_forms()


def standings_of(
    problem: Problem,
    contenders: Contenders,
    run: Callable[[str, MethodSettings], Entry | str],
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Standings:
    """`run` fits a method on the whole problem, or says why it cannot."""
    if problem.budgets:
        require_validation(problem)
    lack, methods = why_not_tunable(problem), contenders.methods
    failures, entries = dict(contenders.failures), {}
    folds = training_folds(problem) if lack else []
    total = len(methods) * (1 + len(folds))
    predictions: dict[str, list[Array]] = {BASELINE: []}
    for done, (name, settings) in enumerate(methods.items()):
        on_progress(done, total)
        entry = run(name, settings)
        if isinstance(entry, str):
            failures[name] = entry
            continue
        entries[name], predictions[name] = entry, []
        if not lack and entry.held_out is not None:
            predictions[name].append(entry.held_out)
        elif not lack:
            with _noting(failures, name, settings):
                predictions[name].append(refitted_predictions(problem, settings).numpy())
    if not entries:
        raise InputError(next(iter(failures.values())))

    judged = folds if lack or problem.val is None else [(problem, problem.val)]
    for index, (each, held) in enumerate(judged, 1):
        predictions[BASELINE].append(each.evaluate(each.head, held).predictions.numpy())
        for done, name in enumerate(entries if lack else ()):
            on_progress(index * len(methods) + done, total)
            with _noting(failures, name, methods[name]):
                head = fit_method(each, methods[name]).head
                predictions[name].append(each.evaluate(head, held).predictions.numpy())
    labels = torch.cat([held.labels for _, held in judged]).numpy() if judged else np.empty(0)
    scores = {
        name: Estimate.of(np.concatenate(pieces), labels, problem.tuning_objective)
        for name, pieces in predictions.items()
        if pieces and name not in failures
    }
    metrics = {name: entry.metrics for name, entry in entries.items() if name not in failures}
    return Standings(problem.tuning_objective, metrics, scores, len(labels), lack, failures)


def failures_of(settings: MethodSettings) -> type[Exception]:
    """What leaves a method out and does not end the comparison. A user's may raise anything."""
    return InputError if settings.name in METHODS else Exception


@contextmanager
def _noting(failures: dict[str, str], name: str, settings: MethodSettings) -> Iterator[None]:
    try:
        yield
    except failures_of(settings) as error:
        failures[name] = explain(error)


def _simplest_first(names: Iterable[str]) -> list[str]:
    places = {name: place for place, name in enumerate((BASELINE, *COMPARED_NAMES))}
    return sorted(names, key=lambda name: places.get(name, len(places)))
