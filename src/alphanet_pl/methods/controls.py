"""Corrections of the biases alone, which any other method has to beat."""

from functools import partial

import numpy as np
import torch

from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.settings import LogitAdjustSettings, ShiftSettings
from alphanet_pl.methods.tuning import best_rescoring, default_note

TAUS = [step / 10 for step in range(31)]
DEFAULT_TAU = 1.0


def fit_shift(problem: Problem, settings: ShiftSettings) -> Fit:
    """Add one constant to every rare bias."""
    amount, notes = settings.amount, []
    if amount is None and problem.val is not None:
        labels = problem.val.labels
        weights = (1 / labels.bincount().double()[labels]).numpy()
        curve = problem.evaluate(problem.head, problem.val).margins.curve(weights)
        accuracy = (curve.few_right + curve.base_right).round(9)
        amount = float(curve.shifts[np.lexsort((np.abs(curve.shifts), -accuracy))[0]])
    elif amount is None:
        amount = float(problem.rarity[problem.splits.few].mean()) / settings.score_scale
        notes = [default_note("method.amount", amount)]
    return Fit(problem.head.plus(problem.splits.few, bias=amount), {"amount": amount}, notes)


def fit_logit_adjust(problem: Problem, settings: LogitAdjustSettings) -> Fit:
    """Subtract τ log n from each bias, or from the rare ones (Menon et al. 2021)."""
    classes = problem.splits.masks["few" if settings.rare_only else "overall"]
    offsets = problem.rarity * classes / settings.score_scale
    tau, notes = settings.tau, []
    if tau is None and problem.val is not None:
        on_device = offsets.to(problem.resources.device)
        candidates = [partial(torch.add, other=on_device, alpha=each) for each in TAUS]
        tau = TAUS[best_rescoring(problem, problem.val, problem.head, candidates)]
    elif tau is None:
        tau, notes = DEFAULT_TAU, [default_note("method.tau", DEFAULT_TAU)]
    head = problem.head.plus(classes.nonzero()[:, 0], bias=tau * offsets[classes])
    return Fit(head, {"tau": tau}, notes)
