"""The most rare accuracy for a given loss of overall validation accuracy."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.system.errors import InputError

# A gap between margins this narrow, relative to the scores, could close with another
# library's rounding, and the saved classifier would then miss the budget.
_NARROWEST_GAP = 2e-6


def require_validation(problem: Problem, budget: float) -> Samples:
    if problem.val is None:
        raise InputError(
            f"budget={budget:g} is measured on validation data, and there is none. Provide some, "
            "or move a part of the test set to validation with data.val_from_test=0.2."
        )
    if not problem.splits.has_both_sides(problem.val.labels):
        raise InputError(
            f"budget={budget:g} needs rare and base classes in the validation data, and "
            f"{problem.val.features.source} has one kind only. Add samples of the other."
        )
    return problem.val


def within_budget(problem: Problem, fit: Fit, budget: float) -> Fit:
    """The fit with its rare biases shifted."""
    val, head = require_validation(problem, budget), fit.head

    def count_right(candidate: Head) -> int:
        return int((problem.evaluate(candidate, val).predictions == val.labels).sum())

    before = count_right(problem.head)
    needed = before - math.floor(Fraction(str(budget)) * len(val) / 100)
    evaluation = problem.evaluate(head, val)
    curve = evaluation.curve
    right = curve.few_right + curve.base_right
    score_size = float(evaluation.ranking.base.scores[:, 0].abs().median())
    usable = np.diff(curve.bounds) > _NARROWEST_GAP * score_size
    usable[[0, -1]] = True
    best_first = np.lexsort((-right, -curve.few_right))
    for point in best_first[(usable & (right >= needed))[best_first]]:
        shift = float(curve.shifts[point])
        shifted = head.plus(problem.splits.few, bias=shift)
        if count_right(shifted) >= needed:
            return replace(fit, head=shifted, chosen=fit.chosen | {"budget_shift": shift})
    least = math.ceil(1e4 * (before - right[usable].max()) / len(val)) / 100
    raise InputError(
        f"budget={budget:g} cannot be met: however the rare biases are shifted, this method's "
        f"validation accuracy is at least {least:g} points under the baseline's. "
        f"Use budget={least:g} or more, or another method."
    )
