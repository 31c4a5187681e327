"""What the module gathers over an epoch, as torchmetrics."""

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torchmetrics import Metric

from alphanet_pl.evaluation.accuracy import ClassCounts


class MeanLoss(Metric):
    """The library's MeanMetric would look for NaN in every step, and so wait for the device."""

    total: Tensor
    samples: Tensor
    full_state_update = False

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros((), dtype=torch.float32), dist_reduce_fx="sum")
        self.add_state("samples", torch.zeros((), dtype=torch.int32), dist_reduce_fx="sum")

    def update(self, mean: Tensor, samples: int) -> None:
        self.total.add_(mean.detach(), alpha=samples)
        self.samples.add_(samples)

    def compute(self) -> Tensor:
        return self.total / self.samples


class ClassCounter(Metric):
    """The library's own would build a classes × classes matrix, and score absent classes 0."""

    right: Tensor
    seen: Tensor
    predicted: Tensor
    higher_is_better = True
    full_state_update = False

    def __init__(self, classes: int) -> None:
        super().__init__()
        # Apple GPUs cannot index_add_ 64-bit integers.
        for name in ("right", "seen", "predicted"):
            self.add_state(name, torch.zeros(classes, dtype=torch.int32), dist_reduce_fx="sum")

    def update(self, predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"]) -> None:
        ones = torch.ones_like(labels, dtype=torch.int32)
        self.right.index_add_(0, labels, (predictions == labels).int())
        self.seen.index_add_(0, labels, ones)
        self.predicted.index_add_(0, predictions, ones)

    def counted(self) -> ClassCounts:
        return ClassCounts(self.right.cpu(), self.seen.cpu(), self.predicted.cpu())

    def compute(self) -> dict[str, Float[Tensor, " classes"]]:
        return self.counted().by_class()
