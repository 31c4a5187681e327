"""Training and validation samples together, with some held out in turn."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.bundle.draws import ranks_in_class
from alphanet_pl.bundle.samples import Features, Samples
from alphanet_pl.methods.folds import FOLDS, folds_of
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.covariance import Spectrum
from alphanet_pl.methods.linear.design import class_cap
from alphanet_pl.methods.linear.space import Space
from alphanet_pl.system.cache import Cache

NEVER = -1
_BORROWED_ROWS = 6000


@dataclass(frozen=True, eq=False)
class Stage:
    """The samples that one head is fitted on."""

    samples: Samples
    counts: Int[Tensor, " classes"]
    means: Float[Tensor, "classes width"]
    spectrum: Spectrum


@dataclass(frozen=True, eq=False)
class Pool:
    """With `borrows`, up to half of each class's training samples are held out in turn too."""

    problem: Problem
    borrows: bool

    @cached_property
    def samples(self) -> Samples:
        train, val = self.problem.train, self.problem.val
        return train if val is None else _joined(train, val)

    @cached_property
    def fold(self) -> Int[Tensor, " samples"]:
        problem = self.problem
        labels, fold = problem.train.labels, torch.full((len(problem.train),), NEVER)
        if self.borrows:
            halves = problem.counts // 2
            cap = max(1, class_cap(halves, problem.head.width, _BORROWED_ROWS))
            lent = ranks_in_class(labels) < halves.clamp(max=cap)[labels]
            fold[lent] = folds_of(labels[lent]) if lent.any() else NEVER
        return fold if problem.val is None else torch.cat([fold, folds_of(problem.val.labels)])

    @property
    def val_fold(self) -> Int[Tensor, " val"]:
        return self.fold[len(self.problem.train) :]

    @cached_property
    def space(self) -> Space:
        return Space.of(self.problem.train, self.problem.means, tamed=True)

    @cached_property
    def core(self) -> Stage:
        """Without any sample that is ever held out."""
        return self._stage(self.fold == NEVER, list(range(FOLDS)), self._core_spectrum)

    def without(self, fold: int) -> Stage:
        return self._stage(self.fold != fold, [fold], self._core_spectrum)

    def whole(self) -> Stage:
        return self._stage(torch.ones_like(self.fold, dtype=torch.bool), [], self._spectrum)

    @cached_property
    def _spectrum(self) -> Spectrum:
        problem = self.problem
        cache, classes = problem.resources.cache, problem.head.classes
        return cache.shared(
            "spectrum",
            lambda: Spectrum.of(problem.train, classes, self.space, cache),
            problem.train.digest,
        )

    @cached_property
    def _core_spectrum(self) -> Spectrum:
        if not self.borrows:
            return self._spectrum
        core = self.samples.subset((self.fold == NEVER).nonzero()[:, 0])
        return Spectrum.of(core, self.problem.head.classes, self.space, Cache())

    @cached_property
    def _held_sums(self) -> Float[Tensor, "sums classes width"]:
        """Of the samples of each fold, and last of all validation samples."""
        problem, rows = self.problem, (self.fold != NEVER).nonzero()[:, 0]
        held = self.samples.subset(rows)
        sums = torch.zeros(FOLDS + 1, *problem.means.shape)
        for span, chunk in held.features.chunks():
            labels, features = held.labels[span], self.space.features(chunk)
            sums.flatten(0, 1).index_add_(
                0, self.fold[rows[span]] * problem.head.classes + labels, features
            )
            is_val = rows[span] >= len(problem.train)
            sums[-1].index_add_(0, labels[is_val], features[is_val])
        return sums

    def _stage(self, kept: Bool[Tensor, " samples"], less: list[int], spectrum: Spectrum) -> Stage:
        problem, samples = self.problem, self.samples.subset(kept.nonzero()[:, 0])
        counts = samples.labels.bincount(minlength=problem.head.classes)
        sums = self.space.features(problem.means) * problem.counts[:, None] + self._held_sums[-1]
        for fold in less:
            sums -= self._held_sums[fold]
        means = sums.div_(counts.clamp(min=1)[:, None]).mul_(counts[:, None] > 0)
        return Stage(samples, counts, means, spectrum)


def _joined(first: Samples, second: Samples) -> Samples:
    shards, start = first.features.shards, sum(len(s.array) for s in first.features.shards)
    own, other = (
        torch.arange(len(each)) if each.features.selection is None else each.features.selection
        for each in (first, second)
    )
    features = Features([*shards, *second.features.shards], torch.cat([own, start + other]))
    return Samples(features, torch.cat([first.labels, second.labels]))
