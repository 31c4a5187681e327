"""Fast forms of the matrix products that take nearly all the time."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, runtime_checkable

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.system.torch_internals import (
    Constants,
    has_onednn_packing,
    has_onednn_product,
    onednn_product,
    pack_for_onednn,
)

# Below this many multiplications, setting up a oneDNN call costs more than it saves.
_SMALL = 4_000_000
# With fewer rows than this, the forward product is faster without packing.
_FEWEST_TO_PACK_FORWARD = 512


def inner_products(
    left: Float[Tensor, "m width"], right: Float[Tensor, "n width"]
) -> Float[Tensor, "m n"]:
    """Compute `left @ right.T` without a gradient, and ignoring any autocast.

    PyTorch sends single-precision products to MKL, which runs at half speed on AMD processors.
    The oneDNN kernel that it also ships does not.
    """
    left, right = left.detach(), right.detach()
    with without_autocast(left.device):
        if _suits_onednn(left, right):
            # oneDNN reads a transposed right side directly, which saves a copy.
            right = right if right.T.is_contiguous() else right.contiguous()
            return onednn_product(left.contiguous(), right)
        return left @ right.T


def weighted_sums(
    rows: Float[Tensor, "rows width"],
    indices: Int[Tensor, "sums terms"],
    weights: Float[Tensor, "sums terms"],
) -> Float[Tensor, "sums width"]:
    """Compute Σ_j weights[i, j] · rows[indices[i, j]], with gradients for rows and weights."""
    # In some versions of PyTorch, Apple GPUs lack embedding_bag, and CUDA its bfloat16 gradient.
    if rows.is_mps or (rows.is_cuda and rows.dtype == torch.bfloat16):
        return gathered_sums(rows, indices, weights)
    return functional.embedding_bag(indices, rows, per_sample_weights=weights, mode="sum")


def gathered_sums(rows: Tensor, indices: Tensor, weights: Tensor) -> Tensor:
    """Compute `weighted_sums` by plain indexing, which takes more memory but runs anywhere."""
    return (rows[indices] * weights[..., None]).sum(dim=1)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which autocast is off for this device."""
    return torch.autocast(device.type, enabled=False) if _is_autocast(device) else nullcontext()


def _is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def _suits_onednn(left: Tensor, right: Tensor) -> bool:
    return (
        left.device.type == "cpu"
        and left.dtype == right.dtype == torch.float32
        and left.numel() * len(right) >= _SMALL
        and has_onednn_product()
    )


@runtime_checkable
class LinearMap(Protocol):
    """A linear function of a weight that supplies its own gradient."""

    def product(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]: ...

    def gradient(
        self, grad_output: Float[Tensor, "rows units"]
    ) -> Float[Tensor, "units width"]: ...


class Mapped(torch.autograd.Function):
    """Applies a `LinearMap` as one node of the autograd graph."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, by: LinearMap) -> Tensor:
        ctx.by = by
        return by.product(weight).contiguous()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None]:
        return ctx.by.gradient(grad_output), None


class ConstantRows(Constants):
    """Computes `values @ weight.T`. On a CPU, the values are packed for oneDNN once."""

    values: Tensor

    def __init__(self, values: Float[Tensor, "rows width"]) -> None:
        super().__init__(values=values)
        self._packed: tuple[Tensor, Tensor] | None = None

    def forward(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]:
        if self.can_pack_for(weight) and _suits_onednn(self.values, weight):
            return Mapped.apply(weight, self)
        return functional.linear(self.values, weight)

    def can_pack_for(self, weight: Tensor) -> bool:
        """Return whether `product` and `gradient` can be used with this weight."""
        values = self.values
        is_single = values.dtype == weight.dtype == torch.float32
        return (
            values.is_cpu and is_single and not _is_autocast(values.device) and has_onednn_packing()
        )

    def product(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]:
        if self._packed is None:
            values, units = self.values, len(weight)
            rows = (
                pack_for_onednn(values, units) if len(values) >= _FEWEST_TO_PACK_FORWARD else values
            )
            self._packed = rows, pack_for_onednn(values.T, units)
        rows = self._packed[0]
        if rows.is_mkldnn:
            return onednn_product(weight.contiguous(), rows).T
        return onednn_product(rows, weight.contiguous())

    def gradient(self, grad_output: Float[Tensor, "rows units"]) -> Float[Tensor, "units width"]:
        assert self._packed is not None
        return onednn_product(grad_output.T.contiguous(), self._packed[1])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the packed tensors, which can be neither copied nor pickled."""
        return super().__getstate__() | {"_packed": None}


class ConstantSums(Constants):
    """Computes Σ_j rows[indices[i, j]] for fixed indices.

    They are sorted once here, where PyTorch's own gradient would sort them in every step.
    """

    indices: Tensor
    offsets: Tensor
    sums_by_row: Tensor
    row_offsets: Tensor

    def __init__(self, indices: Int[Tensor, "sums terms"], rows: int) -> None:
        flat, terms = indices.flatten(), indices.shape[1]
        counts = flat.bincount(minlength=rows)
        super().__init__(
            indices=indices,
            offsets=torch.arange(0, len(flat), terms),
            sums_by_row=flat.argsort(stable=True) // terms,
            row_offsets=counts.cumsum(0) - counts,
        )

    def product(self, rows: Float[Tensor, "rows width"]) -> Float[Tensor, "sums width"]:
        return functional.embedding_bag(self.indices.view(-1), rows, self.offsets, mode="sum")

    def gradient(self, grad_output: Float[Tensor, "sums width"]) -> Float[Tensor, "rows width"]:
        return functional.embedding_bag(self.sums_by_row, grad_output, self.row_offsets, mode="sum")
