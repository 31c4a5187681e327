"""The products in which nearly all the time goes."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn import functional

# Below this many multiplications, setting up a oneDNN call costs more than it saves.
_SMALL = 4_000_000


def inner_products(
    left: Float[Tensor, "m width"], right: Float[Tensor, "n width"]
) -> Float[Tensor, "m n"]:
    """`left @ right.T`, without a gradient, and in their own precision under any autocast.

    PyTorch sends single-precision products to MKL, which runs at half speed on AMD processors.
    The oneDNN kernel that it also ships does not.
    """
    left, right = left.detach(), right.detach()
    with without_autocast(left.device):
        if suits_onednn(left, right):
            # It reads a transposed right side as it lies, which saves a copy.
            right = right if right.T.is_contiguous() else right.contiguous()
            return onednn_product(left.contiguous(), right)
        return left @ right.T


def weighted_sums(
    rows: Float[Tensor, "rows width"],
    places: Int[Tensor, "sums terms"],
    weights: Float[Tensor, "sums terms"],
) -> Float[Tensor, "sums width"]:
    """Σ_j weights[i, j] · rows[places[i, j]], differentiable in the rows and in the weights."""
    # Apple GPUs lack embedding_bag in some versions of PyTorch.
    if rows.device.type == "mps":
        return gathered_sums(rows, places, weights)
    return functional.embedding_bag(places, rows, per_sample_weights=weights, mode="sum")


def gathered_sums(rows: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    return (rows[places] * weights[..., None]).sum(dim=1)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if is_autocast(device) else nullcontext()


def is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def suits_onednn(left: Tensor, right: Tensor) -> bool:
    return (
        left.device.type == "cpu"
        and left.dtype == right.dtype == torch.float32
        and left.numel() * len(right) >= _SMALL
        and _has_onednn()
    )


def onednn_product(left: Tensor, right: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(left, right, None, "none", [], "")


@cache
def _has_onednn() -> bool:
    """The operator is private to PyTorch, so it is tried once before it is trusted."""
    values = torch.arange(12, dtype=torch.float32, device="cpu")
    left, right = values[:6].view(2, 3), values.view(3, 4)
    try:
        with without_autocast(values.device):
            return torch.equal(onednn_product(left, right.T), left @ right)
    except (AttributeError, RuntimeError):
        return False
