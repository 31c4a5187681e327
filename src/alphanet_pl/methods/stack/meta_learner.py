"""Fitting the coefficients of stack's terms to out-of-fold scores, by Newton's method.

A class's weight for a term is a + b × its rarity, so each term has two coefficients.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.prior import LOG_FLOOR
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.methods.linear.sampled_softmax import (
    fit_with_resampling,
    sample_negative_classes,
    sample_negative_pairs,
)
from alphanet_pl.system.products import inner_products

# The offset of a class that a fold has no samples of. It takes the class out of the loss.
ABSENT = -1e4
_NEWTON_STEPS = 25


@dataclass(frozen=True, eq=False)
class OutOfFoldScores:
    """A batch from one fold, with each term's normalised scores from a fit without that fold."""

    fold: int
    labels: Int[Tensor, " n"] | Bool[Tensor, "n classes"]
    scores: Sequence[Float[Tensor, "n classes"]]
    offsets: Float[Tensor, " classes"]

    def total(self, weights: Float[Tensor, "terms classes"]) -> Float[Tensor, "n classes"]:
        """Add up the offsets and the weighted terms."""
        scores = self.offsets.repeat(len(self.labels), 1)
        for term, amounts in zip(self.scores, weights, strict=True):
            scores.addcmul_(term, amounts)
        return scores


@dataclass(frozen=True, eq=False)
class SampledScores(ABC):
    """The meta-learner's inputs for a weighted sample of negative classes.

    `values` holds what each coefficient adds to a score, and `fold` the fold of each row.
    """

    values: Tensor
    offsets: Tensor
    fold: Int[Tensor, " n"]

    @classmethod
    @abstractmethod
    def draw(
        cls, batch: OutOfFoldScores, scores: Tensor, rarity: Tensor, generator: torch.Generator
    ) -> tuple[Self, float]:
        """Sample from a batch, given its current scores. Return the batch's full loss too."""

    @abstractmethod
    def loss(self, coefficients: Float[Tensor, " coefficients"]) -> float:
        """Estimate the summed cross-entropy."""

    @abstractmethod
    def derivatives(self, coefficients: Float[Tensor, " coefficients"]) -> tuple[Tensor, Tensor]:
        """Return the gradient of `loss`, and a matrix A such that its Hessian is Aᵀ A."""

    @classmethod
    def concatenate(cls, pieces: Sequence[Self]) -> Self:
        """Join the samples of several batches."""
        return cls(*map(torch.cat, zip(*(vars(each).values() for each in pieces), strict=True)))

    def without(self, fold: int) -> Self:
        """Leave out the samples of that fold."""
        kept = self.fold != fold
        return type(self)(*(each[kept] for each in vars(self).values()))


class SampledClasses(SampledScores):
    """A few classes for each sample, for a softmax.

    The first class is the true one, and values are differences from it. The offsets include the
    log weights of the sampled classes.
    """

    @classmethod
    def draw(
        cls, batch: OutOfFoldScores, scores: Tensor, rarity: Tensor, generator: torch.Generator
    ) -> tuple[Self, float]:
        loss = -float(scores.log_softmax(dim=1).gather(1, batch.labels[:, None]).double().sum())
        classes, log_weights = sample_negative_classes(scores, batch.labels, generator)
        terms = torch.stack([term.gather(1, classes) for term in batch.scores], dim=2)
        both = torch.stack([terms, terms * rarity[classes, None]], dim=3).flatten(2)
        offsets = log_weights + batch.offsets[classes] - batch.offsets[batch.labels, None]
        return cls(both - both[:, :1], offsets, torch.full_like(batch.labels, batch.fold)), loss

    def loss(self, coefficients: Float[Tensor, " coefficients"]) -> float:
        return float((self.values @ coefficients + self.offsets).logsumexp(dim=1).double().sum())

    def derivatives(self, coefficients: Float[Tensor, " coefficients"]) -> tuple[Tensor, Tensor]:
        logs = (self.values @ coefficients + self.offsets).log_softmax(dim=1)
        probabilities = logs.clamp_(min=LOG_FLOOR).exp_()
        means = (probabilities[:, None] @ self.values)[:, 0]
        centred = self.values - means[:, None]
        return means.sum(dim=0), centred.mul_(probabilities.sqrt_()[..., None]).flatten(0, 1)


@dataclass(frozen=True, eq=False)
class SampledPairs(SampledScores):
    """All positive (sample, label) pairs and some negative ones, for a sigmoid on each label.

    Values and offsets are negated for positive pairs, so that every pair's loss is a softplus.
    """

    weights: Float[Tensor, " n"]

    @classmethod
    def draw(
        cls, batch: OutOfFoldScores, scores: Tensor, rarity: Tensor, generator: torch.Generator
    ) -> tuple[Self, float]:
        is_positive = batch.labels & (batch.offsets > ABSENT)
        margins = scores.where(~is_positive, -scores)
        loss = functional.softplus(margins.clamp_(min=LOG_FLOOR)).sum(dim=1).double().sum()
        rows, labels, weights = sample_negative_pairs(scores, is_positive, generator)
        signs = 1 - 2 * is_positive[rows, labels].float()
        terms = torch.stack([term[rows, labels] for term in batch.scores], dim=1) * signs[:, None]
        both = torch.stack([terms, terms * rarity[labels, None]], dim=2).flatten(1)
        fold = torch.full_like(rows, batch.fold)
        return cls(both, signs * batch.offsets[labels], fold, weights), float(loss)

    def loss(self, coefficients: Float[Tensor, " coefficients"]) -> float:
        losses = functional.softplus(self._margins(coefficients))
        return float((losses * self.weights).double().sum())

    def derivatives(self, coefficients: Float[Tensor, " coefficients"]) -> tuple[Tensor, Tensor]:
        errors = self._margins(coefficients).sigmoid()
        weighted = errors * self.weights
        return weighted @ self.values, self.values * (weighted * (1 - errors)).sqrt()[:, None]

    def _margins(self, coefficients: Tensor) -> Tensor:
        return (self.values @ coefficients + self.offsets).clamp_(min=LOG_FLOOR)


@dataclass(frozen=True, eq=False)
class MetaLearner:
    """Logistic regression on the terms' out-of-fold scores.

    `penalty` pulls the coefficients toward their defaults, and matters less with more samples.
    """

    batches: Sequence[OutOfFoldScores]
    rarity: Float[Tensor, " classes"]
    default_coefficients: Float[Tensor, "terms 2"]
    penalty: float
    task: Task = SINGLE_LABEL

    def fit(self, folds: int) -> list[Float[Tensor, "terms 2"]]:
        """Fit the coefficients once without each fold, and then on all samples."""
        if not self.batches:
            return [self.default_coefficients] * (folds + 1)
        start = self.default_coefficients.flatten()
        overall, sampled = fit_with_resampling(start, self._sample, self._newton)
        by_fold = [self._newton(sampled.without(fold), overall)[0] for fold in range(folds)]
        return [each.view(-1, 2) for each in (*by_fold, overall)]

    @property
    def _n_samples(self) -> int:
        return sum(len(batch.labels) for batch in self.batches)

    def _sample(self, coefficients: Tensor) -> tuple[SampledScores, float]:
        """Draw negative classes for every sample, and return them with the mean full loss."""
        kind: type[SampledScores] = SampledPairs if self.task is MULTILABEL else SampledClasses
        weights = class_weights(coefficients.view(-1, 2), self.rarity)
        generator, loss = torch.Generator().manual_seed(0), self._penalty_at(coefficients)
        pieces = []
        for batch in self.batches:
            piece, batch_loss = kind.draw(batch, batch.total(weights), self.rarity, generator)
            pieces.append(piece)
            loss += batch_loss
        return kind.concatenate(pieces), loss / self._n_samples

    def _penalty_at(self, coefficients: Tensor) -> float:
        away = coefficients - self.default_coefficients.flatten()
        return self.penalty * float(away.square().sum())

    def _newton(self, sampled: SampledScores, point: Tensor) -> tuple[Tensor, float]:
        """Minimise the sampled loss, and return the coefficients and the decrease per sample."""
        first = loss = sampled.loss(point) + self._penalty_at(point)
        for _ in range(_NEWTON_STEPS):
            gradient, root = sampled.derivatives(point)
            hessian = inner_products(root.T, root.T).double()
            hessian.diagonal().mul_(1 + 1e-5).add_(2 * self.penalty)
            gradient = gradient + 2 * self.penalty * (point - self.default_coefficients.flatten())
            step = torch.linalg.solve(hessian, gradient.double()).float()
            if not float(step @ gradient) > 0.01:
                break
            for _halving in range(20):
                if (tried := sampled.loss(point - step) + self._penalty_at(point - step)) < loss:
                    point, loss = point - step, tried
                    break
                step /= 2
        return point, (first - loss) / self._n_samples


def class_weights(
    coefficients: Float[Tensor, "terms 2"], rarity: Float[Tensor, " classes"]
) -> Float[Tensor, "terms classes"]:
    """Compute a + b × rarity for each term and class."""
    return coefficients[:, :1] + coefficients[:, 1:] * rarity
