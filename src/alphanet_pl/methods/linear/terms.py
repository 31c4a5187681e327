"""Linear terms that add up to a head, and discriminant rows built from class means."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import LOG_FLOOR
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.methods.linear.feature_statistics import EigenCovariance
from alphanet_pl.system.products import inner_products


@dataclass(frozen=True, eq=False)
class Term:
    """One summand of a head, with scores rows · x + biases. Either part may be absent."""

    rows: Float[Tensor, "classes width"] | None = None
    biases: Float[Tensor, " classes"] | None = None

    @classmethod
    def of(cls, head: Head) -> "Term":
        """Return a whole head as a term."""
        return cls(head.weight, head.bias)

    @classmethod
    def total(cls, parts: Iterable[tuple["Term", Tensor | float]]) -> "Term":
        """Sum the terms, each multiplied by a scalar or by one weight per class."""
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
        """Return the biases, which are zero if there are none."""
        if self.biases is not None:
            return self.biases
        assert self.rows is not None
        return torch.zeros(len(self.rows))

    def scores(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "n classes"]:
        """Score samples for every class."""
        if self.rows is None:
            return self.bias().expand(len(features), -1)
        scores = inner_products(features, self.rows)
        return scores if self.biases is None else scores.add_(self.biases)

    def centred(self, among: Bool[Tensor, " classes"]) -> "Term":
        """Subtract the mean row and bias of the classes in `among`.

        A component that all classes share has no effect on a softmax, but it would have one once
        each class gets its own weight.
        """
        share = among / among.sum()
        return Term(*(None if v is None else v - share @ v for v in (self.rows, self.biases)))


def discriminant_rows(
    means: Float[Tensor, "classes width"], covariance: EigenCovariance, shrinkage: float
) -> Float[Tensor, "classes width"]:
    """Compute rows that project a whitened sample onto each class's unit-length mean."""
    rows = covariance.solve(means, 1 - shrinkage, shrinkage * (covariance.mean_variance or 1.0))
    return rows.div_((rows * means).sum(dim=1, keepdim=True).clamp_(min=1e-20).sqrt_())


def unit_discriminant_rows(
    means: Float[Tensor, "classes width"], covariance: EigenCovariance
) -> Float[Tensor, "classes width"]:
    """Compute discriminant rows of unit length, from which a logistic regression starts."""
    return functional.normalize(discriminant_rows(means, covariance, 0.5))


def without_bias(rows: Float[Tensor, "classes width"]) -> Head:
    """Make a head of these rows, with biases of zero."""
    return Head(rows, torch.zeros(len(rows)))


def suppress_classes(
    head: Head, absent: Bool[Tensor, " classes"], task: Task = SINGLE_LABEL
) -> Head:
    """Return a head in which the `absent` classes score too low to be predicted."""
    if not absent.any():
        return head
    if task is MULTILABEL:
        return Head(head.weight * ~absent[:, None], head.bias.masked_fill(absent, LOG_FLOOR))
    return Head(
        torch.where(absent[:, None], head.weight[~absent].mean(dim=0), head.weight),
        torch.where(absent, head.bias[~absent].mean() + LOG_FLOOR, head.bias),
    )
