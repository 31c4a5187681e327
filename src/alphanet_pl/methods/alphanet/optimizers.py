"""The optimiser and its schedule."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from alphanet_pl.methods.alphanet.settings import AlphaNetSettings


def optimizer_and_schedule(
    parameters: Iterable[nn.Parameter], settings: AlphaNetSettings, *, fused: bool
) -> dict[str, Any]:
    shared: dict[str, Any] = {
        "lr": settings.lr,
        "weight_decay": settings.weight_decay,
        "fused": fused,
    }
    optimizer: torch.optim.Optimizer
    if settings.optimizer == "sgd":
        optimizer = torch.optim.SGD(parameters, momentum=settings.betas[0], **shared)
    else:
        kind = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
        optimizer = kind(parameters, betas=settings.betas, eps=settings.eps, **shared)
    steps = torch.optim.lr_scheduler.StepLR(optimizer, settings.lr_step_epochs, settings.lr_factor)
    return {"optimizer": optimizer, "lr_scheduler": steps}
