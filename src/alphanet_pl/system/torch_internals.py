"""The private parts of PyTorch that this package uses.

Each operator is tested once before it is used, and every caller can fall back on public ones.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn


class Constants(nn.Module):
    """Holds tensors that move with a module but are not part of its state.

    They cannot be buffers, because weight averaging would average and round integer indices.
    """

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        self._names = tuple(tensors)
        vars(self).update(tensors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        vars(self).update({name: fn(getattr(self, name)) for name in self._names})
        return self


def onednn_product(left: Float[Tensor, "m width"], right: Tensor) -> Float[Tensor, "m n"]:
    """Compute `left @ right.T` with oneDNN. `right` may be packed."""
    return torch.ops.mkldnn._linear_pointwise.default(left, right, None, "none", [], "")


def pack_for_onednn(rows: Float[Tensor, "n width"], left_rows: int) -> Tensor:
    """Put a product's right side into oneDNN's own layout."""
    return torch.ops.mkldnn._reorder_linear_weight(rows.contiguous(), left_rows)


@cache
def has_onednn_product() -> bool:
    """Return whether `onednn_product` works in this build, on a transposed right side too."""
    return _multiplies(lambda right: right.T.contiguous().T)


@cache
def has_onednn_packing() -> bool:
    """Return whether `pack_for_onednn` works in this build of PyTorch."""
    return _multiplies(lambda right: pack_for_onednn(right, 2))


def _multiplies(prepare: Callable[[Tensor], Tensor]) -> bool:
    values = torch.arange(12, dtype=torch.float32, device="cpu")
    left, right = values[:6].view(2, 3), values.view(4, 3)
    try:
        with torch.autocast("cpu", enabled=False):
            return torch.equal(onednn_product(left, prepare(right)), left @ right.T)
    except (AttributeError, RuntimeError):
        return False


def has_forward_hooks(module: torch.nn.Module) -> bool:
    """Return whether a module has forward hooks. If PyTorch does not say, assume that it has."""
    return any(getattr(module, name, True) for name in ("_forward_hooks", "_forward_pre_hooks"))
