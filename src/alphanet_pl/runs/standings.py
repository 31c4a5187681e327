"""Every method on one bundle, ranked by the objective on samples that it never saw."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from alphanet_pl.core.samples import Samples
from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.built_in import COMPARED_NAMES, METHODS, StackSettings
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
# A few hundred held-out samples tell few methods apart, and this one has the best record.
DEFAULT = StackSettings.name


@dataclass(frozen=True)
class MethodRun:
    """A method's metrics, and its held-out validation predictions if it has any."""

    metrics: dict[str, Any]
    held_out: Array | None


@dataclass(frozen=True)
class Standings:
    """The methods of a comparison, with their held-out scores.

    Attributes:
        metrics: each method's run.
        scores: each candidate's objective on held-out samples, the baseline's too.
        samples: how many samples were held out.
        why_training: why those are training samples, or None if they are the validation data.
        failures: why each method that is left out could not run.
    """

    objective: Objective
    metrics: dict[str, dict[str, Any]]
    scores: dict[str, Estimate]
    samples: int
    why_training: str | None
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def ranked(self) -> list[str]:
        """The candidates, the best first; of equals, the simplest."""
        if not self.scores:
            return _simplest_first([BASELINE, *self.metrics])
        return sorted(_simplest_first(self.scores), key=lambda n: -round(self.scores[n].value, 9))

    def behind(self, name: str) -> Estimate:
        """A candidate's score less the best one's."""
        return self.scores[name] - self.scores[self.ranked[0]]

    def beats(self, name: str, other: str) -> bool:
        """Whether one candidate scored more than another, beyond chance."""
        return (self.scores[name] - self.scores[other]).interval[0] > 0

    @property
    def recommended(self) -> str:
        """The default, unless others beat it beyond chance or it failed: then the best of those."""
        if DEFAULT not in self.metrics:
            return self.ranked[0]
        better = (name for name in self.ranked if self.scores and self.beats(name, DEFAULT))
        return next(better, DEFAULT)


class Candidates:
    """The methods to compare: each with its defaults, but for one that the user set."""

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


def rank_methods(
    problem: Problem,
    candidates: Candidates,
    run: Callable[[str, MethodSettings], MethodRun | str],
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Standings:
    """Run every candidate, and score it and the baseline on held-out samples.

    `run` fits a method on the whole problem, or says why it cannot.
    """
    if problem.budgets:
        require_validation(problem)
    why_training, methods = why_not_tunable(problem), candidates.methods
    failures, runs = dict(candidates.failures), {}
    folds = training_folds(problem) if why_training else []
    total = len(methods) * (1 + len(folds))
    predictions: dict[str, list[Array]] = {BASELINE: []}
    for done, (name, settings) in enumerate(methods.items()):
        on_progress(done, total)
        finished = run(name, settings)
        if isinstance(finished, str):
            failures[name] = finished
            continue
        runs[name], predictions[name] = finished, []
        if not why_training and finished.held_out is not None:
            predictions[name].append(finished.held_out)
        elif not why_training:
            with _recording_failure(failures, name, settings):
                predictions[name].append(refitted_predictions(problem, settings).numpy())
    if not runs:
        raise InputError(next(iter(failures.values())))

    judged = folds if why_training or problem.val is None else [(problem, problem.val)]
    for index, (each, held) in enumerate(judged, 1):
        predictions[BASELINE].append(each.evaluate(each.head, held).predictions.numpy())
        for done, name in enumerate(runs if why_training else ()):
            on_progress(index * len(methods) + done, total)
            with _recording_failure(failures, name, methods[name]):
                head = fit_method(each, methods[name]).head
                predictions[name].append(each.evaluate(head, held).predictions.numpy())
    labels = torch.cat([held.labels for _, held in judged]).numpy() if judged else np.empty(0)
    groups = _join_groups([held for _, held in judged])
    scores = {
        name: Estimate.of(np.concatenate(pieces), labels, problem.tuning_objective, groups)
        for name, pieces in predictions.items()
        if pieces and name not in failures
    }
    metrics = {name: finished.metrics for name, finished in runs.items() if name not in failures}
    return Standings(problem.tuning_objective, metrics, scores, len(labels), why_training, failures)


def _join_groups(parts: Sequence[Samples]) -> Array | None:
    groups = [part.groups for part in parts if part.groups is not None]
    return torch.cat(groups).numpy() if groups else None


def tolerated_errors(settings: MethodSettings) -> type[Exception]:
    """The errors that leave a method out and do not end the comparison: any, for a user's own."""
    return InputError if settings.name in METHODS else Exception


@contextmanager
def _recording_failure(
    failures: dict[str, str], name: str, settings: MethodSettings
) -> Iterator[None]:
    try:
        yield
    except tolerated_errors(settings) as error:
        failures[name] = explain(error)


def _simplest_first(names: Iterable[str]) -> list[str]:
    places = {name: place for place, name in enumerate((BASELINE, *COMPARED_NAMES))}
    return sorted(names, key=lambda name: places.get(name, len(places)))
