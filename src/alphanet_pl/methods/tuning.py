"""Choosing one of a method's candidate settings on validation data."""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.methods.interface import Problem

Rescoring = Callable[[Float[Tensor, "n classes"]], Float[Tensor, "n classes"]]


def best_rescoring(
    problem: Problem, val: Samples, head: Head, candidates: Sequence[Rescoring]
) -> int:
    """The first candidate with the best accuracy. Each maps the scores of `head` to its own."""
    device = problem.resources.device
    head = head.to(device)
    predictions = torch.empty(len(candidates), len(val), dtype=torch.long)
    for span, chunk in val.features.chunks(head.classes):
        scores = head.scores(chunk.to(device))
        for index, rescore in enumerate(candidates):
            predictions[index, span] = rescore(scores).max(dim=1).indices.cpu()
    accuracies = [objective_value(row, val.labels, problem.aim) for row in predictions]
    return accuracies.index(max(accuracies))


def best_head(problem: Problem, val: Samples, candidates: Sequence[Head]) -> int:
    """The first candidate with the best accuracy."""
    evaluations = (problem.evaluate(head, val) for head in candidates)
    accuracies = [
        objective_value(each.predictions, val.labels, problem.aim) for each in evaluations
    ]
    return accuracies.index(max(accuracies))


def default_note(key: str, value: float) -> str:
    return f"There is no validation data to tune on, so {key}={value:.3g}, the default."
