"""Budgets, which limit how much overall or base-class validation accuracy a correction may lose."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Option

# Never choose a shift inside a gap this narrow, relative to the scores. Another library's rounding
# could close the gap, and the saved classifier would then miss the budget.
_NARROWEST_GAP = 2e-6


@dataclass(frozen=True, eq=False)
class _Limit:
    """One budget. `before` is how many of the samples in `among` the baseline got right."""

    key: str
    budget: float
    among: Bool[Tensor, " val"]
    before: int

    @property
    def needed(self) -> int:
        """The number of those samples that a correction must get right."""
        return self.before - math.floor(Fraction(str(self.budget)) * int(self.among.sum()) / 100)


@dataclass(frozen=True, eq=False)
class BudgetLimits:
    """How many validation samples a correction must get right, for each budget."""

    limits: list[_Limit]
    labels: Int[Tensor, " val"]

    @classmethod
    def measure(cls, problem: Problem) -> "BudgetLimits":
        """Set the limits from the baseline's validation predictions."""
        val, budgets = require_validation(problem), problem.budgets
        is_right = problem.evaluate(problem.baseline, val).predictions == val.labels
        limits = []
        for key, budget, split in (
            ("budget", budgets.overall, "overall"),
            ("base_budget", budgets.base, "base"),
        ):
            if budget is not None:
                among = problem.splits.masks[split][val.labels]
                limits.append(_Limit(key, budget, among, int(is_right[among].sum())))
        return cls(limits, val.labels)

    def shortfall(self, predictions: Int[Tensor, " val"]) -> int:
        """Count how many more correct predictions are needed to meet the budgets."""
        is_right = predictions == self.labels
        return sum(max(0, limit.needed - int(is_right[limit.among].sum())) for limit in self.limits)


def require_validation(problem: Problem) -> Samples:
    """Return the validation data, or raise an error if it cannot measure the budgets."""
    overall, base = problem.budgets.overall, problem.budgets.base
    stated = f"base_budget={base:g}" if overall is None else f"budget={overall:g}"
    if problem.val is None:
        raise InputError(
            f"{stated} is measured on validation data, and there is none. Provide some, "
            f"or move some test data to validation with {Option('data.val_from_test', 0.2)}."
        )
    is_few = problem.splits.masks["few"][problem.val.labels]
    if is_few.all() and len(problem.splits.base):
        raise InputError(
            f"{stated} needs base classes in the validation data, and "
            f"{problem.val.features.source} has rare ones only. Add samples of base classes."
        )
    return problem.val


def within_budget(problem: Problem, fit: Fit, *, spend: bool) -> Fit:
    """Shift the rare biases by the smallest amount that meets the budgets.

    With `spend`, choose the shift with the best rare-class accuracy within the budgets instead.
    Out-of-fold scores are used if the fit has them.
    """
    val, limits, few = (
        require_validation(problem),
        BudgetLimits.measure(problem),
        problem.splits.few,
    )
    evaluation = problem.evaluate(fit.held_out or fit.head, val)
    if spend and not evaluation.has_both_sides:
        note = "The validation data has no rare sample to spend a budget on, so it is only a limit."
        fit, spend = replace(fit, notes=[*fit.notes, note]), False
    if not spend and not limits.shortfall(evaluation.predictions):
        return fit
    if not len(few) or not len(problem.splits.base):
        right = (evaluation.predictions == val.labels).numpy()
        raise _cannot_be_met(limits, [right[f.among.numpy()].sum()[None] for f in limits.limits])

    curve = evaluation.curve
    right = curve.few_right + curve.base_right
    reached = [right if limit.key == "budget" else curve.base_right for limit in limits.limits]
    score_size = float(evaluation.ranking.base.scores[:, 0].abs().median())
    usable = np.diff(curve.bounds) > _NARROWEST_GAP * score_size
    usable[[0, -1]] = True
    is_kept = np.all([r >= f.needed for r, f in zip(reached, limits.limits, strict=True)], axis=0)
    best_first = np.lexsort((-right, -curve.few_right) if spend else (np.abs(curve.shifts),))
    for point in best_first[(usable & is_kept)[best_first]]:
        shift = float(curve.shifts[point])

        def shifted(head: Head, shift: float = shift) -> Head:
            return head.plus(few, bias=shift)

        head, held_out = shifted(fit.head), fit.held_out and fit.held_out.map(shifted)
        if not limits.shortfall(problem.evaluate(held_out or head, val).predictions):
            chosen = fit.chosen | {"budget_shift": shift}
            return replace(
                fit, head=head, held_out=held_out, chosen=chosen, trials=None, trial_head=None
            )
    raise _cannot_be_met(limits, [each[usable] for each in reached])


def _cannot_be_met(limits: BudgetLimits, reached: list[Array]) -> InputError:
    """Build the error for budgets that no shift meets, suggesting the closest that one does."""
    pairs = list(zip(limits.limits, reached, strict=True))
    point = np.sum([np.maximum(f.needed - right, 0) for f, right in pairs], axis=0).argmin()
    missed = [(f, int(right[point])) for f, right in pairs if right[point] < f.needed]
    missed = missed or [(f, f.needed - 1) for f in limits.limits]
    least = {
        f.key: math.ceil(1e4 * (f.before - right) / int(f.among.sum())) / 100 for f, right in missed
    }
    stated = " with ".join(f"{limit.key}={limit.budget:g}" for limit in limits.limits)
    return InputError(
        f"{stated} cannot be met: however the rare biases are shifted, this method loses more "
        f"validation accuracy. Use {' and '.join(f'{k}={v:g}' for k, v in least.items())} or more, "
        f"or {Option('method', 'logit_adjust')}, which starts from the baseline."
    )
