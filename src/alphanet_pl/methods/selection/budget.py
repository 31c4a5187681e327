"""Keeping a correction within a loss of overall or of base validation accuracy."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

# A gap between margins this narrow, relative to the scores, could close with another
# library's rounding, and the saved classifier would then miss the budget.
_NARROWEST_GAP = 2e-6


@dataclass(frozen=True, eq=False)
class _Floor:
    """The baseline got `before` of the validation samples `among` right."""

    key: str
    budget: float
    among: Bool[Tensor, " val"]
    before: int

    @property
    def needed(self) -> int:
        return self.before - math.floor(Fraction(str(self.budget)) * int(self.among.sum()) / 100)


@dataclass(frozen=True, eq=False)
class Floors:
    """How many validation samples a correction must get right."""

    floors: list[_Floor]
    labels: Int[Tensor, " val"]

    @classmethod
    def of(cls, problem: Problem) -> "Floors":
        val, budgets = require_validation(problem), problem.budgets
        is_right = problem.evaluate(problem.head, val).predictions == val.labels
        floors = []
        for key, budget, split in (
            ("budget", budgets.overall, "overall"),
            ("base_budget", budgets.base, "base"),
        ):
            if budget is not None:
                among = problem.splits.masks[split][val.labels]
                floors.append(_Floor(key, budget, among, int(is_right[among].sum())))
        return cls(floors, val.labels)

    def lacking_for(self, predictions: Int[Tensor, " val"]) -> int:
        is_right = predictions == self.labels
        return sum(max(0, floor.needed - int(is_right[floor.among].sum())) for floor in self.floors)


def require_validation(problem: Problem) -> Samples:
    overall, base = problem.budgets.overall, problem.budgets.base
    stated = f"base_budget={base:g}" if overall is None else f"budget={overall:g}"
    if problem.val is None:
        raise InputError(
            f"{stated} is measured on validation data, and there is none. Provide some, "
            "or move a part of the test set to validation with data.val_from_test=0.2."
        )
    is_few = problem.splits.masks["few"][problem.val.labels]
    if is_few.all() and len(problem.splits.base):
        raise InputError(
            f"{stated} needs base classes in the validation data, and "
            f"{problem.val.features.source} has rare ones only. Add samples of base classes."
        )
    return problem.val


def within_budget(problem: Problem, fit: Fit, *, spend: bool) -> Fit:
    """The fit with its rare biases shifted: by the least that keeps the budgets or, with `spend`,
    to the most rare accuracy that they allow. Held-out scores decide where the fit has them.
    """
    val, floors, few = require_validation(problem), Floors.of(problem), problem.splits.few
    evaluation = problem.evaluate(fit.held_out or fit.head, val)
    if spend and not evaluation.has_both_sides:
        note = "The validation data has no rare sample to spend a budget on, so it is only a limit."
        fit, spend = replace(fit, notes=[*fit.notes, note]), False
    if not spend and not floors.lacking_for(evaluation.predictions):
        return fit
    if not len(few) or not len(problem.splits.base):
        right = (evaluation.predictions == val.labels).numpy()
        raise _cannot_be_met(floors, [right[f.among.numpy()].sum()[None] for f in floors.floors])

    curve = evaluation.curve
    right = curve.few_right + curve.base_right
    reached = [right if floor.key == "budget" else curve.base_right for floor in floors.floors]
    score_size = float(evaluation.ranking.base.scores[:, 0].abs().median())
    usable = np.diff(curve.bounds) > _NARROWEST_GAP * score_size
    usable[[0, -1]] = True
    is_kept = np.all([r >= f.needed for r, f in zip(reached, floors.floors, strict=True)], axis=0)
    best_first = np.lexsort((-right, -curve.few_right) if spend else (np.abs(curve.shifts),))
    for point in best_first[(usable & is_kept)[best_first]]:
        shift = float(curve.shifts[point])

        def shifted(head: Head, shift: float = shift) -> Head:
            return head.plus(few, bias=shift)

        head, held_out = shifted(fit.head), fit.held_out and fit.held_out.changed(shifted)
        if not floors.lacking_for(problem.evaluate(held_out or head, val).predictions):
            chosen = fit.chosen | {"budget_shift": shift}
            return replace(fit, head=head, held_out=held_out, chosen=chosen, trials=None)
    raise _cannot_be_met(floors, [each[usable] for each in reached])


def _cannot_be_met(floors: Floors, reached: list[Array]) -> InputError:
    """Name the budgets that the shift with the least shortfall would keep."""
    pairs = list(zip(floors.floors, reached, strict=True))
    point = np.sum([np.maximum(f.needed - right, 0) for f, right in pairs], axis=0).argmin()
    missed = [(f, int(right[point])) for f, right in pairs if right[point] < f.needed]
    missed = missed or [(f, f.needed - 1) for f in floors.floors]
    least = {
        f.key: math.ceil(1e4 * (f.before - right) / int(f.among.sum())) / 100 for f, right in missed
    }
    stated = " with ".join(f"{floor.key}={floor.budget:g}" for floor in floors.floors)
    return InputError(
        f"{stated} cannot be met: however the rare biases are shifted, this method loses more "
        f"validation accuracy. Use {' and '.join(f'{k}={v:g}' for k, v in least.items())} or more, "
        "or method=logit_adjust, which starts from the baseline."
    )
