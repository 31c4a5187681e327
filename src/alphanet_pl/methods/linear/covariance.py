"""The within-class covariance, and solving with it."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.bundle.samples import Samples, class_means
from alphanet_pl.methods.linear.scaling import Space, some_rows
from alphanet_pl.system.cache import Cache
from alphanet_pl.system.products import inner_products

_ROWS = 24_000
# Wider features get their leading directions only, from a randomised range finder.
_EXACT_WIDTH = 2048
_LEADING = 512


def within_class_covariance(
    samples: Samples, classes: int, cache: Cache
) -> Float[Tensor, "width width"]:
    def compute() -> Tensor:
        covariance = torch.zeros(samples.features.width, samples.features.width)
        for residuals in _residuals(samples, classes, cache):
            columns = residuals.T.contiguous()
            covariance += inner_products(columns, residuals.T)
        return covariance.div_(min(len(samples), _ROWS))

    if samples.features.width > _EXACT_WIDTH:
        return compute()
    return cache.shared("covariance", compute, samples.digest)


def _residuals(samples: Samples, classes: int, cache: Cache) -> Iterator[Tensor]:
    means = class_means(samples, classes, cache).float()
    for rows in some_rows(len(samples), _ROWS).split(2048):
        yield samples.features.rows(rows).sub_(means[samples.labels[rows]])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Leading eigenvalues and eigenvectors; every other direction has the variance `rest`."""

    values: Float[Tensor, " leading"]
    vectors: Float[Tensor, "leading width"]
    rest: float

    @classmethod
    def of(cls, samples: Samples, classes: int, space: Space, cache: Cache) -> "Spectrum":
        if samples.features.width <= _EXACT_WIDTH:
            covariance = within_class_covariance(samples, classes, cache)
            values, vectors = _eigen(covariance / space.scale / space.scale[:, None])
            return cls(values, vectors, float(values[-1]))

        def times(rows: Tensor) -> tuple[Tensor, float]:
            product, trace = torch.zeros_like(rows), 0.0
            for residuals in _residuals(samples, classes, cache):
                residuals /= space.scale
                product += inner_products(inner_products(rows, residuals), residuals.T)
                trace += float(residuals.square().sum())
            return product / min(len(samples), _ROWS), trace / min(len(samples), _ROWS)

        width = samples.features.width
        basis = torch.randn(_LEADING, width, generator=torch.Generator().manual_seed(0))
        for _ in range(2):
            basis = torch.linalg.qr(times(basis)[0].T).Q.T.contiguous()
        product, trace = times(basis)
        values, vectors = _eigen(inner_products(product, basis))
        rest = max(trace - float(values.sum()), 0.0) / (width - _LEADING)
        return cls(values, inner_products(vectors, basis.T), rest)

    @property
    def mean(self) -> float:
        width = self.vectors.shape[1]
        return (float(self.values.sum()) + self.rest * (width - len(self.values))) / width

    def leading(self, count: int) -> "Spectrum":
        others = self.vectors.shape[1] - count
        if count >= len(self.values):
            return self
        total = self.mean * self.vectors.shape[1] - float(self.values[:count].sum())
        return Spectrum(self.values[:count], self.vectors[:count], max(total, 0.0) / others)

    def to(self, device: torch.device) -> "Spectrum":
        return Spectrum(self.values.to(device), self.vectors.to(device), self.rest)

    def solve(
        self, rows: Float[Tensor, "n width"], weight: Float[Tensor, "n 1"] | float, ridge: float
    ) -> Float[Tensor, "n width"]:
        """Each row times the inverse of weight × the covariance + ridge × the identity."""
        others = 0.0
        if len(self.values) < rows.shape[1]:
            others = 1 / (weight * self.rest + ridge)  # type: ignore[assignment]
        along = inner_products(rows, self.vectors).mul_(1 / (weight * self.values + ridge) - others)
        return inner_products(along, self.vectors.T).add_(rows * others)


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Largest first, with the vectors as rows."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        # Single precision can fail on many equal eigenvalues, as constant features give.
        values, vectors = (each.float() for each in torch.linalg.eigh(matrix.double()))
    return values.flip(0).clamp(min=0), vectors.T.flip(0).contiguous()
