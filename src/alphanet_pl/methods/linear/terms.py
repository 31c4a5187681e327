"""Terms of a head, and the heads that follow from class means and the covariance alone."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.linear.covariance import Spectrum
from alphanet_pl.methods.linear.solver import FLOOR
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


def discriminant_rows(
    means: Float[Tensor, "classes width"], spectrum: Spectrum, shrinkage: float
) -> Float[Tensor, "classes width"]:
    """Rows that score a sample along each class's whitened mean, taken at unit length."""
    rows = spectrum.solve(means, 1 - shrinkage, shrinkage * (spectrum.mean or 1.0))
    return rows.div_((rows * means).sum(dim=1, keepdim=True).clamp_(min=1e-20).sqrt_())


def unit_rows(
    means: Float[Tensor, "classes width"], spectrum: Spectrum
) -> Float[Tensor, "classes width"]:
    """Where a logistic regression's rows start from."""
    return functional.normalize(discriminant_rows(means, spectrum, 0.5))


def without_bias(rows: Float[Tensor, "classes width"]) -> Head:
    return Head(rows, torch.zeros(len(rows)))


def never_predicting(head: Head, absent: Bool[Tensor, " classes"]) -> Head:
    """Those classes score far under the mean of the others."""
    if not absent.any():
        return head
    return Head(
        torch.where(absent[:, None], head.weight[~absent].mean(dim=0), head.weight),
        torch.where(absent, head.bias[~absent].mean() + FLOOR, head.bias),
    )
