"""Probabilities that are calibrated for the validation data, whatever a head was tuned for.

A head that was tuned for balanced accuracy overstates rare classes on purpose, and many heads are
too sure or too unsure. Both are undone by one scale for all scores and one offset for each class.
The offsets depend only on a class's training count and on whether it is rare, so they can be
estimated when most classes have no validation sample.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task

# Log-probabilities stop here, because arithmetic on denormal numbers is slow.
LOG_FLOOR = -60.0
# Three parameters need only this many validation samples, or more if there are few classes.
_ENOUGH_ROWS, _CHEAP_SCORES = 1000, 2**17
# In units of the typical gap between the two best scores. Only a class that the head never
# predicts lies this far behind.
_FAR_BEHIND = -200.0
_SCALE_PENALTY = 0.1


@dataclass(frozen=True, eq=False)
class Calibration:
    """The map from a head's scores to probabilities: `softmax(scale * scores + offsets)`.

    For a multilabel problem, a sigmoid takes the place of the softmax.

    Attributes:
        prevalence: each class's estimated share of the validation data.
    """

    scale: float
    offsets: Float[Tensor, " classes"]
    prevalence: Float[Tensor, " classes"]
    task: Task = SINGLE_LABEL

    @classmethod
    def from_thresholds(cls, thresholds: Tensor | None, n_labels: int) -> "Calibration":
        """Undo the thresholds that a multilabel method folded into its biases, if it did so."""
        offsets = torch.zeros(n_labels) if thresholds is None else thresholds.double().logit(1e-30)
        return cls(1.0, offsets.float(), torch.ones(n_labels), MULTILABEL)

    @classmethod
    def fit(
        cls,
        heads: CrossFit,
        val: Samples,
        counts: Int[Tensor, " classes"],
        is_rare: Bool[Tensor, " classes"],
        added: Float[Tensor, " classes"] | None = None,
    ) -> "Calibration":
        """Fit the scale and the offsets by cross-entropy on out-of-fold validation scores.

        `added` is a part of the heads' biases that expresses preferences, and is taken out again.
        """
        logs = counts.clamp(min=1).float().log()
        terms = torch.stack([logs - logs.mean(), is_rare.float() - is_rare.float().mean()], dim=1)
        zeros = torch.zeros(len(counts))
        added = zeros if added is None else added
        # The class distribution alone is the same model, for a head whose scores are all zero.
        _, skew = _fit_softmax(zeros[None], val.labels, terms, zeros)
        log_prevalence = (terms @ skew).log_softmax(dim=0)

        rows = torch.randperm(len(val), generator=torch.Generator().manual_seed(0))
        rows = rows[: max(_ENOUGH_ROWS, _CHEAP_SCORES // len(counts))]
        some = CrossFit(heads.heads, heads.fold[rows])
        order, pieces = zip(*some.score_batches(val.subset(rows), zeros.device), strict=True)
        scores, labels = torch.cat(pieces).sub_(added), val.labels[rows][torch.cat(order)]
        best = scores.topk(min(2, len(counts))).values
        unit = float((best[:, 0] - best[:, -1]).mean()) / 2 or 1.0
        scores.sub_(best[:, :1]).div_(unit).clamp_(min=_FAR_BEHIND)
        is_possible = scores.gather(1, labels[:, None])[:, 0] > _FAR_BEHIND
        if is_possible.any() and not is_possible.all():
            scores, labels = scores[is_possible], labels[is_possible]
        scale, amounts = _fit_softmax(scores, labels, terms, log_prevalence)
        scale = max(scale, 0.01) / unit
        return cls(scale, log_prevalence + terms @ amounts - scale * added, log_prevalence.exp())

    def probabilities(self, scores: Float[Tensor, "n classes"]) -> Float[Tensor, "n classes"]:
        """Turn scores into calibrated probabilities."""
        logits = torch.add(self.offsets, scores, alpha=self.scale)
        return logits.sigmoid_() if self.task is MULTILABEL else softmax_(logits)


def softmax_(logits: Float[Tensor, "n classes"]) -> Float[Tensor, "n classes"]:
    """Compute a softmax in place, without denormal numbers."""
    odds = logits.sub_(logits.amax(dim=1, keepdim=True)).clamp_(min=LOG_FLOOR).exp_()
    return odds.div_(odds.sum(dim=1, keepdim=True))


def _fit_softmax(
    scores: Float[Tensor, "n classes"],
    labels: Int[Tensor, " samples"],
    terms: Float[Tensor, "classes terms"],
    offsets: Float[Tensor, " classes"],
) -> tuple[float, Float[Tensor, " terms"]]:
    """Fit `softmax(scale * scores + terms @ amounts + offsets)` to the labels by Newton's method.

    `scores` has a row for each label, or one row for all. A weak penalty draws the scale toward 1
    and the amounts toward 0, which keeps them finite when every sample is classified correctly.
    """
    repeats = len(labels) / len(scores)
    own_scores = scores.expand(len(labels), -1).gather(1, labels[:, None])
    observed = torch.cat([own_scores, terms[labels]], dim=1).double().sum(dim=0)
    start = torch.tensor([1.0, *[0.0] * terms.shape[1]], dtype=torch.float64)
    penalty = torch.ones_like(start).index_fill_(0, torch.tensor(0), _SCALE_PENALTY)

    point, step, lowest = start, torch.zeros_like(start), torch.inf
    for _ in range(40):
        trial = point - step
        logits = torch.add(offsets + terms @ trial[1:].float(), scores, alpha=float(trial[0]))
        top = logits.amax(dim=1)
        probabilities = softmax_(logits)
        log_sums = top.double() - probabilities.amax(dim=1).log()
        loss = repeats * log_sums.sum() - trial @ observed + penalty @ (trial - start) ** 2 / 2
        if loss > lowest:
            step = step / 2
            continue
        point, lowest = trial, float(loss)
        means, hessian = _moments(probabilities, scores, terms)
        gradient = repeats * means - observed + penalty * (point - start)
        step = torch.linalg.solve(repeats * hessian + penalty.diag(), gradient)
        # This is about twice the log-likelihood that is left to gain.
        if step @ gradient < 0.5:
            point = point - step
            break
    return float(point[0]), point[1:].float()


def _moments(probabilities: Tensor, scores: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """Sum, over the rows, the mean and the covariance of (score, terms) under the probabilities."""
    weighted = probabilities * scores
    means = torch.cat([weighted.sum(dim=1, keepdim=True), probabilities @ terms], dim=1).double()
    squares = torch.empty(means.shape[1], means.shape[1], dtype=torch.float64)
    squares[0, 1:] = squares[1:, 0] = weighted.sum(dim=0) @ terms
    squares[0, 0] = weighted.mul_(scores).sum()
    squares[1:, 1:] = (terms.T * probabilities.sum(dim=0)) @ terms
    return means.sum(dim=0), squares - means.T @ means
