"""A part of a head, of which stack and blend make weighted sums."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from alphanet_pl.system.products import inner_products


@dataclass(frozen=True, eq=False)
class Term:
    """Scores rows · x + biases. Either may be absent."""

    rows: Float[Tensor, "classes width"] | None = None
    biases: Float[Tensor, " classes"] | None = None

    @classmethod
    def total(cls, parts: Iterable[tuple["Term", Tensor | float]]) -> "Term":
        """A sum of terms, each times one number or one number a class."""
        rows = biases = None
        for term, amount in parts:
            amounts = torch.as_tensor(amount)
            if term.rows is not None:
                factors = amounts[..., None]
                rows = term.rows * factors if rows is None else rows.addcmul_(term.rows, factors)
            if term.biases is not None:
                biases = term.biases * amounts + (0.0 if biases is None else biases)
        return cls(rows, biases)

    def bias(self) -> Float[Tensor, " classes"]:
        if self.biases is not None:
            return self.biases
        assert self.rows is not None
        return torch.zeros(len(self.rows))

    def scores(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "n classes"]:
        if self.rows is None:
            return self.bias().expand(len(features), -1)
        scores = inner_products(features, self.rows)
        return scores if self.biases is None else scores.add_(self.biases)

    def centred(self, among: Bool[Tensor, " classes"]) -> "Term":
        """What all classes share would otherwise count more for some than for others."""
        share = among / among.sum()
        return Term(*(None if v is None else v - share @ v for v in (self.rows, self.biases)))
