"""Heads that follow from class means and the covariance alone."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.linear.covariance import Spectrum
from alphanet_pl.methods.linear.solver import FLOOR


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
