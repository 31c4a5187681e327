"""The head of an `nn.Linear`, whose scores a subclass or a hook may change."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from alphanet_pl.adapters.models.agreement import gives_scores
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, without_single_axes
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.torch_internals import has_forward_hooks

_SOURCE = "the head"
_PROBES = 64


def read_linear(layer: nn.Linear) -> Head:
    """Read the weight and bias that give a layer's scores."""
    return read_arrays(layer.weight, layer.bias) if _is_plain(layer) else _measure_head(layer)


def require_same_scores(head: Any, linear: Head, features: Features) -> None:
    """Check a custom layer on real features, which it may clip though it is linear on probes."""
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
    """The layer's weight and bias if they give its scores; else the linear map that does."""
    if any(map(nn.parameter.is_lazy, layer.parameters())):
        raise InputError("The head is a lazy layer that has no weights yet. Train it first.")
    width = layer.in_features
    probes = torch.randn(_PROBES, width, generator=torch.Generator().manual_seed(0))
    probes *= torch.logspace(-1, 1, _PROBES)[:, None]
    with _evaluating(layer):
        # This also lets hooks, such as those of pruning, bring `weight` up to date.
        bias = _scores(layer, torch.zeros(1, width))[0]
        stored = read_arrays(layer.weight, layer.bias)
        if stored.width == width and _agree(layer, stored, probes):
            return stored
        # Long steps keep the weights' digits from being lost in the bias.
        step = 1024 if _dtype(layer).itemsize >= 4 else 16
        blocks = (nn.functional.one_hot(rows, width) for rows in torch.arange(width).split(1024))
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
        outputs = nn.functional.pad(outputs, (1, 0))
    return gives_scores(head, features, outputs, _dtype(layer))


def _not_linear(layer: nn.Linear, problem: str = "") -> InputError:
    problem = problem or "gives scores that are not linear in its features, as a cosine head does"
    return InputError(
        f"The head, a {type(layer).__name__} with its own forward or with hooks, {problem}. Give "
        "(weight, bias) with any scale applied, and the features that it multiplies them by."
    )
