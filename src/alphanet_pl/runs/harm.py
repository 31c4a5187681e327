"""Warnings for a result that does harm."""

from collections.abc import Iterator
from typing import Any

from alphanet_pl.evaluation.objectives import MEASURE_NAMES, MEASURE_OF
from alphanet_pl.methods.interface import Budgets
from alphanet_pl.runs.figures import PART_NAMES, change_of, shown_part

# A smaller loss would be printed as 0.0.
_VISIBLE = 0.05
_SIDE_EFFECT = 2.0


def harm_warnings(metrics: dict[str, Any], budgets: Budgets) -> Iterator[str]:
    part = shown_part(metrics)
    if part is None:
        return

    def loss(measure: str, split: str = "overall") -> float:
        return -(change_of(metrics, part, measure, split) or 0.0)

    where, aim = f"on {PART_NAMES[part]} data", MEASURE_OF[metrics["objective"]]
    if loss(aim) >= _VISIBLE:
        mend = "A smaller budget, or none, may avoid that." if budgets else "Try `compare`."
        yield (
            f"This is worse than the baseline: {MEASURE_NAMES[aim]}, the objective, fell by "
            f"{loss(aim):.1f} points {where}. {mend}"
        )
    else:
        for objective, measure in MEASURE_OF.items():
            if loss(measure) >= _SIDE_EFFECT:
                yield (
                    f"The {MEASURE_NAMES[measure]} fell by {loss(measure):.1f} points {where}. "
                    f"If that matters most, use objective={objective}."
                )
    key = "budget" if budgets.base is None else "base_budget"
    allowed = budgets.overall if budgets.base is None else budgets.base
    if allowed is not None and loss("top1", "base") > max(2 * allowed, allowed + _SIDE_EFFECT):
        why = (
            "A budget counts the rare classes' gains and spends them too; base_budget=B does not."
            if key == "budget"
            else "It was kept on validation data, which may have too few base samples."
        )
        yield (
            f"Base accuracy fell by {loss('top1', 'base'):.1f} points {where}, far more than "
            f"{key}={allowed:g} suggests. {why}"
        )
