"""A head's five best base classes and five best rare classes for each sample.

Accuracy, the rare/base curve and budgets need no more, and it is far smaller than all the scores.
The base half is cached, and shared by every head that leaves the base classes unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.system.cache import Cache, digest_of

TOP = 5
_NO_CLASS = 2**31 - 1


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
    """Each sample's label, its top base classes and its top rare classes."""

    base: TopClasses
    few: TopClasses
    labels: Int[Tensor, " samples"]

    @classmethod
    def joined(cls, pieces: Sequence["Ranking"], rows: Int[Tensor, " samples"]) -> "Ranking":
        """Join the rankings of the samples `rows`, and put the samples back in order."""
        order = rows.argsort()
        base, few = (
            TopClasses.concatenate([getattr(piece, side) for piece in pieces])
            for side in ("base", "few")
        )
        return cls(
            TopClasses(base.scores[order], base.classes[order]),
            TopClasses(few.scores[order], few.classes[order]),
            torch.cat([piece.labels for piece in pieces])[order],
        )

    def shifted(self, shift: float) -> "Ranking":
        """Return the ranking with a constant added to every rare class's bias."""
        return Ranking(
            self.base, TopClasses(self.few.scores + shift, self.few.classes), self.labels
        )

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
        best = classes.gather(1, scores.topk(min(TOP, scores.shape[1])).indices)
        return (best == self.labels[:, None]).any(dim=1) | (self.predictions == self.labels)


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
    """Ranks samples by any head, and caches the half that is the same as the baseline's."""

    baseline: Head
    splits: ClassGroups
    cache: Cache
    device: torch.device

    def __call__(self, head: Head, samples: Samples) -> Ranking:
        base, few = (
            self._top_classes(head, samples, c) for c in (self.splits.base, self.splits.few)
        )
        return Ranking(base, few, samples.labels)

    def _top_classes(self, head: Head, samples: Samples, classes: Tensor) -> TopClasses:
        if not len(classes):
            return TopClasses.from_scores(torch.empty(len(samples), 0), classes)
        if head is not self.baseline and not self._is_unchanged(head, classes):
            return TopClasses(**self._compute(head, samples, classes))
        key = (
            "leaders",
            samples.digest,
            self.baseline.digest,
            digest_of(classes),
            self.device.type,
        )
        return TopClasses(**self.cache.stored(key, lambda: self._compute(head, samples, classes)))

    def _is_unchanged(self, head: Head, classes: Tensor) -> bool:
        same = (head.weight == self.baseline.weight).all(dim=1) & (head.bias == self.baseline.bias)
        return bool(same[classes].all())

    def _compute(self, head: Head, samples: Samples, classes: Tensor) -> dict[str, Tensor]:
        part = head.only(classes).to(self.device)
        classes, chunks = classes.to(self.device), samples.features.chunks(len(classes))
        top = TopClasses.concatenate(
            [
                TopClasses.from_scores(part.scores(chunk.to(self.device)), classes)
                for _, chunk in chunks
            ]
        )
        return {"scores": top.scores.cpu(), "classes": top.classes.cpu()}
