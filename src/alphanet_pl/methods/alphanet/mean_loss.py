"""An epoch's loss."""

import torch
from torch import Tensor
from torchmetrics import Metric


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
