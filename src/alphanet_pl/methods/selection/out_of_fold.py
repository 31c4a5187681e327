"""Heads that have each not seen one validation fold, for methods that do not make their own."""

from dataclasses import replace

import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.core.folds import CrossFit, assign_folds
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Budgets, Fit, Problem
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.selection.tuning import best_trial
from alphanet_pl.system.errors import InputError


def choose_without_each_fold(
    problem: Problem, fit: Fit, objective: Objective
) -> tuple[list[int], Int[Tensor, " val"]] | None:
    """Find, for each validation fold, the candidate in `fit.trials` that the other folds choose.

    Returns:
        The candidates' indices and each sample's fold, or None if there is nothing to choose from.
    """
    if fit.trials is None or problem.val is None:
        return None
    labels, fold = problem.val.labels, assign_folds(problem.val)
    if not fold.any():
        return None
    return [best_trial(fit.trials[:, rest], labels[rest], objective) for rest in _rests(fold)], fold


def refit_without_each_fold(problem: Problem, settings: MethodSettings) -> CrossFit:
    """Fit the method again for each validation fold, without that fold."""
    val = problem.val
    assert val is not None
    fold, heads = assign_folds(val), []
    for rest in _rests(fold):
        fewer = replace(problem, val=val.subset(rest) if len(rest) else None)
        try:
            heads.append(fit_method(fewer, settings).head)
        except InputError:
            if not problem.budgets:
                raise
            # A budget that can be met on all validation data may be impossible on a subset.
            heads.append(fit_method(replace(fewer, budgets=Budgets()), settings).head)
    return CrossFit(heads, fold)


def _rests(fold: Int[Tensor, " samples"]) -> list[Tensor]:
    """Return, for each fold, the indices of the samples outside it."""
    return [torch.where(fold != index)[0] for index in range(int(fold.max()) + 1)]
