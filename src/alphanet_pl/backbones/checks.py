"""That features are computed in full precision, and are what the network's head takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from alphanet_pl.backbones.models import Model
from alphanet_pl.system.errors import InputError

# Devices differ by about 1e-5 of the largest value in single precision, and TF32 by about 1e-3.
_TOLERANCE = 3e-4


@contextmanager
def single_precision() -> Iterator[None]:
    """By default, CUDA convolutions round their inputs to TF32's ten bits."""
    switches: list[Any] = [torch.backends.cudnn, torch.backends.cuda.matmul]
    before = [switch.allow_tf32 for switch in switches]
    try:
        for switch in switches:
            switch.allow_tf32 = False
        yield
    finally:
        for switch, was_allowed in zip(switches, before, strict=True):
            switch.allow_tf32 = was_allowed


def agree(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape:
        return False
    return bool((found - expected).abs().max() <= _TOLERANCE * expected.abs().max())


def features_of(model: Model, images: Tensor) -> Tensor:
    with torch.inference_mode():
        features: Tensor = model.features(images).float().cpu()
    if features.shape[1:] != (model.head.width,):
        raise InputError(
            f"The network gives features of shape {tuple(features.shape[1:])}, but the head has "
            f"width {model.head.width}. Check --model. {model.guess}".strip()
        )
    if not features.isfinite().all():
        raise InputError(
            "The network gives features that are not finite. Check --model and --statistics, and "
            "use a checkpoint from before training diverged."
        )
    return features


def check_against_whole_network(model: Model, images: Tensor, features: Tensor) -> None:
    whole = model.whole_output(images)
    if whole is not None and not agree(model.head.scores(features), whole.float().cpu()):
        raise InputError(
            f"On the first batch, the features times the head {model.slot} are not the whole "
            "network's output, so a correction of that layer would not be the network's. Give the "
            "model itself to alphanet_pl.correct_model, or save its features yourself."
        )
