"""Warnings about a correction that cost more than the user is likely to expect."""

from collections.abc import Iterator
from typing import Any

from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.methods.interface import Budgets
from alphanet_pl.runs.folder import get_change, reported_split
from alphanet_pl.system.errors import Option

# A smaller loss would be printed as 0.0.
_VISIBLE = 0.05
# A loss of this many points in a metric other than the objective is worth a warning.
_SIDE_EFFECT = 2.0


def warn_of_losses(metrics: dict[str, Any], budgets: Budgets) -> Iterator[str]:
    """Warn if the objective fell, or else if another metric fell by much."""
    split = reported_split(metrics)
    if split is None:
        return
    where, objective_metric = f"on {SPLIT_NAMES[split]} data", METRIC_OF[metrics["objective"]]
    if (loss := _loss(metrics, split, objective_metric)) >= _VISIBLE:
        fix = (
            "A smaller budget, or none, may avoid that."
            if budgets
            else "`compare` shows whether another method does better."
        )
        yield (
            f"Over all classes, {METRIC_NAMES[objective_metric]} fell by {loss:.1f} points "
            f"{where}. The method was tuned for that metric, and by it the result is worse than "
            f"the baseline. {fix}"
        )
        return
    for objective, metric in METRIC_OF.items():
        is_reported = metric in metrics["result"][split]
        if is_reported and (loss := _loss(metrics, split, metric)) >= _SIDE_EFFECT:
            yield (
                f"The {METRIC_NAMES[metric]} fell by {loss:.1f} points {where}. "
                f"If that matters most, use {Option('objective', objective)}."
            )


def warn_of_misleading_budget(metrics: dict[str, Any], budgets: Budgets) -> Iterator[str]:
    """Warn if the classes that are not rare lost far more accuracy than the budget suggests."""
    split = reported_split(metrics)
    key = "budget" if budgets.base is None else "base_budget"
    allowed = budgets.overall if budgets.base is None else budgets.base
    if split is None or allowed is None:
        return
    if (loss := _loss(metrics, split, "top1", "base")) > max(2 * allowed, allowed + _SIDE_EFFECT):
        why = (
            "That budget limits the loss in overall accuracy, which rare classes' gains offset. "
            "To limit this loss, use base_budget."
            if key == "budget"
            else "The budget was met on validation data, which may have too few of their samples."
        )
        yield (
            f"Accuracy on the classes that are not rare fell by {loss:.1f} points on "
            f"{SPLIT_NAMES[split]} data, far more than {key}={allowed:g} suggests. {why}"
        )


def _loss(metrics: dict[str, Any], split: str, metric: str, group: str = "overall") -> float:
    return -(get_change(metrics, split, metric, group) or 0.0)
