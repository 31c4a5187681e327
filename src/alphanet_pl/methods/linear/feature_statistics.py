"""Feature scaling and the within-class covariance, for the methods that fit a new head."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import subsample_rows
from alphanet_pl.core.samples import Samples, class_means
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.system.cache import Cache
from alphanet_pl.system.products import inner_products

_SCALER_VALUES = 2**23
# A feature is clipped to this many times the median feature's spread.
_LARGEST_SPREAD = 4.0
# Columns are taken to have different units when their sizes differ by more than this factor.
_UNIT_RATIO = 8.0
_COVARIANCE_ROWS = 24_000
# Above this many features, only the leading eigenvectors are computed, by a randomised method.
_EXACT_WIDTH = 2048
_LEADING = 512


@dataclass(frozen=True, eq=False)
class FeatureScaler:
    """Centres features and scales them to a mean squared norm of one.

    This lets one default penalty suit features of any scale.
    """

    centre: Float[Tensor, " width"]
    scale: Float[Tensor, " width"]

    @classmethod
    def fit(
        cls,
        train: Samples,
        means: Float[Tensor, "classes width"],
        units: Float[Tensor, " width"] | None = None,
        *,
        clip: bool = False,
    ) -> "FeatureScaler":
        """Centre on the mean of the class means, and divide the columns by any `units`.

        Without units, the columns keep their relative sizes, which carry information in an
        embedding. `clip` then scales down the few columns that are far larger than the rest.
        Multilabel features are centred on their mean, since that is what each label is set against.
        """
        sample = _some_rows(train)
        centre = means[train.class_counts(len(means)) > 0].mean(dim=0).float()
        if train.task is MULTILABEL:
            centre = sample.mean(dim=0)
        spreads = (sample - centre).double().square().mean(dim=0).sqrt()
        scale = torch.ones_like(spreads)
        varying = spreads[sample.amax(dim=0) > sample.amin(dim=0)]
        if units is not None:
            scale = units
        elif clip and len(varying):
            scale = (spreads / (_LARGEST_SPREAD * varying.median())).clamp(min=1)
        return cls(centre, (scale * (float((spreads / scale).norm()) or 1.0)).float())

    def transform(self, raw: Float[Tensor, "n width"]) -> Float[Tensor, "n width"]:
        """Centre and scale features."""
        return (raw - self.centre).div_(self.scale).float()

    def transform_head(self, head: Head) -> Head:
        """Convert a head for raw features to the equivalent head for scaled features."""
        return Head(head.weight * self.scale, head.bias + head.weight @ self.centre)

    def inverse_transform_head(self, head: Head) -> Head:
        """Convert a head for scaled features to the equivalent head for raw features."""
        weight = head.weight / self.scale
        return Head(weight, (head.bias - weight.double() @ self.centre.double()).float())


def column_units(train: Samples, head: Head | None = None) -> Float[Tensor, " width"] | None:
    """Return the size of each column if the columns seem to have different units, or else None.

    Principal components also differ in size, but should not be standardised. A fitted `head` tells
    the two cases apart, since it gives a column in small units large weights.
    """
    sample = _some_rows(train)
    # Using the range keeps mostly-zero columns, such as rare words, from being blown up.
    ranges = sample.amax(dim=0).double() - sample.amin(dim=0)
    sizes = torch.maximum(sample.double().std(dim=0, correction=0), ranges / 10)
    varies = sizes > (1e-7 * sample[0].abs()).clamp(min=1e-20)
    if not varies.any():
        return None
    # Embeddings have a few dead columns, so the smallest 2% and the sparse ones are no evidence.
    is_dense = (sample != sample.median(dim=0).values).float().mean(dim=0) > 0.5
    dense, small = sizes[varies & is_dense].sort().values, sizes[varies].median()
    if len(dense):
        small = small.minimum(dense[len(dense) // 50])
    largest = sizes[varies].max()
    if largest <= _UNIT_RATIO * small:
        return None
    if head is not None:
        norms = head.weight.double().norm(dim=0)
        x, y = (each[varies & (norms > 0)].log() for each in (sizes, norms))
        slope = ((x - x.mean()) * y).sum() / (x - x.mean()).square().sum()
        if not slope < -0.5:
            return None
    return sizes.where(varies, largest)


def _some_rows(samples: Samples) -> Float[Tensor, "n width"]:
    most = max(256, _SCALER_VALUES // samples.features.width)
    return samples.features.rows(subsample_rows(len(samples), most))


def within_class_covariance(
    samples: Samples, classes: int, cache: Cache
) -> Float[Tensor, "width width"]:
    """Estimate the covariance of samples about their class means, pooled over classes.

    A multilabel sample has no one class, so the result is then the total covariance.
    """

    def compute() -> Tensor:
        covariance = torch.zeros(samples.features.width, samples.features.width)
        for residuals in _residuals(samples, classes, cache):
            columns = residuals.T.contiguous()
            covariance += inner_products(columns, residuals.T)
        return covariance.div_(min(len(samples), _COVARIANCE_ROWS))

    if samples.features.width > _EXACT_WIDTH:
        return compute()
    return cache.shared("covariance", compute, samples.digest)


@dataclass(frozen=True, eq=False)
class EigenCovariance:
    """A covariance as its leading eigenvalues and eigenvectors.

    Every other direction has the variance `rest`.
    """

    values: Float[Tensor, " leading"]
    vectors: Float[Tensor, "leading width"]
    rest: float

    @classmethod
    def fit(
        cls, samples: Samples, classes: int, scaler: FeatureScaler, cache: Cache
    ) -> "EigenCovariance":
        """Decompose the within-class covariance of the scaled features."""
        if samples.features.width <= _EXACT_WIDTH:
            covariance = within_class_covariance(samples, classes, cache)
            values, vectors = _eigen(covariance / scaler.scale / scaler.scale[:, None])
            return cls(values, vectors, float(values[-1]))
        count = min(len(samples), _COVARIANCE_ROWS)

        def multiply(rows: Tensor) -> tuple[Tensor, float]:
            product, trace = torch.zeros_like(rows), 0.0
            for residuals in _residuals(samples, classes, cache):
                residuals /= scaler.scale
                product += inner_products(inner_products(rows, residuals), residuals.T)
                trace += float(residuals.square().sum())
            return product / count, trace / count

        width = samples.features.width
        basis = torch.randn(_LEADING, width, generator=torch.Generator().manual_seed(0))
        for _ in range(2):
            basis = torch.linalg.qr(multiply(basis)[0].T).Q.T.contiguous()
        product, trace = multiply(basis)
        values, vectors = _eigen(inner_products(product, basis))
        rest = max(trace - float(values.sum()), 0.0) / (width - _LEADING)
        return cls(values, inner_products(vectors, basis.T), rest)

    @property
    def mean_variance(self) -> float:
        """The mean of all eigenvalues."""
        width = self.vectors.shape[1]
        return (float(self.values.sum()) + self.rest * (width - len(self.values))) / width

    def truncate(self, count: int) -> "EigenCovariance":
        """Keep the `count` leading directions, and preserve the total variance."""
        others = self.vectors.shape[1] - count
        if count >= len(self.values):
            return self
        total = self.mean_variance * self.vectors.shape[1] - float(self.values[:count].sum())
        return EigenCovariance(self.values[:count], self.vectors[:count], max(total, 0.0) / others)

    def to(self, device: torch.device) -> "EigenCovariance":
        """Return it on that device."""
        return EigenCovariance(self.values.to(device), self.vectors.to(device), self.rest)

    def solve(
        self, rows: Float[Tensor, "n width"], weight: Float[Tensor, "n 1"] | float, ridge: float
    ) -> Float[Tensor, "n width"]:
        """Multiply each row by the inverse of weight × the covariance + ridge × the identity."""
        others = 0.0
        if len(self.values) < rows.shape[1]:
            others = 1 / (weight * self.rest + ridge)  # type: ignore[assignment]
        along = inner_products(rows, self.vectors).mul_(1 / (weight * self.values + ridge) - others)
        return inner_products(along, self.vectors.T).add_(rows * others)


def _residuals(samples: Samples, classes: int, cache: Cache) -> Iterator[Tensor]:
    """Yield batches of samples minus their class means, or minus the overall mean if multilabel."""
    if samples.task is MULTILABEL:
        means, classes_of = _some_rows(samples).mean(dim=0, keepdim=True), 0 * samples.labels
    else:
        means, classes_of = class_means(samples, classes, cache).float(), samples.labels
    for rows in subsample_rows(len(samples), _COVARIANCE_ROWS).split(2048):
        yield samples.features.rows(rows).sub_(means[classes_of[rows]])


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues in descending order, and the eigenvectors as rows."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
        has_failed = not (values.isfinite().all() and vectors.isfinite().all())
    except torch.linalg.LinAlgError:
        has_failed = True
    if has_failed:
        # Single precision can raise, or give NaN, on the equal eigenvalues of constant features.
        values, vectors = (each.float() for each in torch.linalg.eigh(matrix.double()))
    return values.flip(0).clamp(min=0), vectors.T.flip(0).contiguous()
