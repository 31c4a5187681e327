"""A head's five best base classes and five best rare classes for each sample.

Accuracy, the rare/base curve and budgets need no more, and it is far smaller than all the scores.
The base half is cached, and shared by every head that leaves the base classes unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import BiasHead, Head, Scorer
from alphanet_pl.core.samples import Samples
from alphanet_pl.system.cache import Cache, digest_of

TOP = 5
_NO_CLASS = 2**31 - 1
_LOG_FLOOR = -60.0


@dataclass(frozen=True)
class TopClasses:
    """Each sample's best classes and their scores, best first. Ties are broken as by argmax."""

    scores: Float[Tensor, "samples top"]
    classes: Int[Tensor, "samples top"]

    @classmethod
    def from_scores(
        cls, scores: Float[Tensor, "samples side"], classes: Int[Tensor, " side"]
    ) -> "TopClasses":
        """Take the best of `classes`. With no classes, there is one entry that never wins."""
        if not len(classes):
            lowest = scores.new_full((len(scores), 1), -torch.inf)
            return cls(lowest, torch.full_like(lowest, _NO_CLASS, dtype=torch.long))
        best, places = scores.topk(min(TOP, len(classes)))
        if best.shape[1] > 1 and (best[:, 0] == best[:, 1]).any():
            places = scores.argsort(dim=1, descending=True, stable=True)[:, :TOP]
        return cls(best, classes[places])

    @classmethod
    def concatenate(cls, pieces: Sequence["TopClasses"]) -> "TopClasses":
        """Join pieces of the samples, in order."""
        return cls(torch.cat([p.scores for p in pieces]), torch.cat([p.classes for p in pieces]))


@dataclass(frozen=True)
class Ranking:
    """Each sample's label, its top base classes and its top rare classes.

    Attributes:
        log_sums: the log-sum-exp of the base classes' scores, and of the rare classes'.
        label_scores: the score of each sample's own class.
    """

    base: TopClasses
    few: TopClasses
    labels: Int[Tensor, " samples"]
    log_sums: Float[Tensor, "samples 2"]
    label_scores: Float[Tensor, " samples"]

    @classmethod
    def from_halves(cls, halves: Sequence[dict[str, Tensor]], labels: Tensor) -> "Ranking":
        """Join the summaries of the base and the rare classes' scores."""
        base, few = halves
        return cls(
            TopClasses(base["scores"], base["classes"]),
            TopClasses(few["scores"], few["classes"]),
            labels,
            torch.stack([base["log_sum"], few["log_sum"]], dim=1),
            base["label_score"].maximum(few["label_score"]),
        )

    def shifted(self, shift: float) -> "Ranking":
        """Return the top classes with a constant added to every rare class's bias.

        Only the predictions follow the shift, and the probabilities do not.
        """
        return replace(self, few=TopClasses(self.few.scores + shift, self.few.classes))

    @property
    def confidence(self) -> Float[Tensor, " samples"]:
        """The softmax probability of each sample's best class."""
        best = self.base.scores[:, 0].maximum(self.few.scores[:, 0])
        return (best.double() - self.log_sums.double().logsumexp(dim=1)).exp()

    @property
    def log_losses(self) -> Float[Tensor, " samples"]:
        """The negative log of the softmax probability of each sample's own class."""
        return self.log_sums.double().logsumexp(dim=1) - self.label_scores

    @property
    def predictions(self) -> Int[Tensor, " samples"]:
        """Each sample's best class."""
        base, few = self.base, self.few
        return winner(base.scores[:, 0], base.classes[:, 0], few.scores[:, 0], few.classes[:, 0])

    @property
    def in_top5(self) -> Bool[Tensor, " samples"]:
        """Whether each sample's label is among its five best classes."""
        scores = torch.cat([self.base.scores, self.few.scores], dim=1)
        classes = torch.cat([self.base.classes, self.few.classes], dim=1)
        best, indices = scores.topk(min(TOP, scores.shape[1]))
        is_label = (classes.gather(1, indices) == self.labels[:, None]) & best.isfinite()
        return is_label.any(dim=1) | (self.predictions == self.labels)


def winner(
    base_score: Float[Tensor, " n"],
    base_class: Int[Tensor, " n"],
    few_score: Float[Tensor, " n"],
    few_class: Int[Tensor, " n"],
) -> Int[Tensor, " n"]:
    """Choose between the best base class and the best rare class. Ties go to the lower index."""
    few_wins = (few_score > base_score) | ((few_score == base_score) & (few_class < base_class))
    return torch.where(few_wins, few_class, base_class)


@dataclass(frozen=True)
class Ranker:
    """Ranks samples by any head, and caches each half that is the same as the baseline's."""

    baseline: Head
    splits: ClassGroups
    cache: Cache
    device: torch.device

    def __call__(self, head: Scorer, samples: Samples) -> Ranking:
        return Ranking.from_halves(self._halves(head, samples), samples.labels)

    def _halves(self, head: Scorer, samples: Samples) -> list[dict[str, Tensor]]:
        halves = self.splits.base, self.splits.few
        if isinstance(head, Head):
            return [self._half(head, samples, classes) for classes in halves]
        if isinstance(head, CrossFit):
            batches = [(r, *self._halves(each, samples.subset(r))) for r, each in head.parts()]
        else:
            batches = [
                (rows, *(_summarise(scores[:, c], c, samples.labels[rows]) for c in halves))
                for rows, scores in head.score_batches(samples, self.device)
            ]
        rows, *pieces = zip(*batches, strict=True)
        order = torch.cat(rows).argsort()
        return [{k: v[order] for k, v in _concatenate(each).items()} for each in pieces]

    def _half(self, head: Head, samples: Samples, classes: Tensor) -> dict[str, Tensor]:
        if not len(classes):
            return _summarise(torch.empty(len(samples), 0), classes, samples.labels)

        half = head.only(classes)

        def compute() -> dict[str, Tensor]:
            batches = half.score_batches(samples, self.device)
            return _concatenate([_summarise(s, classes, samples.labels[r]) for r, s in batches])

        key = (samples.digest, digest_of(classes), self.device.type)
        if head is self.baseline or self._is_unchanged(head, classes):
            return self.cache.stored(("top_classes", self.baseline.digest, *key), compute)
        # A method often checks its head on the validation data just before it is reported.
        return self.cache.shared("last_top_classes", compute, (half.digest, *key))

    def _is_unchanged(self, head: Head, classes: Tensor) -> bool:
        baseline = self.baseline
        if isinstance(head, BiasHead) or not head.bias[classes].equal(baseline.bias[classes]):
            return False
        return bool((head.weight == baseline.weight).all(dim=1)[classes].all())


def _summarise(
    scores: Float[Tensor, "n side"], classes: Int[Tensor, " side"], labels: Int[Tensor, " n"]
) -> dict[str, Tensor]:
    """Reduce the scores of some classes, given in ascending order, to what a ranking keeps."""
    classes, labels = classes.to(scores.device), labels.to(scores.device)
    top = TopClasses.from_scores(scores, classes)
    log_sum = label_score = best = top.scores[:, 0].clone()
    if len(classes):
        # The floor keeps exp away from denormal numbers, which are slow.
        gaps = (scores - best[:, None]).nan_to_num_(0.0).clamp_(min=_LOG_FLOOR)
        log_sum = best + gaps.exp_().sum(dim=1).log()
        columns = torch.searchsorted(classes, labels).clamp(max=len(classes) - 1)
        own = scores.gather(1, columns[:, None])[:, 0]
        label_score = own.where(classes[columns] == labels, -torch.inf)
    found = {"scores": top.scores, "classes": top.classes, "log_sum": log_sum}
    return {
        name: each.cpu() for name, each in (found | {"label_score": label_score.clone()}).items()
    }


def _concatenate(pieces: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}
