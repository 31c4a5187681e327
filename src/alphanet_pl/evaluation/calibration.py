"""How well a head's confidence matches its accuracy."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

N_BINS = 15


def measure_calibration(
    confidence: Float[Tensor, " n"], is_right: Bool[Tensor, " n"]
) -> dict[str, Any]:
    """Compute the expected calibration error and the reliability diagram, in percent.

    Returns:
        `ece`, and under `reliability` the mean confidence, the accuracy and the number of samples
        in each of 15 bins of equal width. An empty bin has None for the first two.
    """
    confidence = confidence.double()
    edges = torch.linspace(0, 1, N_BINS + 1, dtype=torch.float64)
    bins = torch.bucketize(confidence, edges[1:-1], right=True)
    counts = bins.bincount(minlength=N_BINS).tolist()
    sums = {
        name: 100 * bins.bincount(values, minlength=N_BINS)
        for name, values in (("confidence", confidence), ("accuracy", is_right.double()))
    }
    means = {
        name: [total / n if n else None for total, n in zip(totals.tolist(), counts, strict=True)]
        for name, totals in sums.items()
    }
    ece = float((sums["confidence"] - sums["accuracy"]).abs().sum()) / len(confidence)
    return {"ece": ece, "reliability": means | {"count": counts}}
