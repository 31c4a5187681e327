"""The limits of a model's last layer: its precision, and whether it has a bias.

A corrected head is rounded to fit the layer before it is evaluated, so that the metrics are those
of the model that the user saves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import safetensors.torch
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features

# Limits on the root mean square of features · u − 1. Above the second, a bias is not folded in.
_EXACT, _USABLE = 0.01, 0.25
_LEAST_ROWS, _MOST_ROWS = 2048, 8192
_RIDGE_PENALTIES = (1e-10, 1e-6, 1e-4, 1e-2, 1e-1)


@dataclass(frozen=True, eq=False)
class HeadStorage:
    """The limits of the layer that a corrected head is to be written into.

    Attributes:
        dtype: the type of the layer's weight.
        constant: for a layer without a bias, a vector u with features · u ≈ 1, so that the weight
            W + b uᵀ gives the scores of W and b. None if the layer has a bias, or if no u is
            near enough. The head then keeps its bias.
        error: the root mean square of features · u − 1, on samples that u was not fitted to.
        single_logit: the layer has one output, the second class's score minus the first's.
        has_bias: the layer has a bias of its own.
    """

    dtype: torch.dtype = torch.float32
    constant: Float[Tensor, " width"] | None = None
    error: float = 0.0
    single_logit: bool = False
    has_bias: bool = True

    @classmethod
    def for_layer(
        cls, dtype: torch.dtype, has_bias: bool, train: Features, single_logit: bool = False
    ) -> Self:
        """Describe a layer. Without a bias, its training features are searched for a constant."""
        return cls(dtype, single_logit=single_logit, has_bias=has_bias).fitted_to(train)

    def fitted_to(self, train: Features) -> Self:
        """Find `constant` in the training features, if the layer has no bias."""
        if self.has_bias:
            return self
        constant, error = find_constant_direction(train, self.dtype)
        return replace(self, constant=constant if error <= _USABLE else None, error=error)

    @property
    def holds_bias(self) -> bool:
        """Whether the layer can hold a change of biases, in its own bias or in its weight."""
        return self.error <= _USABLE

    def store(self, head: Head) -> Head:
        """Return the head as the layer will hold it."""
        if self.constant is None and self.dtype.itemsize >= 4:
            return head
        weight, bias = head.weight, head.bias
        if self.single_logit:
            weight, bias = weight.diff(dim=0), bias.diff()
        if self.constant is not None:
            weight, bias = weight + torch.outer(bias, self.constant), torch.zeros_like(bias)
        rounded = [values.to(self.dtype).float() for values in (weight, bias)]
        # Values beyond the type's range are refused when they are written.
        if all(values.isfinite().all() for values in rounded):
            weight, bias = rounded
        if self.single_logit:
            weight, bias = functional.pad(weight, (0, 0, 1, 0)), functional.pad(bias, (1, 0))
        return Head(weight, bias)

    def serialise(self, head: Head) -> bytes:
        """Encode a head as safetensors, in a form that keeps these limits when it is read back."""
        if self.has_bias and self.dtype.itemsize >= 4:
            return head.as_bytes()
        rows = slice(-1 if self.single_logit else 0, None)
        # Under the bare key "weight" it would be read as a stand-alone head, which may gain a bias.
        tensors = {"head.weight": head.weight[rows]}
        if self.has_bias:
            tensors = {"weight": head.weight[rows], "bias": head.bias[rows]}
        stored = {key: values.to(self.dtype).contiguous() for key, values in tensors.items()}
        return safetensors.torch.save(stored, metadata={"format": "pt"})

    def describe(self, fitted: Head) -> Sequence[str]:
        """List the notes on what `store` does to this head."""
        notes = []
        if self.constant is not None and fitted.bias.any():
            how = "" if self.error <= _EXACT else f", to within about {self.error:.0%}"
            notes.append(
                f"The model's head has no bias, so the corrected bias was folded into its weight"
                f"{how}. The metrics are those of the head without a bias."
            )
        if self.dtype.itemsize < 4:
            notes.append(
                f"The head was rounded to the model's {str(self.dtype).removeprefix('torch.')}. A "
                "model that also rounds its scores may classify a few close samples differently."
            )
        return notes


def find_constant_direction(
    features: Features, dtype: torch.dtype = torch.float32
) -> tuple[Float[Tensor, " width"], float]:
    """Find u with features · u ≈ 1 by ridge regression, and its error on held-out samples.

    After a LayerNorm there is an exact u. The smallest penalty is the variance that rounding to
    `dtype` adds, because that rounding would spoil a u with a large norm.
    """
    count = min(len(features), max(_LEAST_ROWS, min(3 * features.width, _MOST_ROWS)))
    sample = features.rows(torch.linspace(0, len(features) - 1, count).long()).double()
    scale = sample.square().mean(dim=0).sqrt().clamp(min=1e-30)
    sample /= scale
    is_held = torch.arange(count) % 5 == 1
    kept, held = sample[~is_held], sample[is_held]
    least = torch.finfo(dtype).eps ** 2 / 12
    penalties = sorted({max(least, penalty) for penalty in _RIDGE_PENALTIES})
    solutions = _regress_on_ones(kept, penalties)
    errors = (held @ solutions - 1).square().mean(dim=0).sqrt().nan_to_num(torch.inf)
    best = int(errors.argmin())
    return (solutions[:, best] / scale).float(), float(errors[best])


def _regress_on_ones(sample: Tensor, penalties: Sequence[float]) -> Tensor:
    """Solve for each penalty, in the smaller of the primal and the dual form."""
    is_dual = len(sample) < sample.shape[1]
    gram = sample @ sample.T if is_dual else sample.T @ sample
    target = torch.ones_like(gram[0]) if is_dual else sample.sum(dim=0)
    identity = len(sample) * torch.eye(len(gram), dtype=gram.dtype)
    solutions = torch.stack([torch.linalg.solve(gram + p * identity, target) for p in penalties], 1)
    return sample.T @ solutions if is_dual else solutions
