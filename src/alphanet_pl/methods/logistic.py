"""Logistic regression on cached features: cRT (Kang et al. 2020), and the head for `head=None`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.core.folds import assign_folds
from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import LOG_FLOOR
from alphanet_pl.core.samples import Samples, class_means
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.methods.built_in import CrtSettings
from alphanet_pl.methods.interface import Fit, Problem, Resources
from alphanet_pl.methods.linear.feature_statistics import (
    EigenCovariance,
    FeatureScaler,
    column_units,
)
from alphanet_pl.methods.linear.solver import (
    DesignMatrix,
    SoftmaxRegression,
    affordable_passes,
    class_cap,
    fit_one_vs_rest,
)
from alphanet_pl.methods.linear.terms import suppress_classes, unit_discriminant_rows
from alphanet_pl.methods.selection.grid_search import Grid, search_grid
from alphanet_pl.methods.selection.tuning import absent_class_notes, default_note, why_not_tunable
from alphanet_pl.system.devices import threads_for
from alphanet_pl.system.errors import Option

# Penalties on ‖W‖²/2 for features of unit length, as multiples of 1 / classes.
_PENALTIES = Grid(Option("method.penalty"), [0.1], (0.01, 0.001, 1e-4, 1e-5, 1e-6), (1, 10, 100))
DEFAULT_PENALTY = 0.01
_FIRST_HEAD_PENALTY = 0.001
# For multilabel data the loss is summed over samples, so this is 1 / C in scikit-learn.
_ONE_VS_REST_PENALTY = 0.05
_MAX_ROWS, _MIN_CAP = 100_000, 4
# Limits in multiplications: on one pass over the rows, and on all passes over a small input.
_PASS_WORK, _SMALL_WORK = 4e10, 2e10


def fit_crt(problem: Problem, settings: CrtSettings) -> Fit:
    """Fit a new head with class-balanced weights, and tune its penalty on validation data."""
    train, val, resources = problem.train, problem.val, problem.resources
    untunable, notes = why_not_tunable(problem), absent_class_notes(problem.counts > 0)
    shares, units = (problem.counts > 0).float(), column_units(train, problem.head)
    path = _regularisation_path(train, shares, units, problem.seed, resources)

    def fitted(penalty: float, start: Head | None) -> Head:
        version = (train.digest, problem.seed, units is None, start and start.digest)
        return resources.cache.shared(("crt", penalty), lambda: path(penalty, start), version)

    if settings.penalty is not None:
        return Fit(fitted(settings.penalty, None), {"penalty": settings.penalty}, notes)
    if untunable:
        notes.append(default_note(untunable, _PENALTIES.name, DEFAULT_PENALTY))
        return Fit(fitted(DEFAULT_PENALTY, None), {"penalty": DEFAULT_PENALTY}, notes)

    heads, trials, scores = dict[float, Head](), list[Tensor](), dict[float, float]()

    def score(penalties: list[float]) -> list[float]:
        """Fit the newest penalty, starting from the best head so far, and score them all."""
        assert val is not None
        resources.on_progress(len(heads), max(4, len(penalties)))
        newest = penalties[-1]
        start = heads[max(scores, key=scores.__getitem__)] if scores else None
        heads[newest] = fitted(newest, start)
        trials.append(problem.evaluate(heads[newest], val).predictions)
        scores[newest] = objective_value(trials[-1], val.labels, problem.tuning_objective)
        return list(scores.values())

    choice = search_grid(_PENALTIES, score)
    chosen = {"penalty": float(choice.value)}
    fit = Fit(heads[choice.value], chosen, notes + choice.notes, trials=torch.stack(trials))
    return replace(fit, trial_head=list(heads.values()).__getitem__)


def fit_first_head(train: Samples, classes: int, resources: Resources) -> Head:
    """Fit a plain, unbalanced head, for users who have features only.

    Columns of very different sizes are standardised, unless held-out training samples show that
    this does harm.
    """

    def fit(samples: Samples, units: Tensor | None) -> Head:
        shares = samples.class_counts(classes) * classes / len(samples)
        penalty = _ONE_VS_REST_PENALTY if samples.task is MULTILABEL else _FIRST_HEAD_PENALTY
        return _regularisation_path(samples, shares, units, 0, resources)(penalty, None)

    def held_out_hits(units: Tensor | None) -> int:
        is_held = assign_folds(train) == 0
        held, rest = (train.subset(rows.nonzero()[:, 0]) for rows in (is_held, ~is_held))
        batches = fit(rest, units).score_batches(held, torch.device("cpu")) if len(rest) else ()
        return sum(int((held.task.decide(s) == held.targets(rows)).sum()) for rows, s in batches)

    def compute() -> dict[str, Tensor]:
        units = column_units(train)
        if units is not None and held_out_hits(units) < held_out_hits(None):
            units = None
        head = fit(train, units)
        return {"weight": head.weight, "bias": head.bias}

    with threads_for(len(train), train.features.width, classes):
        return Head(**resources.cache.on_disk(("first_head", train.digest, classes), compute))


def _regularisation_path(
    train: Samples,
    shares: Float[Tensor, " classes"],
    units: Float[Tensor, " width"] | None,
    seed: int,
    resources: Resources,
) -> Callable[[float, Head | None], Head]:
    """Return a function that fits a head for a penalty, optionally from an earlier head.

    `shares` is each class's total weight in the loss.
    """
    classes, width = len(shares), train.features.width

    @cache
    def prepared() -> tuple[FeatureScaler, DesignMatrix, EigenCovariance]:
        means = class_means(train, classes, resources.cache)
        scaler = FeatureScaler.fit(train, means, units)
        rows = min(_MAX_ROWS, int(_PASS_WORK / (classes * width)))
        cap = max(_MIN_CAP, class_cap(train.labels.bincount(), width, rows))
        design = DesignMatrix.build(
            train, scaler, scaler.transform(means) * (shares[:, None] > 0), cap, seed
        )
        return scaler, design, EigenCovariance.fit(train, classes, scaler, resources.cache)

    def head_for(penalty: float, earlier: Head | None) -> Head:
        scaler, design, covariance = prepared()
        if design.label_sets is not None:
            rows = 8 * unit_discriminant_rows(design.means, covariance)
            passes = affordable_passes(design, 15, _SMALL_WORK)
            head = fit_one_vs_rest(design, covariance, penalty, rows, passes, resources.device)
            return scaler.inverse_transform_head(suppress_classes(head, shares == 0, train.task))
        weights, offsets = shares / design.counts.clamp(min=1), LOG_FLOOR * (shares == 0)
        regression = SoftmaxRegression(
            design, covariance, penalty, weights, offsets, None, resources.device
        )
        if earlier is None:
            start = Head(
                8 * unit_discriminant_rows(design.means, covariance), shares.clamp(min=1e-6).log()
            )
        else:
            start = scaler.transform_head(earlier)
        passes = affordable_passes(design, 10 if earlier is None else 6, _SMALL_WORK)
        return scaler.inverse_transform_head(
            suppress_classes(regression.solve(start, passes), shares == 0)
        )

    return head_for
