"""Folds of the training data, for comparing methods when there is no validation data."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.core.folds import assign_folds
from alphanet_pl.core.samples import Samples, ranks_in_class
from alphanet_pl.methods.interface import Budgets, Problem
from alphanet_pl.methods.logistic import fit_first_head

_TRAINING_FOLDS = 5
_ENOUGH_HELD_OUT = 2000


def training_folds(problem: Problem) -> list[tuple[Problem, Samples]]:
    """Split the training data into folds, and return a problem and held-out samples for each.

    The input head has seen every training sample, which would favour it and the methods that build
    on it. So each problem gets a plain logistic head fitted without its fold.
    """
    train, resources = problem.train, problem.resources
    fold = assign_folds(train, _TRAINING_FOLDS)
    fold[_always_trained_on(train, fold)] = -1
    found: list[tuple[Problem, Samples]] = []
    for index in range(_TRAINING_FOLDS):
        held, rest = (train.subset(rows.nonzero()[:, 0]) for rows in (fold == index, fold != index))
        if len(held) and sum(len(samples) for _, samples in found) < _ENOUGH_HELD_OUT:
            head = fit_first_head(rest, problem.head.classes, resources)
            # The new head's prior comes from these rows, so the true counts no longer apply.
            smaller = replace(problem, train=rest, val=None, head=head, true_counts=None)
            found.append((replace(smaller, budgets=Budgets(), changes=None), held))
    return found


def _always_trained_on(train: Samples, fold: Int[Tensor, " samples"]) -> Bool[Tensor, " samples"]:
    """Mark the samples that are never held out, so that every class keeps training data."""
    is_first = ranks_in_class(train.labels) == 0
    if train.groups is None:
        return is_first
    folds_of_class = (train.labels * _TRAINING_FOLDS + fold).unique() // _TRAINING_FOLDS
    is_at_risk = folds_of_class.bincount()[train.labels] == 1
    return torch.isin(train.groups, train.groups[is_first & is_at_risk])
