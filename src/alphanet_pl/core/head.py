"""A linear classifier."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol, runtime_checkable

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


@runtime_checkable
class Scorer(Protocol):
    """Anything that scores samples as a head does, such as the heads of several folds together."""

    def score_batches(
        self, samples: Samples, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield row indices and their scores, in batches that cover each row once."""

    def only(self, classes: Tensor) -> "Scorer":
        """Return a scorer of only these classes."""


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
        """Build a head from a user's arrays, after checking their shapes and values."""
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
                index = (~values.isfinite()).nonzero()[0]
                raise InputError(
                    f"{source}: the {name} of class {int(index[0])} holds "
                    f"{float(values[tuple(index)])}. Use a checkpoint from before training "
                    "diverged."
                )
        return head

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.bias)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.weight.shape[1]

    @cached_property
    def digest(self) -> str:
        """A hash of the weight and the bias."""
        return digest_of(self.weight, self.bias)

    def scores(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "n classes"]:
        """Compute each sample's score for each class."""
        return inner_products(features, self.weight).add_(self.bias)

    def score_batches(
        self, samples: Samples, device: torch.device
    ) -> Iterator[tuple[Int[Tensor, " n"], Float[Tensor, "n classes"]]]:
        """Yield row indices and their scores, in batches that are small enough to hold."""
        head = self.to(device)
        for span, chunk in samples.features.chunks(self.classes):
            yield torch.arange(span.start, span.stop), head.scores(chunk.to(device))

    def predictions(self, features: Features) -> Int[Tensor, " samples"]:
        """Return each sample's highest-scoring class."""
        chunks = features.chunks(self.classes)
        return torch.cat([self.scores(chunk).argmax(dim=1) for _, chunk in chunks])

    def to(self, device: torch.device) -> "Head":
        """Return the head on a device."""
        return Head(self.weight.to(device), self.bias.to(device))

    def only(self, classes: Int[Tensor, " some"]) -> "Head":
        """Return a head with only the rows of these classes."""
        return Head(self.weight[classes], self.bias[classes])

    def plus(
        self,
        classes: Int[Tensor, " some"],
        *,
        weight: Float[Tensor, "some width"] | None = None,
        bias: Float[Tensor, " some"] | float = 0.0,
    ) -> "Head":
        """Return a head with these amounts added to some classes. The others stay bit for bit."""
        new_bias = self.bias
        if isinstance(bias, Tensor) or bias != 0:
            new_bias = self.bias.clone()
            new_bias[classes] = (self.bias[classes].double() + bias).float()
        if weight is None:
            return self.with_bias(new_bias)
        new_weight = self.weight.clone()
        new_weight[classes] += weight.to(self.weight)
        return Head(new_weight, new_bias)

    def with_bias(self, bias: Float[Tensor, " classes"]) -> "Head":
        """Return a head with the same weight and another bias."""
        return Head(self.weight, bias)

    def is_finite(self) -> bool:
        """Return whether every weight and bias is a finite number."""
        return bool(self.weight.isfinite().all() and self.bias.isfinite().all())

    def as_bytes(self) -> bytes:
        """Encode the head as a safetensors file that `nn.Linear.load_state_dict` can load."""
        tensors = {"weight": self.weight.contiguous(), "bias": self.bias.contiguous()}
        return safetensors.torch.save(tensors, metadata={"format": "pt"})

    def save(self, path: Path) -> None:
        """Write the head as a safetensors file, atomically."""
        write_bytes(path, self.as_bytes())


class BiasHead(Head):
    """A head that adds a bias to another model's scores.

    Its weight is the identity matrix, which is only built if `weight` is read.

    Args:
        bias: a number for each of its classes.
        columns: the column of the scores that each class reads. By default class i reads column i.
        width: the number of columns in the scores, if not the number of classes.
    """

    columns: Tensor | None
    _width: int

    def __init__(
        self, bias: Tensor, columns: Tensor | None = None, width: int | None = None
    ) -> None:
        vars(self).update(bias=bias, columns=columns, _width=width or len(bias))

    @property
    def weight(self) -> Tensor:
        """The rows of the identity matrix, built anew on each access."""
        rows = torch.arange(self.classes, device=self.bias.device)
        weight = self.bias.new_zeros(self.classes, self.width)
        weight[rows, rows if self.columns is None else self.columns] = 1
        return weight

    @property
    def width(self) -> int:
        return self._width

    @cached_property
    def digest(self) -> str:
        return digest_of("identity", self.columns, self.bias)

    def scores(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "n classes"]:
        return (features if self.columns is None else features[:, self.columns]) + self.bias

    def to(self, device: torch.device) -> Head:
        columns = None if self.columns is None else self.columns.to(device)
        return BiasHead(self.bias.to(device), columns, self.width)

    def only(self, classes: Int[Tensor, " some"]) -> Head:
        columns = classes if self.columns is None else self.columns[classes]
        return BiasHead(self.bias[classes], columns, self.width)

    def with_bias(self, bias: Float[Tensor, " classes"]) -> Head:
        return BiasHead(bias, self.columns, self.width)

    def is_finite(self) -> bool:
        return bool(self.bias.isfinite().all())

    def __repr__(self) -> str:
        return f"BiasHead(bias={self.bias!r})"


def without_prior(head: Head, samples: Samples) -> Head:
    """Remove the head's class prior: every class then scores 0 at the mean of the class means."""
    sizes = samples.labels.bincount()
    weights = 1 / (sizes[samples.labels] * sizes.count_nonzero())
    centre = torch.zeros(head.width)
    for span, chunk in samples.features.chunks():
        centre += weights[span] @ chunk
    return head.with_bias(-head.with_bias(torch.zeros_like(head.bias)).scores(centre[None])[0])
