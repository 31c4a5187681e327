"""Running every method on one bundle, and ranking them on samples that they have not seen."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from alphanet_pl.core.folds import assign_folds
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.evaluation.multilabel import estimate_f1
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.built_in import COMPARED_NAMES, METHODS, StackSettings
from alphanet_pl.methods.fitting import fit_method, why_not_applicable
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.registry import all_methods, method_from_config
from alphanet_pl.methods.selection.budget import require_validation
from alphanet_pl.methods.selection.cross_validation import training_folds
from alphanet_pl.methods.selection.out_of_fold import refit_without_each_fold
from alphanet_pl.methods.selection.tuning import why_not_tunable
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, explain

BASELINE = "baseline"
# A few hundred held-out samples can tell few methods apart, and this one does best on other data.
DEFAULT = StackSettings.name
# These would add a good part to the time of every comparison.
_ONLY_IF_NAMED = ("marc",)
_NOT_COMPARED = ("class_prior", "class_weight", "min_recall")

Predictions = Tensor | LabelSets


@dataclass(frozen=True)
class MethodRun:
    """A method's metrics, and its out-of-fold validation predictions as a run folder has them."""

    metrics: dict[str, Any]
    held_out: Any


@dataclass(frozen=True)
class Standings:
    """The methods of a comparison, with their held-out scores.

    Attributes:
        metrics: the metrics of each method's run.
        scores: each candidate's objective on held-out samples, including the baseline's.
        samples: the number of held-out samples.
        why_training: why those are training samples, or None if they are the validation data.
        failures: why each method that is left out could not run.
        runs: the name of each method's run. With a grid, it also has the chosen settings.
        can_keep_baseline: False if classes were merged or added, which the user's head cannot do.
    """

    objective: Objective
    metrics: dict[str, dict[str, Any]]
    scores: dict[str, Estimate]
    samples: int
    why_training: str | None
    failures: dict[str, str] = field(default_factory=dict)
    runs: dict[str, str] = field(default_factory=dict)
    can_keep_baseline: bool = True

    @property
    def ranked(self) -> list[str]:
        """The candidates, best first. Ties go to the simplest."""
        if not self.scores:
            return _simplest_first([BASELINE, *self.metrics])
        return sorted(_simplest_first(self.scores), key=lambda n: -round(self.scores[n].value, 9))

    @property
    def selected(self) -> dict[str, str]:
        """The settings that were chosen from a grid, by method."""
        return {name: run.partition(",")[2] for name, run in self.runs.items() if run != name}

    def behind(self, name: str) -> Estimate:
        """Return a candidate's score minus the best one's."""
        return self.scores[name] - self.scores[self.ranked[0]]

    def beats(self, name: str, other: str) -> bool:
        """Return whether one candidate scored higher than another, by more than chance."""
        return (self.scores[name] - self.scores[other]).interval[0] > 0

    @property
    def recommended(self) -> str:
        """The default method, or the best of those that beat it by more than chance."""
        usable = [name for name in self.ranked if name != BASELINE or self.can_keep_baseline]
        if DEFAULT not in self.metrics:
            return usable[0]
        better = (name for name in usable if self.scores and self.beats(name, DEFAULT))
        return next(better, DEFAULT)


class Candidates:
    """The methods to compare, each with one or more settings to choose from."""

    def __init__(self, stated: MethodSettings | None, shared: Mapping[str, Any]) -> None:
        self.grids: dict[str, list[MethodSettings]] = {}
        self.failures: dict[str, str] = {}
        self.stated: set[str] = set()
        self.add(stated, shared)

    def add(self, stated: MethodSettings | None, shared: Mapping[str, Any]) -> None:
        """Add a point of the grid: one method's settings, and those such as k for all others."""
        methods = {}
        for name in all_methods():
            try:
                methods[name] = method_from_config({"name": name}, shared)
            except InputError as error:
                self.failures[name] = str(error)
        if stated is not None:
            methods[stated.name] = stated
            # The command line always states a method, which by default is AlphaNet.
            self.stated |= {stated.name} - {"alphanet"}
            self.failures.pop(stated.name, None)
        for settings in methods.values():
            for name, variant in settings.compared_forms().items():
                if variant not in (grid := self.grids.setdefault(name, [])):
                    grid.append(variant)

    def runs(self, problem: Problem) -> dict[str, dict[str, MethodSettings]]:
        """Name the runs of each method that applies to the problem, or that the user asked for."""
        return {
            name: {_run_name(name, settings, grid): settings for settings in grid}
            for name, grid in self.grids.items()
            if name in self.stated
            or (name not in _ONLY_IF_NAMED and why_not_applicable(problem, grid[0]) is None)
        }


def _run_name(name: str, settings: MethodSettings, grid: Sequence[MethodSettings]) -> str:
    """Name a run by its method and the settings that vary, in a way that is safe for a folder."""
    varied = [(k, v) for k, v in settings if any(getattr(other, k, v) != v for other in grid)]
    text = "".join(f",{key}={value}" for key, value in varied)
    safe = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", text)[:80]
    return name + (text if safe == text else f"{safe}-{digest_of(text)[:6]}")


def require_comparable(options: Mapping[str, Any]) -> None:
    """Refuse the options that would make the objective a poor guide to the best method."""
    for key in _NOT_COMPARED:
        if options.get(key) is not None:
            raise InputError(
                f"compare ranks methods by the objective alone, so it does not take {key}. Compare "
                "without it, and then give it to the method that you choose."
            )


def rank_methods(
    problem: Problem,
    candidates: Candidates,
    run: Callable[[str, MethodSettings], MethodRun | str],
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Standings:
    """Run every candidate, and score it and the baseline on held-out samples.

    Args:
        run: fits a method on the whole problem under a run's name, or says why it cannot.
    """
    if problem.budgets:
        require_validation(problem)
    why_training, by_method = why_not_tunable(problem), candidates.runs(problem)
    folds = [(problem, problem.val)] if problem.val and not why_training else _folds(problem)
    settings = {name: each for runs in by_method.values() for name, each in runs.items()}
    failures, metrics, predictions = dict(candidates.failures), {}, {}
    for done, (name, method) in enumerate(settings.items()):
        on_progress(done, len(settings))
        if isinstance(finished := run(name, method), str):
            failures[name] = finished
            continue
        with _recording_failure(failures, name, method):
            pieces: list[Predictions]
            if why_training:
                pieces = [p.evaluate(fit_method(p, method).head, s).predictions for p, s in folds]
            else:
                pieces = [_validation_predictions(problem, method, finished.held_out)]
            metrics[name], predictions[name] = finished.metrics, pieces
    if not metrics:
        raise InputError(next(iter(failures.values())))

    choices = {name: [r for r in runs if r in metrics] for name, runs in by_method.items()}
    choices = {name: runs for name, runs in choices.items() if runs}
    chosen, scores, n_samples = {name: runs[0] for name, runs in choices.items()}, {}, 0
    if folds:
        judge = _Judge(_join_labels([held for _, held in folds]), problem.tuning_objective)
        baseline = [each.evaluate(each.baseline, held).predictions for each, held in folds]
        scores[BASELINE], n_samples = judge.score(_join(baseline)), len(judge.samples)
        for name, runs in choices.items():
            index, scores[name] = judge.choose([_join(predictions[each]) for each in runs])
            chosen[name] = runs[index]
    metrics = {name: metrics[each] for name, each in chosen.items()}
    objective, is_linear = (
        problem.tuning_objective,
        not problem.changes or problem.changes.is_linear,
    )
    return Standings(
        objective, metrics, scores, n_samples, why_training, failures, chosen, is_linear
    )


def _folds(problem: Problem) -> list[tuple[Problem, Samples]]:
    """Hold out training samples, where the validation data cannot rank the methods."""
    can_be_split = len(problem.train) and problem.task is not MULTILABEL
    return training_folds(problem) if can_be_split else []


def _validation_predictions(problem: Problem, method: MethodSettings, stored: Any) -> Predictions:
    """Read a run's out-of-fold predictions, or make them by fitting without each fold."""
    val = problem.val
    assert val is not None
    if stored is None:
        return problem.evaluate(refit_without_each_fold(problem, method), val).predictions
    if problem.task is MULTILABEL:
        return LabelSets.from_pairs(stored[0], stored[1], len(val), problem.head.classes)
    return torch.as_tensor(stored).long()


@dataclass(frozen=True)
class _Judge:
    """Scores predictions of the held-out samples by the objective."""

    samples: Samples
    objective: Objective

    def score(self, predictions: Predictions) -> Estimate:
        """Compute the objective, with its sampling error."""
        samples = self.samples
        groups = None if samples.groups is None else samples.groups.numpy()
        if isinstance(predictions, LabelSets):
            return estimate_f1(predictions, samples.sets, self.objective, groups)
        return Estimate.of(predictions.numpy(), samples.labels.numpy(), self.objective, groups)

    def choose(self, grid: Sequence[Predictions]) -> tuple[int, Estimate]:
        """Return the index of the best predictions, and a fair score for making that choice.

        The best of several scores is too high on average. So each fold is scored with the
        predictions that do best on the other folds.
        """
        fold = assign_folds(self.samples)
        if len(grid) == 1 or not fold.any():
            return 0, self.score(grid[0])
        rows = [torch.where(fold == index)[0] for index in fold.unique()]
        pieces = [_take(grid[self._best(grid, fold != fold[own[0]])], own) for own in rows]
        nested = _take(_join(pieces), torch.cat(rows).argsort())
        return self._best(grid, fold >= 0), self.score(nested)

    def _best(self, grid: Sequence[Predictions], mask: Tensor) -> int:
        rows = torch.where(mask)[0]
        judge = replace(self, samples=self.samples.subset(rows))
        values = [round(judge.score(_take(each, rows)).value, 9) for each in grid]
        return values.index(max(values))


def _take(predictions: Predictions, rows: Tensor) -> Predictions:
    return predictions.subset(rows) if isinstance(predictions, LabelSets) else predictions[rows]


def _join(pieces: Sequence[Any]) -> Predictions:
    is_sets = isinstance(pieces[0], LabelSets)
    return LabelSets.concatenate(pieces) if is_sets else torch.cat(list(pieces))


def _join_labels(folds: Sequence[Samples]) -> Samples:
    """Join the held-out samples, which are the validation data or subsets of the training data."""
    if len(folds) == 1:
        return folds[0]
    selection = torch.cat([fold.features.selection for fold in folds])  # type: ignore[misc]
    groups = [fold.groups for fold in folds if fold.groups is not None]
    features = replace(folds[0].features, selection=selection)
    labels = torch.cat([fold.labels for fold in folds])
    return Samples(features, labels, torch.cat(groups) if groups else None)


def tolerated_errors(settings: MethodSettings) -> type[Exception]:
    """Return the errors that only leave a method out. For a user's own method, all errors do."""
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
    ranks = {name: rank for rank, name in enumerate((BASELINE, *COMPARED_NAMES))}
    return sorted(names, key=lambda name: ranks.get(name, len(ranks)))
