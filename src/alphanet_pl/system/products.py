"""The matrix product in which nearly all the time goes."""

from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor

# Below this many multiplications, setting up a oneDNN call costs more than it saves.
_SMALL = 4_000_000


def inner_products(
    left: Float[Tensor, "m width"], right: Float[Tensor, "n width"]
) -> Float[Tensor, "m n"]:
    """`left @ right.T`, without a gradient.

    PyTorch sends single-precision products to MKL, which runs at half speed on AMD processors.
    The oneDNN kernel that it also ships does not.
    """
    left, right = left.detach(), right.detach()
    if (
        left.device.type == "cpu"
        and left.dtype == right.dtype == torch.float32
        and left.numel() * len(right) >= _SMALL
        and _has_onednn()
    ):
        # It reads a transposed right side as it lies, which saves a copy.
        return _onednn(left.contiguous(), right if right.T.is_contiguous() else right.contiguous())
    return left @ right.T


def _onednn(left: Tensor, right: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(left, right, None, "none", [], "")


@cache
def _has_onednn() -> bool:
    """The operator is private to PyTorch, so it is tried once before it is trusted."""
    left, right = torch.arange(6.0).view(2, 3), torch.arange(12.0).view(3, 4)
    try:
        return torch.equal(_onednn(left, right.T), left @ right)
    except (AttributeError, RuntimeError):
        return False
