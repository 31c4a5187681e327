"""Accuracy under other class distributions, as in LADE (Hong et al. 2021) and SADE."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

_RATIOS = (2, 5, 10, 25, 50)
# How many times as likely the most frequent training class is as the rarest.
MIXES: dict[str, float] = {
    **{f"forward{ratio}": ratio for ratio in reversed(_RATIOS)},
    "uniform": 1,
    **{f"backward{ratio}": 1 / ratio for ratio in _RATIOS},
}


def accuracy_by_mix(
    recall: Float[Tensor, " classes"], train_counts: Int[Tensor, " classes"]
) -> dict[str, float]:
    """Compute the accuracy under each class distribution, by weighting the classes' recalls.

    The class of rank i among K, by training count, has the weight ratio^(-i / (K - 1)). Classes
    with equal counts are ranked in the head's order. A class whose recall is NaN has no weight.
    """
    recall = recall[train_counts.argsort(descending=True, stable=True)]
    ranks = torch.linspace(0, 1, len(recall), dtype=torch.float64)
    ratios = torch.tensor([*MIXES.values()], dtype=torch.float64)
    weights = ratios[:, None] ** -ranks * ~recall.isnan()
    accuracies = (weights * recall.nan_to_num()).sum(dim=1) / weights.sum(dim=1)
    return dict(zip(MIXES, accuracies.tolist(), strict=True))
