"""Logistic regression, with a softmax or a sigmoid for each label, by preconditioned L-BFGS.

The Hessian for one class is close to s (Σ + m mᵀ) + λ I, where m is the class mean, Σ the
within-class covariance and s the curvature summed over samples. Its inverse has a closed form and
makes a good preconditioner. PyTorch's L-BFGS does not accept one, hence this solver.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.prior import LOG_FLOOR as LOG_FLOOR
from alphanet_pl.core.samples import Samples, ranks_in_class
from alphanet_pl.methods.linear.feature_statistics import EigenCovariance, FeatureScaler
from alphanet_pl.system.products import inner_products

_MAX_VALUES = 2**28
_SCORES_AT_ONCE = 2**20
_HISTORY = 5
_DIRECTIONS = 192
_BIAS_PENALTY = 0.01
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """Scaled features in memory, with a last column of ones for the bias, and their labels.

    `means` are those of all samples, of which the rows may be a subset.
    """

    features: Float[Tensor, "rows width+1"]
    labels: Int[Tensor, " rows"]
    means: Float[Tensor, "classes width"]
    row_weights: Float[Tensor, " rows"] | None = None
    label_sets: LabelSets | None = None

    @classmethod
    def build(
        cls,
        samples: Samples,
        scaler: FeatureScaler,
        means: Float[Tensor, "classes width"],
        cap: int,
        seed: int = 0,
    ) -> "DesignMatrix":
        """Keep at most `cap` rows per class, shifted to have the mean of the whole class.

        The linear part of the loss depends only on the class means, so the cap costs little.
        Multilabel rows are capped by their rarest label, and weighted to make up for the others.
        """
        rows = (ranks_in_class(samples.labels, seed) < cap).nonzero()[:, 0]
        labels, features = samples.labels[rows], torch.ones(len(rows), means.shape[1] + 1)
        sums = torch.zeros_like(means)
        for span, chunk in samples.subset(rows).features.chunks():
            features[span, :-1] = standard = scaler.transform(chunk)
            if len(rows) < len(samples) and samples.label_sets is None:
                sums.index_add_(0, labels[span], standard)
        if samples.label_sets is not None:
            weights = samples.labels.bincount()[labels] / labels.bincount()[labels]
            return cls(features, labels, means, weights, samples.label_sets.subset(rows))
        design = cls(features, labels, means)
        if len(rows) < len(samples):
            moves = means - sums / design.counts.clamp(min=1)[:, None]
            for piece, piece_labels in zip(features.split(2048), labels.split(2048), strict=True):
                piece[:, :-1] += moves[piece_labels]
        return design

    def append(
        self,
        features: Float[Tensor, "added width"],
        labels: Int[Tensor, " added"],
        weights: Float[Tensor, " added"],
    ) -> "DesignMatrix":
        """Add scaled rows that each count as `weights` samples."""
        return DesignMatrix(
            torch.cat([self.features, functional.pad(features, (0, 1), value=1.0)]),
            torch.cat([self.labels, labels]),
            self.means,
            torch.cat([torch.ones(len(self.labels)), weights]),
        )

    @property
    def counts(self) -> Tensor:
        """The weighted number of rows in each class."""
        if (sets := self.label_sets) is None:
            return self.labels.bincount(self.row_weights, minlength=len(self.means))
        return sets.labels.bincount(self.weights[sets.rows], minlength=len(self.means))

    @property
    def weights(self) -> Float[Tensor, " rows"]:
        """The number of samples that each row counts as."""
        return torch.ones(len(self.labels)) if self.row_weights is None else self.row_weights


def class_cap(counts: Int[Tensor, " classes"], width: int, rows: int) -> int:
    """Find the largest per-class cap that keeps at most `rows` rows and fits in memory."""
    rows, ordered = min(rows, _MAX_VALUES // width), counts.sort().values
    from_here = torch.arange(len(counts), 0, -1)
    below = ordered.cumsum(0) - ordered
    over = (below + ordered * from_here > rows).nonzero()[:, 0]
    return int((rows - below[over[0]]) // from_here[over[0]]) if len(over) else int(ordered[-1])


@dataclass(frozen=True, eq=False)
class Regression(ABC):
    """A logistic regression that minimises loss(scores + offsets) + penalty ‖W − anchor‖² / 2.

    `weights` gives the weight of each class's samples in the loss.
    """

    design: DesignMatrix
    covariance: EigenCovariance
    penalty: float
    weights: Float[Tensor, " classes"]
    offsets: Float[Tensor, " classes"]
    anchor: Float[Tensor, "classes width"] | None = None
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    def solve(self, start: Head, passes: int) -> Head:
        """Minimise the loss from `start`, until it stops falling or for `passes` over the rows."""
        loss_at, precondition = self._loss(), self._preconditioner()
        point = torch.cat([start.weight, start.bias[:, None]], dim=1).to(self.device)
        loss, gradient, curvature = loss_at(point, True)
        history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_HISTORY)
        direction, length = None, 1.0
        for left in reversed(range(passes - 1)):
            if direction is None:
                direction = _two_loops(gradient, history, precondition, curvature)
            slope = length * _dot(direction, gradient)
            if not slope > _TOLERANCE * loss:
                break
            step = direction * -length
            tried = loss_at(point + step, left > 0)
            if not tried[0] <= loss - 1e-4 * slope:
                length *= max(0.1, min(0.5, slope / (2 * (tried[0] - loss + slope))))
                continue
            change = tried[1] - gradient
            if (product := _dot(step, change)) > 0:
                history.append((step, change, 1 / product))
            point, (loss, gradient, curvature) = point + step, tried
            direction, length = None, 1.0
        return Head(point[:, :-1].cpu().contiguous(), point[:, -1].cpu().contiguous())

    def _loss(self) -> Callable[[Tensor, bool], tuple[float, Tensor, Tensor]]:
        """Return a function that computes the loss, its gradient and each class's curvature."""
        device = self.device
        size = max(256, _SCORES_AT_ONCE // len(self.weights))
        pieces = zip(self.design.features.split(size), *self._labels_and_weights(size), strict=True)
        batches = [[each.to(device) for each in piece] for piece in pieces]
        offsets = self.offsets.to(device)
        anchor = 0.0 if self.anchor is None else functional.pad(self.anchor, (0, 1)).to(device)

        def loss_at(point: Tensor, with_gradient: bool) -> tuple[float, Tensor, Tensor]:
            away = point - anchor
            gradient = away * self.penalty
            gradient[:, -1] *= _BIAS_PENALTY
            loss, curvature = (away * gradient).sum() / 2, torch.zeros_like(offsets)
            shifted = away.copy_(point)
            shifted[:, -1] += offsets
            for features, labels, weights in batches:
                scores = inner_products(shifted, features)
                batch_loss, outputs = self._forward(scores, labels, weights)
                loss += batch_loss
                if with_gradient:
                    residuals, curvatures = self._backward(outputs, labels, weights)
                    curvature += curvatures
                    gradient += inner_products(residuals, features.T)
            return float(loss), gradient, curvature

        return loss_at

    def _preconditioner(self) -> Callable[[Tensor, Tensor], Tensor]:
        """Return a function that multiplies a gradient by the approximate inverse Hessian."""
        covariance = self.covariance.truncate(_DIRECTIONS).to(self.device)
        means = self.design.means.to(self.device)
        least = (0.05 * self.weights + _BIAS_PENALTY * self.penalty + 1e-12).to(self.device)
        ridge = self.penalty + 1e-4 * float(self.weights.mean()) * (covariance.mean_variance or 1.0)

        def precondition(gradient: Tensor, curvature: Tensor) -> Tensor:
            sizes, of_bias = (curvature + least)[:, None], gradient[:, -1:]
            rows = covariance.solve(
                gradient[:, :-1].addcmul(of_bias, means, value=-1), sizes, ridge
            )
            return torch.cat([rows, of_bias / sizes - (rows * means).sum(1, keepdim=True)], dim=1)

        return precondition

    @abstractmethod
    def _labels_and_weights(self, size: int) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Return the rows' labels and their weights in the loss, in batches of `size` rows."""

    @abstractmethod
    def _forward(self, scores: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss of classes × rows scores, and the outputs that `_backward` needs."""

    @abstractmethod
    def _backward(self, outputs: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss's gradient for the scores, and its curvature summed for each class."""


class SoftmaxRegression(Regression):
    """Multinomial logistic regression."""

    def _labels_and_weights(self, size: int) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        labels = self.design.labels
        return labels.split(size), (self.weights[labels] * self.design.weights).split(size)

    def _forward(self, scores: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        logs = scores.log_softmax(dim=0)
        return -(logs.gather(0, labels[None])[0] @ weights), logs

    def _backward(self, outputs: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        probabilities = outputs.clamp_(min=LOG_FLOOR).exp_()
        residuals = probabilities * weights
        curvature = probabilities.neg_().add_(1).mul_(residuals).sum(dim=1)
        return residuals.scatter_add_(0, labels[None], -weights[None]), curvature


class SigmoidRegression(Regression):
    """A binary logistic regression for each label. All labels have the same weight."""

    def _labels_and_weights(self, size: int) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        assert self.design.label_sets is not None
        sets = map(self.design.label_sets.subset, torch.arange(len(self.design.labels)).split(size))
        return [torch.stack([s.labels, s.rows]) for s in sets], self.design.weights.split(size)

    def _forward(self, scores: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        label, row = labels
        # A pair's loss is softplus(score), less the score if the pair is positive.
        losses = functional.softplus(scores.clamp(min=LOG_FLOOR))
        losses[label, row] -= scores[label, row]
        return losses.sum(dim=0) @ weights, scores

    def _backward(self, outputs: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        label, row = labels
        probabilities = outputs.clamp_(min=LOG_FLOOR).sigmoid_()
        residuals = probabilities * weights
        curvature = probabilities.neg_().add_(1).mul_(residuals).sum(dim=1)
        residuals[label, row] -= weights[row]
        return residuals, curvature


def fit_one_vs_rest(
    design: DesignMatrix,
    covariance: EigenCovariance,
    penalty: float,
    start: Float[Tensor, "classes width"] | Head,
    passes: int,
    device: torch.device,
    anchor: Float[Tensor, "classes width"] | None = None,
) -> Head:
    """Fit a sigmoid for each label, starting from a head or from weight rows alone."""
    counts = design.counts
    if not isinstance(start, Head):
        log_odds = ((counts + 0.5) / (design.weights.sum() + 1)).logit()
        start = Head(start, log_odds - (start * design.means).sum(dim=1) / 2)
    weights, offsets = torch.ones(len(counts)), torch.zeros(len(counts))
    regression = SigmoidRegression(design, covariance, penalty, weights, offsets, anchor, device)
    return regression.solve(start, passes)


def _dot(left: Tensor, right: Tensor) -> float:
    return float(left.view(-1) @ right.view(-1))


def _two_loops(
    gradient: Tensor,
    history: deque[tuple[Tensor, Tensor, float]],
    precondition: Callable[[Tensor, Tensor], Tensor],
    curvature: Tensor,
) -> Tensor:
    """Compute the search direction by the two-loop recursion of L-BFGS."""
    direction, amounts = gradient.clone(), []
    for step, change, inverse in reversed(history):
        amounts.append(inverse * _dot(step, direction))
        direction.add_(change, alpha=-amounts[-1])
    scale = 0.5
    if history:
        _, change, inverse = history[-1]
        scale = 1 / max(inverse * _dot(change, precondition(change, curvature)), 1e-3)
    direction = precondition(direction, curvature).mul_(scale)
    for (step, change, inverse), amount in zip(history, reversed(amounts), strict=True):
        direction.add_(step, alpha=amount - inverse * _dot(change, direction))
    return direction


def affordable_passes(design: DesignMatrix, least: int, work: float) -> int:
    """Return how many passes fit in `work` multiplications, between `least` and 100."""
    each = design.features.numel() * len(design.means)
    return max(least, min(100, int(work / each)))
