"""Fitting the coefficients of stack's terms to out-of-fold scores, by Newton's method.

A class's weight for a term is a + b × its rarity, so each term has two coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.prior import LOG_FLOOR
from alphanet_pl.methods.linear.sampled_softmax import fit_with_resampling, sample_negative_classes
from alphanet_pl.system.products import inner_products

_NEWTON_STEPS = 25


@dataclass(frozen=True, eq=False)
class OutOfFoldScores:
    """A batch from one fold, with each term's normalised scores from a fit without that fold."""

    fold: int
    labels: Int[Tensor, " n"]
    scores: Sequence[Float[Tensor, "n classes"]]
    offsets: Float[Tensor, " classes"]


@dataclass(frozen=True, eq=False)
class SampledScores:
    """The meta-learner's inputs for a few sampled classes per sample.

    The first sampled class is the true one, and all values are differences from it.
    """

    values: Float[Tensor, "n sampled coefficients"]
    offsets: Float[Tensor, "n sampled"]
    fold: Int[Tensor, " n"]

    def without(self, fold: int) -> "SampledScores":
        """Leave out the samples of that fold."""
        kept = self.fold != fold
        return SampledScores(self.values[kept], self.offsets[kept], self.fold[kept])

    def loss(self, coefficients: Float[Tensor, " coefficients"]) -> float:
        """Sum the samples' cross-entropy."""
        return float((self.values @ coefficients + self.offsets).logsumexp(dim=1).double().sum())


@dataclass(frozen=True, eq=False)
class MetaLearner:
    """Multinomial logistic regression on the terms' out-of-fold scores.

    `penalty` pulls the coefficients toward their defaults, and matters less with more samples.
    """

    batches: Sequence[OutOfFoldScores]
    rarity: Float[Tensor, " classes"]
    default_coefficients: Float[Tensor, "terms 2"]
    penalty: float

    def fit(self, folds: int) -> list[Float[Tensor, "terms 2"]]:
        """Fit the coefficients once without each fold, and then on all samples."""
        if not self.batches:
            return [self.default_coefficients] * (folds + 1)
        start = self.default_coefficients.flatten()
        overall, sampled = fit_with_resampling(start, self._sample, self._newton)
        by_fold = [self._newton(sampled.without(fold), overall)[0] for fold in range(folds)]
        return [each.view(-1, 2) for each in (*by_fold, overall)]

    def _sample(self, coefficients: Tensor) -> tuple[SampledScores, float]:
        """Draw negative classes for every sample, and return them with the mean full loss."""
        weights = class_weights(coefficients.view(-1, 2), self.rarity)
        generator, loss = torch.Generator().manual_seed(0), self._penalty_at(coefficients)
        values, offsets, folds = [], [], []
        for batch in self.batches:
            scores = batch.offsets.repeat(len(batch.labels), 1)
            for term, amounts in zip(batch.scores, weights, strict=True):
                scores.addcmul_(term, amounts)
            loss -= float(scores.log_softmax(dim=1).gather(1, batch.labels[:, None]).double().sum())
            classes, log_weights = sample_negative_classes(scores, batch.labels, generator)
            terms = torch.stack([term.gather(1, classes) for term in batch.scores], dim=2)
            both = torch.stack([terms, terms * self.rarity[classes, None]], dim=3).flatten(2)
            values.append(both - both[:, :1])
            offsets.append(log_weights + batch.offsets[classes] - batch.offsets[batch.labels, None])
            folds.append(torch.full_like(batch.labels, batch.fold))
        sampled = SampledScores(torch.cat(values), torch.cat(offsets), torch.cat(folds))
        return sampled, loss / len(sampled.fold)

    def _penalty_at(self, coefficients: Tensor) -> float:
        away = coefficients - self.default_coefficients.flatten()
        return self.penalty * float(away.square().sum())

    def _newton(self, sampled: SampledScores, point: Tensor) -> tuple[Tensor, float]:
        """Minimise the sampled loss, and return the coefficients and the decrease per sample."""
        first = loss = sampled.loss(point) + self._penalty_at(point)
        for _ in range(_NEWTON_STEPS):
            logs = (sampled.values @ point + sampled.offsets).log_softmax(dim=1)
            probabilities = logs.clamp_(min=LOG_FLOOR).exp_()
            means = (probabilities[:, None] @ sampled.values)[:, 0]
            centred = sampled.values - means[:, None]
            spread = centred.mul_(probabilities.sqrt_()[..., None]).flatten(0, 1)
            hessian = inner_products(spread.T, spread.T).double()
            hessian.diagonal().mul_(1 + 1e-5).add_(2 * self.penalty)
            away = point - self.default_coefficients.flatten()
            gradient = means.sum(dim=0) + 2 * self.penalty * away
            step = torch.linalg.solve(hessian, gradient.double()).float()
            if not float(step @ gradient) > 0.01:
                break
            for _halving in range(20):
                if (tried := sampled.loss(point - step) + self._penalty_at(point - step)) < loss:
                    point, loss = point - step, tried
                    break
                step /= 2
        return point, (first - loss) / max(len(sampled.fold), 1)


def class_weights(
    coefficients: Float[Tensor, "terms 2"], rarity: Float[Tensor, " classes"]
) -> Float[Tensor, "terms classes"]:
    """Compute a + b × rarity for each term and class."""
    return coefficients[:, :1] + coefficients[:, 1:] * rarity
