"""Checking that a layer is linear, and reading an `nn.Linear` or a subclass as a head."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, without_single_axes
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.torch_internals import has_forward_hooks

_SOURCE = "the head"
_PROBES = 64
# Functions that a model may apply to its scores without changing the top class. The flag marks
# those that give probabilities, whose rounding errors are relative.
_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], bool]] = {
    "identity": (lambda scores: scores, False),
    "log_softmax": (lambda scores: scores.log_softmax(dim=1), False),
    "softmax": (lambda scores: scores.softmax(dim=1), True),
    "log_sigmoid": (functional.logsigmoid, False),
    "sigmoid": (torch.sigmoid, True),
}


def output_activation(
    head: Head,
    features: Float[Tensor, "samples features"],
    outputs: Tensor,
    dtype: torch.dtype = torch.float32,
    tolerance: float = 0.0,
) -> str | None:
    """Name the function that turns the head's scores into `outputs`, or return None.

    The name is "identity", "softmax", "sigmoid", "log_softmax" or "log_sigmoid". The comparison
    allows for the rounding of a model that computes in `dtype`, and for a further `tolerance`
    as a share of each sample's largest score.
    """
    if features.shape[1:] != (head.width,) or outputs.shape != (len(features), head.classes):
        return None
    head, features = head.to(features.device), features.float()
    scores = functional.linear(features, head.weight, head.bias)
    outputs, epsilon = outputs.to(scores), _epsilon(dtype)
    terms = functional.linear(features.abs(), head.weight.abs(), head.bias.abs())
    # On NVIDIA GPUs, convolutions round their inputs to TF32.
    of_terms = max(4e-4 if features.is_cuda else 2e-5, epsilon / 4)
    error = (of_terms * terms + max(1e-4, 4 * epsilon, tolerance) * scores.abs()).amax(
        dim=1, keepdim=True
    )
    for name, (activation, is_probability) in _ACTIVATIONS.items():
        expected = activation(scores)
        allowed = expected * error.expm1() + 1e-7 if is_probability else error
        if ((expected - outputs).abs() <= allowed + 4 * epsilon * expected.abs()).all():
            return name
    return None


def _epsilon(dtype: torch.dtype) -> float:
    """Return the rounding error of a type, which is at least that of our own float32."""
    return max(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps)


def read_linear(layer: nn.Linear) -> Head:
    """Read the weight and bias that give a layer's scores."""
    return read_arrays(layer.weight, layer.bias) if _is_plain(layer) else _measure_head(layer)


def require_same_scores(head: Any, linear: Head, features: Features) -> None:
    """Check a custom layer on real features, as it may be linear only on the probe inputs."""
    if isinstance(head, nn.Linear) and not _is_plain(head):
        rows = features.rows(torch.linspace(0, len(features) - 1, _PROBES).long())
        with _evaluating(head):
            if not _agree(head, linear, rows):
                raise _not_linear(head)


def read_arrays(weight: Any, bias: Any) -> Head:
    """Read a weight and a bias, or None, from arrays or tensors of any kind."""
    return Head.from_arrays(
        without_single_axes(as_array(weight, _SOURCE), 2),
        None if bias is None else without_single_axes(as_array(bias, _SOURCE), 1),
        _SOURCE,
    )


def _is_plain(layer: nn.Linear) -> bool:
    return (
        type(layer) is nn.Linear and not has_forward_hooks(layer) and "forward" not in vars(layer)
    )


@contextmanager
def _evaluating(layer: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in layer.modules()}
    # Not `eval()`: some layers merge their weights when it is called.
    for module in modes:
        module.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _measure_head(layer: nn.Linear) -> Head:
    """Find the linear map that a custom layer computes, by running it on probe inputs."""
    if any(map(nn.parameter.is_lazy, layer.parameters())):
        raise InputError("The head is a lazy layer that has no weights yet. Train it first.")
    n_features = layer.in_features
    probes = torch.randn(_PROBES, n_features, generator=torch.Generator().manual_seed(0))
    probes *= torch.logspace(-1, 1, _PROBES)[:, None]
    with _evaluating(layer):
        # This also lets hooks, such as those of pruning, bring `weight` up to date.
        bias = _scores(layer, torch.zeros(1, n_features))[0]
        stored = read_arrays(layer.weight, layer.bias)
        if stored.width == n_features and _agree(layer, stored, probes):
            return stored
        # A large step keeps rounding in the bias from hiding the weights.
        step = 1024 if _dtype(layer).itemsize >= 4 else 16
        blocks = (
            functional.one_hot(rows, n_features) for rows in torch.arange(n_features).split(1024)
        )
        weight = torch.cat([_scores(layer, step * block) - bias for block in blocks]).T / step
        measured = Head(weight.contiguous(), bias)
        if not _agree(layer, measured, probes):
            raise _not_linear(layer)
    return measured


def _scores(layer: nn.Linear, features: Tensor) -> Tensor:
    like = next(layer.parameters(), features.float())
    try:
        with torch.autocast(like.device.type, enabled=False):
            scores = layer(features.to(like))
    # The user's own code runs here, and may raise anything.
    except Exception as error:
        raise _not_linear(layer, f"cannot be run on features alone ({error})") from error
    if not isinstance(scores, Tensor) or scores.ndim != 2 or len(scores) != len(features):
        raise _not_linear(layer, "does not return one row of scores a sample")
    return scores.float().cpu()


def _dtype(layer: nn.Linear) -> torch.dtype:
    like = next(layer.parameters(), torch.empty(0))
    # A GPU may multiply in TF32, which is as precise as half precision.
    is_rounded = not like.is_floating_point() or (like.is_cuda and like.dtype != torch.bfloat16)
    return torch.half if is_rounded else like.dtype


def _agree(layer: nn.Linear, head: Head, features: Tensor) -> bool:
    outputs = _scores(layer, features)
    if outputs.shape[1] == 1 and head.classes == 2:
        outputs = functional.pad(outputs, (1, 0))
    return output_activation(head, features, outputs, _dtype(layer)) == "identity"


def _not_linear(layer: nn.Linear, problem: str = "") -> InputError:
    problem = problem or "gives scores that are not linear in its features, as a cosine head does"
    return InputError(
        f"The head, a {type(layer).__name__} with its own forward or with hooks, {problem}. Give "
        "(weight, bias) with any scale applied, and the features that it multiplies them by."
    )
