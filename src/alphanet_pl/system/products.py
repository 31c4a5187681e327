"""The matrix products in which nearly all the time goes."""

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
# With fewer rows, the forward product is faster with the rows on its left, as they are.
_FEWEST_TO_PACK_FORWARD = 512


def inner_products(
    left: Float[Tensor, "m width"], right: Float[Tensor, "n width"]
) -> Float[Tensor, "m n"]:
    """`left @ right.T`, without a gradient, and in their own precision under any autocast.

    PyTorch sends single-precision products to MKL, which runs at half speed on AMD processors.
    The oneDNN kernel that it also ships does not.
    """
    left, right = left.detach(), right.detach()
    with without_autocast(left.device):
        if _suits_onednn(left, right):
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
    # In some versions of PyTorch, Apple GPUs lack embedding_bag, and CUDA its bfloat16 gradient.
    if rows.is_mps or (rows.is_cuda and rows.dtype == torch.bfloat16):
        return gathered_sums(rows, places, weights)
    return functional.embedding_bag(places, rows, per_sample_weights=weights, mode="sum")


def gathered_sums(rows: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    """`weighted_sums` by plain indexing, which takes more memory and runs on any device."""
    return (rows[places] * weights[..., None]).sum(dim=1)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which `device` computes in its tensors' own precision."""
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
    """A linear function of a weight, with the gradient that goes with it."""

    def product(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]: ...

    def gradient(self, of_product: Float[Tensor, "rows units"]) -> Float[Tensor, "units width"]: ...


class Mapped(torch.autograd.Function):
    """A linear map of a weight as one node of the graph, however many operators it takes."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, by: LinearMap) -> Tensor:
        ctx.by = by
        return by.product(weight).contiguous()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_product: Tensor) -> tuple[Tensor, None]:
        return ctx.by.gradient(of_product), None


class ConstantRows(Constants):
    """`values @ weight.T`. On a CPU, the rows are put into oneDNN's own layout once."""

    values: Tensor

    def __init__(self, values: Float[Tensor, "rows width"]) -> None:
        super().__init__(values=values)
        self._packed: tuple[Tensor, Tensor] | None = None

    def forward(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]:
        if self.can_pack_for(weight) and _suits_onednn(self.values, weight):
            return Mapped.apply(weight, self)
        return functional.linear(self.values, weight)

    def can_pack_for(self, weight: Tensor) -> bool:
        """Whether `product` and `gradient` can be used."""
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

    def gradient(self, of_product: Float[Tensor, "rows units"]) -> Float[Tensor, "units width"]:
        assert self._packed is not None
        return onednn_product(of_product.T.contiguous(), self._packed[1])

    def __getstate__(self) -> dict[str, Any]:
        """Packed tensors can be neither copied nor pickled."""
        return super().__getstate__() | {"_packed": None}


class ConstantSums(Constants):
    """Σ_j rows[places[i, j]]. PyTorch's own gradient would sort the places in every step."""

    places: Tensor
    firsts: Tensor
    users: Tensor
    starts: Tensor

    def __init__(self, places: Int[Tensor, "sums terms"], rows: int) -> None:
        flat, terms = places.flatten(), places.shape[1]
        counts = flat.bincount(minlength=rows)
        super().__init__(
            places=places,
            firsts=torch.arange(0, len(flat), terms),
            users=flat.argsort(stable=True) // terms,
            starts=counts.cumsum(0) - counts,
        )

    def product(self, rows: Float[Tensor, "rows width"]) -> Float[Tensor, "sums width"]:
        return functional.embedding_bag(self.places.view(-1), rows, self.firsts, mode="sum")

    def gradient(self, of_product: Float[Tensor, "sums width"]) -> Float[Tensor, "rows width"]:
        return functional.embedding_bag(self.users, of_product, self.starts, mode="sum")
