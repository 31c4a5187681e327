"""Choosing one of a method's candidate settings on validation data."""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.selection.grid_search import Grid, search_grid
from alphanet_pl.system.errors import Option

Trials = Int[Tensor, "candidates samples"]


def why_not_tunable(problem: Problem, least: int = 1) -> str | None:
    """Return the reason why the validation data cannot be used for tuning, or None if it can."""
    val = problem.val
    if val is None:
        return "There is no validation data"
    seen = val.class_counts(problem.head.classes) > 0
    if not seen.any():
        return "The validation data has no sample with a label"
    if (problem.counts[problem.splits.few] > 0).any() and not seen[problem.splits.few].any():
        return "The validation data has no sample of a rare class"
    if len(problem.splits.base) and not seen[problem.splits.base].any():
        return "The validation data has no sample of a base class"
    if len(val.labels.unique()) < 2 and problem.task is not MULTILABEL:
        return "The validation data has only one class"
    return f"The validation data has only {len(val)} samples" if len(val) < least else None


def choose_on_validation(
    problem: Problem,
    key: str,
    grid: Grid,
    head: Head,
    predict: Callable[[Tensor, list[float]], Trials],
    head_for: Callable[[float], Head],
) -> Fit:
    """Return the fit for the grid value with the best objective, recorded as `chosen[key]`.

    `predict` turns the scores of `head` into predictions for a list of values, and `head_for`
    builds the head that makes one value's predictions.
    """
    val, device = problem.val, problem.resources.device
    assert val is not None
    tried, trials = list[float](), list[Tensor]()

    def score(values: list[float]) -> list[float]:
        new = values[len(tried) :]
        batches = [predict(scores, new).cpu() for _, scores in head.score_batches(val, device)]
        tried.extend(new)
        trials.extend(torch.cat(batches, dim=1))
        return [objective_value(row, val.labels, problem.tuning_objective) for row in trials]

    choice = search_grid(grid, score)
    return Fit(
        head_for(choice.value),
        {key: choice.value},
        choice.notes,
        trials=torch.stack(trials),
        trial_head=lambda index: head_for(tried[index]),
    )


def rescoring(change: Callable[[Tensor, float], Tensor]) -> Callable[[Tensor, list[float]], Trials]:
    """Wrap a function of (scores, value) as the `predict` of `choose_on_validation`."""
    return lambda scores, values: torch.stack(
        [change(scores, value).max(dim=1).indices for value in values]
    )


def predict_with_offsets(
    scores: Float[Tensor, "n classes"], offsets: Float[Tensor, " classes"], amounts: list[float]
) -> Int[Tensor, "amounts n"]:
    """Return the argmax of scores + amount × offsets for each amount.

    The scores are linear in the amount, so a sample with the same argmax at both ends of a range
    has it throughout. Bisection therefore skips most of the work. Ties go to the first class.
    """
    order = torch.tensor(amounts).argsort().argsort()
    amounts = sorted(amounts)
    found = torch.empty(len(amounts), len(scores), dtype=torch.long, device=scores.device)

    def bisect(rows: Tensor, own: Tensor, low: int, high: int) -> None:
        differs = found[low, rows] != found[high, rows]
        found[low + 1 : high, rows] = found[low, rows]
        if high - low > 1 and differs.any():
            rows, own, middle = rows[differs], own[differs], (low + high) // 2
            found[middle, rows] = own.add(offsets, alpha=amounts[middle]).max(dim=1).indices
            bisect(rows, own, low, middle)
            bisect(rows, own, middle, high)

    for end in (0, -1):
        found[end] = scores.add(offsets, alpha=amounts[end]).max(dim=1).indices
    bisect(torch.arange(len(scores), device=scores.device), scores, 0, len(amounts) - 1)
    return found.cpu()[order]


def best_trial(trials: Trials, labels: Int[Tensor, " samples"], objective: Objective) -> int:
    """Return the index of the first candidate with the best objective."""
    values = [objective_value(row, labels, objective) for row in trials]
    return values.index(max(values))


def default_note(untunable: str, key: Option | str, value: float) -> str:
    """Return the note for a setting that could not be tuned."""
    return f"{untunable} to tune on, so the default was used: {key}={value:.3g}."


def absent_class_notes(present: Bool[Tensor, " classes"]) -> list[str]:
    """Return a note if there are classes that a new head will never predict."""
    absent = int((~present).sum())
    text = (
        "This method fits a new head, which never predicts a class without samples. "
        f"Classes without samples: {absent}."
    )
    return [text] if absent else []
