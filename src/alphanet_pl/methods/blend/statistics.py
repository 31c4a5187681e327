"""What blend needs of the training data. None of it depends on validation data."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from alphanet_pl.bundle.draws import BalancedDraw
from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.covariance import within_class_covariance
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.products import inner_products

SHRINKAGE = 0.1
MAX_WIDTH = 16_384
_PROBE_ROWS = 4_000


@dataclass(frozen=True)
class Metric:
    """A within-class covariance shrunk toward the identity, as its Cholesky factor.

    `transfer` writes each rare class's mean as a ridge combination of the base classes' means.
    """

    factor: Float[Tensor, "width width"]
    means: Float[Tensor, "classes width"]
    transfer: Float[Tensor, "few base"]

    def whiten(self, centred: Float[Tensor, "n width"]) -> Float[Tensor, "n width"]:
        return _whiten(self.factor, centred)

    def rows(self, whitened: Float[Tensor, "n width"]) -> Float[Tensor, "n width"]:
        """Rows whose product with centred features is the inner product after whitening."""
        return torch.linalg.solve_triangular(self.factor, whitened, upper=False, left=False)


@dataclass(frozen=True)
class Statistics:
    """`head` acts on centred features, and its scores are the input's, centred, over `unit`."""

    centre: Float[Tensor, " width"]
    head: Head
    unit: float
    metric: Metric
    base_probe: Float[Tensor, "probe width"]
    movable: Bool[Tensor, " few"]


def training_statistics(problem: Problem) -> Statistics:
    if problem.head.width > MAX_WIDTH:
        raise InputError(
            f"blend holds a width × width matrix, and {problem.train.features.source} has width "
            f"{problem.head.width:,}, above its limit of {MAX_WIDTH:,}. Use method=stack."
        )
    version = (problem.train.digest, problem.head.digest, digest_of(problem.splits.few))
    return problem.resources.cache.shared("blend", lambda: _statistics(problem), version)


def _statistics(problem: Problem) -> Statistics:
    base, means = problem.splits.base, problem.means.float()
    centre = means[base].mean(dim=0)
    generator = np.random.default_rng(0)
    probe_rows = BalancedDraw(problem.train.labels, base)(_PROBE_ROWS, generator)
    probe = problem.train.features.rows(probe_rows) - centre

    weight = problem.head.weight - problem.head.weight[base].mean(dim=0)
    bias = problem.head.bias + problem.head.weight @ centre
    bias = bias - bias[base].mean()
    unit = float(Head(weight, bias).scores(probe[:1000]).double().std()) or 1.0

    covariance = within_class_covariance(problem.train, len(means), problem.resources.cache)
    has_mean = problem.counts > 0
    metric = _metric(problem, covariance, (means - centre) * has_mean[:, None])
    movable = has_mean[problem.splits.few]
    return Statistics(centre, Head(weight / unit, bias / unit), unit, metric, probe, movable)


def _whiten(factor: Tensor, centred: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.T, centred, upper=True, left=False)


def _ridged(matrix: Tensor, keep: float, ridge: float) -> Tensor:
    """The Cholesky factor of keep × matrix + ridge × its mean diagonal × the identity."""
    ridged = matrix * keep
    ridged.diagonal().add_(ridge * (float(matrix.diagonal().mean()) or 1.0))
    return torch.linalg.cholesky_ex(ridged).L


def _metric(problem: Problem, covariance: Tensor, means: Tensor) -> Metric:
    factor = _ridged(covariance, 1 - SHRINKAGE, SHRINKAGE)
    whitened = _whiten(factor, means).contiguous()
    base, few = whitened[problem.splits.base], whitened[problem.splits.few]
    gram_factor = _ridged(inner_products(base, base), keep=1.0, ridge=1.0)
    return Metric(factor, whitened, torch.cholesky_solve(inner_products(base, few), gram_factor).T)
