"""A linear classifier."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import safetensors.torch
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.system.buffers import Array, as_single, is_real
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_CLASSES, MAX_WIDTH, check_limit
from alphanet_pl.system.products import inner_products
from alphanet_pl.system.writing import write_bytes


@dataclass(frozen=True, eq=False)
class Head:
    """A linear classifier in single precision: scores are `features @ weight.T + bias`.

    Attributes:
        weight: a row for each class.
        bias: a number for each class.

    Example:
        >>> import torch
        >>> head = Head(torch.eye(2), torch.zeros(2))
        >>> lifted = head.plus(torch.tensor([1]), bias=2.0)
        >>> lifted.scores(torch.tensor([[1.0, 0.0]]))
        tensor([[1., 2.]])
    """

    weight: Float[Tensor, "classes width"]
    bias: Float[Tensor, " classes"]

    @classmethod
    def from_arrays(cls, weight: Array, bias: Array | None, source: str) -> "Head":
        """A head from a user's arrays, whose shapes and values are checked."""
        if weight.ndim != 2 or not is_real(weight) or 0 in weight.shape:
            raise InputError(
                f"{source}: the weight has shape {weight.shape} and type {weight.dtype}. "
                "Give a classes × width array of numbers."
            )
        check_limit(source, "classes", len(weight), MAX_CLASSES)
        check_limit(source, "weights a class", weight.shape[1], MAX_WIDTH)
        if bias is not None and (bias.shape != (len(weight),) or not is_real(bias)):
            raise InputError(
                f"{source}: the bias has shape {bias.shape} and type {bias.dtype}, but the weight "
                f"has {len(weight)} rows. Give one number a class, and the weight as classes "
                "× width."
            )
        zeros = torch.zeros(len(weight), dtype=torch.float32)
        head = cls(as_single(weight), zeros if bias is None else as_single(bias))
        for name, values in (("weight", head.weight), ("bias", head.bias)):
            if not values.isfinite().all():
                place = (~values.isfinite()).nonzero()[0]
                raise InputError(
                    f"{source}: the {name} of class {int(place[0])} holds "
                    f"{float(values[tuple(place)])}. Use a checkpoint from before training "
                    "diverged."
                )
        return head

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.weight)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.weight.shape[1]

    @cached_property
    def digest(self) -> str:
        """A hash of the weight and the bias."""
        return digest_of(self.weight, self.bias)

    def scores(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "n classes"]:
        """Each sample's score for each class."""
        return inner_products(features, self.weight).add_(self.bias)

    def predictions(self, features: Features) -> Int[Tensor, " samples"]:
        """Each sample's highest-scoring class."""
        chunks = features.chunks(self.classes)
        return torch.cat([self.scores(chunk).argmax(dim=1) for _, chunk in chunks])

    def to(self, device: torch.device) -> "Head":
        """The head on that device."""
        return Head(self.weight.to(device), self.bias.to(device))

    def only(self, classes: Int[Tensor, " some"]) -> "Head":
        """The rows of these classes."""
        return Head(self.weight[classes], self.bias[classes])

    def plus(
        self,
        classes: Int[Tensor, " some"],
        *,
        weight: Float[Tensor, "some width"] | None = None,
        bias: Float[Tensor, " some"] | float = 0.0,
    ) -> "Head":
        """A head with these amounts added to some classes. Every other bit stays as it is."""
        new_weight, new_bias = self.weight, self.bias
        if weight is not None:
            new_weight = self.weight.clone()
            new_weight[classes] += weight.to(self.weight)
        if isinstance(bias, Tensor) or bias != 0:
            new_bias = self.bias.clone()
            new_bias[classes] = (self.bias[classes].double() + bias).float()
        return Head(new_weight, new_bias)

    def as_bytes(self) -> bytes:
        """The head as a safetensors file, which `nn.Linear.load_state_dict` takes."""
        tensors = {"weight": self.weight.contiguous(), "bias": self.bias.contiguous()}
        return safetensors.torch.save(tensors, metadata={"format": "pt"})

    def save(self, path: Path) -> None:
        """Write the head as a safetensors file, atomically."""
        write_bytes(path, self.as_bytes())


def without_prior(head: Head, samples: Samples) -> Head:
    """The head with biases that favour no class: all score 0 at the mean of the class means."""
    sizes = samples.labels.bincount()
    weights = 1 / (sizes[samples.labels] * sizes.count_nonzero())
    centre = torch.zeros(head.width)
    for span, chunk in samples.features.chunks():
        centre += weights[span] @ chunk
    return Head(head.weight, -head.weight @ centre)
