"""Judging a method on validation samples that it was not fitted on."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.evaluation.curve import Margins
from alphanet_pl.methods.interface import Problem

_ALIGNING_QUANTILES = np.linspace(0.05, 0.3, 6)


def held_out_margins(
    problem: Problem, val: Samples, fit: Callable[[Problem], Head], folds: int, rotation: int = 0
) -> Margins:
    """Each validation sample's margin under the head that was fitted without its fold.

    The folds' heads stop at different points of their curves. To pool them, each is shifted so
    that base samples outside its fold have the same low margins.
    """
    ranks, sizes = val.stratified_ranks()
    fold_of = ((ranks + rotation * (ranks // folds) + val.labels + sizes) % folds).numpy()
    margin, winnable = np.zeros(len(val)), np.zeros(len(val), dtype=bool)
    is_few = problem.splits.masks["few"][val.labels].numpy()
    for fold in np.unique(fold_of):
        held = fold_of == fold
        rest = val.labels.new_tensor(np.flatnonzero(~held))
        head = fit(replace(problem, val=val.subset(rest) if len(rest) else None))
        found = problem.evaluate(head, val).margins
        reference = found.margin[~held & ~is_few] if (~held & ~is_few).any() else found.margin
        # A method may also choose another scale in each fold.
        spread = float(reference.std()) or 1.0
        margin[held] = (
            found.margin[held] - np.quantile(reference, _ALIGNING_QUANTILES).mean()
        ) / spread
        winnable[held] = found.winnable[held]
    return Margins(margin, is_few, winnable)
