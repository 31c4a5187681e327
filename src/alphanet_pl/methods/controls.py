"""Corrections of the biases alone, which any other method has to beat."""

from functools import partial

import numpy as np
import torch

from alphanet_pl.bundle.samples import Samples
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.settings import LogitAdjustSettings, ShiftSettings
from alphanet_pl.methods.tuning import (
    best_classes,
    best_trial,
    default_note,
    lack_of_evidence,
    trials_of,
)

TAUS = [step / 10 for step in range(31)]
DEFAULT_TAU = 1.0
_SHIFTS_TRIED = 200


def fit_shift(problem: Problem, settings: ShiftSettings) -> Fit:
    """Add one constant to every rare bias."""
    problem.require_few_and_base("shift")
    amount, notes, lack = settings.amount, [], lack_of_evidence(problem)
    if amount is None and lack:
        amount = float(problem.rarity[problem.splits.few].mean()) / settings.score_scale
        notes = [default_note(lack, "method.amount", amount)]
    elif amount is None:
        assert problem.val is not None
        amount = _best_shift(problem, problem.val)
    return Fit(problem.head.plus(problem.splits.few, bias=amount), {"amount": amount}, notes)


def _best_shift(problem: Problem, val: Samples) -> float:
    """Exact for the two accuracies; of equals, the smallest."""
    labels, evaluation = val.labels, problem.evaluate(problem.head, val)
    if problem.aim == "f1_macro":
        # Wrong predictions count against their class too, so every margin is an edge.
        margins = np.unique(evaluation.margins.margin)
        gaps = np.linspace(0, len(margins) - 2, _SHIFTS_TRIED).astype(int).clip(min=0)
        middles = (margins[gaps] + margins[np.minimum(gaps + 1, len(margins) - 1)]) / 2
        shifts = sorted({0.0, *middles.tolist()}, key=abs)
        trials = torch.stack([evaluation.ranking.shifted(each).predictions for each in shifts])
        return shifts[best_trial(trials, labels, problem.aim)]
    weights = (
        None if problem.aim == "accuracy" else (1 / labels.bincount().double()[labels]).numpy()
    )
    curve = evaluation.margins.curve(weights)
    accuracy = (curve.few_right + curve.base_right).round(9)
    return float(curve.shifts[np.lexsort((np.abs(curve.shifts), -accuracy))[0]])


def fit_logit_adjust(problem: Problem, settings: LogitAdjustSettings) -> Fit:
    """Subtract τ log n from each bias, or from the rare ones (Menon et al. 2021)."""
    if settings.rare_only:
        problem.require_few_and_base("rare-only logit_adjust")
    classes = problem.splits.masks["few" if settings.rare_only else "overall"]
    offsets = problem.rarity * classes / settings.score_scale
    tau, notes, trials, lack = settings.tau, [], None, lack_of_evidence(problem)
    if tau is None and lack:
        tau, notes = DEFAULT_TAU, [default_note(lack, "method.tau", DEFAULT_TAU)]
    elif tau is None:
        assert problem.val is not None
        predict = partial(best_classes, offsets=offsets.to(problem.resources.device), amounts=TAUS)
        trials = trials_of(problem, problem.val, problem.head, predict)
        tau = TAUS[best_trial(trials, problem.val.labels, problem.aim)]
    head = problem.head.plus(classes.nonzero()[:, 0], bias=tau * offsets[classes])
    return Fit(head, {"tau": tau}, notes, trials=trials)
