"""The one check that features × weight + bias give a model's own scores."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head

# What a model may do to its scores without changing which class leads, and whether that gives
# probabilities, whose errors are relative.
_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], bool]] = {
    "identity": (lambda scores: scores, False),
    "log_softmax": (lambda scores: scores.log_softmax(dim=1), False),
    "softmax": (lambda scores: scores.softmax(dim=1), True),
    "log_sigmoid": (functional.logsigmoid, False),
    "sigmoid": (torch.sigmoid, True),
}


def gives_scores(
    head: Head,
    features: Float[Tensor, "samples width"],
    outputs: Tensor,
    dtype: torch.dtype = torch.float32,
) -> bool:
    """Whether `outputs` are the head's scores, up to the rounding of a model that uses `dtype`.

    The three may be on any devices. Outputs of another shape, or that are not finite, are not.
    """
    return output_activation(head, features, outputs, dtype) == "identity"


def output_activation(
    head: Head,
    features: Float[Tensor, "samples width"],
    outputs: Tensor,
    dtype: torch.dtype = torch.float32,
) -> str | None:
    """The name of the function that turns the head's scores into `outputs`, or None if none does.

    It is "identity", "softmax", "sigmoid", "log_softmax" or "log_sigmoid".
    """
    if features.shape[1:] != (head.width,) or outputs.shape != (len(features), head.classes):
        return None
    head, features = head.to(features.device), features.float()
    scores = functional.linear(features, head.weight, head.bias)
    outputs, epsilon = outputs.to(scores), _epsilon(dtype)
    terms = functional.linear(features.abs(), head.weight.abs(), head.bias.abs())
    # On NVIDIA GPUs, convolutions round their inputs to TF32.
    of_terms = max(4e-4 if features.is_cuda else 2e-5, epsilon / 4)
    error = (of_terms * terms + max(1e-4, 4 * epsilon) * scores.abs()).amax(dim=1, keepdim=True)
    for name, (activation, is_probability) in _ACTIVATIONS.items():
        expected = activation(scores)
        allowed = expected * error.expm1() + 1e-7 if is_probability else error
        if ((expected - outputs).abs() <= allowed + 4 * epsilon * expected.abs()).all():
            return name
    return None


def _epsilon(dtype: torch.dtype) -> float:
    """Our own arithmetic is in single precision, however exact the model's is."""
    return max(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps)
