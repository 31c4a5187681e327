"""Training and validation samples together, with each validation fold left out in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.covariance import Spectrum
from alphanet_pl.methods.linear.scaling import Space
from alphanet_pl.methods.linear.solver import FLOOR, Design, Regression, class_cap, passes_for
from alphanet_pl.methods.linear.terms import unit_rows, without_bias
from alphanet_pl.methods.selection.folds import FOLDS, CrossFit, folds_of


@dataclass(frozen=True, eq=False)
class Stage:
    """The samples that one head is fitted on. A class without any has a mean of zero."""

    samples: Samples
    counts: Int[Tensor, " classes"]
    means: Float[Tensor, "classes width"]


@dataclass(frozen=True, eq=False)
class Pool:
    """The space and the covariance come from training samples alone, and so leak into no fold."""

    problem: Problem

    @cached_property
    def samples(self) -> Samples:
        train, val = self.problem.train, self.problem.val
        return train if val is None else _joined(train, val)

    @cached_property
    def fold(self) -> Int[Tensor, " val"]:
        val = self.problem.val
        return torch.empty(0, dtype=torch.long) if val is None else folds_of(val.labels)

    @cached_property
    def space(self) -> Space:
        return Space.of(self.problem.train, self.problem.means, tamed=True)

    @cached_property
    def spectrum(self) -> Spectrum:
        train, cache = self.problem.train, self.problem.resources.cache
        classes = self.problem.head.classes
        return cache.shared(
            "spectrum", lambda: Spectrum.of(train, classes, self.space, cache), train.digest
        )

    @cached_property
    def training(self) -> Stage:
        return self._with([])

    def stages(self) -> Iterator[Stage]:
        """Without each validation fold in turn, and last with all samples."""
        if self.problem.val is None:
            yield self.training
            return
        for done in range(FOLDS + 1):
            self.problem.resources.on_progress(done, FOLDS + 1)
            yield self._with([fold for fold in range(FOLDS) if fold != done])

    def cross_fit(self, heads: Sequence[Head]) -> tuple[Head, CrossFit | None]:
        """From a head in the space for each stage: the last, and the others, for raw features."""
        *others, last = map(self.space.out_of, heads)
        return last, CrossFit(others, self.fold) if others else None

    @cached_property
    def _fold_sums(self) -> Float[Tensor, "folds classes width"]:
        val, classes = self.problem.val, self.problem.head.classes
        assert val is not None
        sums = torch.zeros(FOLDS * classes, val.features.width)
        for span, chunk in val.features.chunks():
            places = self.fold[span] * classes + val.labels[span]
            sums.index_add_(0, places, self.space.features(chunk))
        return sums.view(FOLDS, classes, -1)

    def _with(self, folds: list[int]) -> Stage:
        problem, size = self.problem, len(self.problem.train)
        added = torch.isin(self.fold, self.fold.new_tensor(folds)).nonzero()[:, 0]
        samples = self.samples.subset(torch.cat([torch.arange(size), size + added]))
        counts = samples.labels.bincount(minlength=problem.head.classes)
        sums = self.space.features(problem.means) * problem.counts[:, None]
        for fold in folds:
            sums += self._fold_sums[fold]
        return Stage(samples, counts, sums.div_(counts.clamp(min=1)[:, None]))


def _joined(first: Samples, second: Samples) -> Samples:
    shards, start = first.features.shards, sum(len(s.array) for s in first.features.shards)
    own, other = (
        torch.arange(len(each)) if each.features.selection is None else each.features.selection
        for each in (first, second)
    )
    features = Features([*shards, *second.features.shards], torch.cat([own, start + other]))
    return Samples(features, torch.cat([first.labels, second.labels]))


_MOST_ROWS = 12_000
# In multiplications: for the scores of all rows once, and for all passes of a small input.
_PASS_WORK = 2e10
_SMALL_WORK = 2e9
_START_LENGTH = 12.0
# A warm start follows the change in the class means, which would otherwise take passes.
_FOLLOWING = 8.0


def refit_cap(pool: Pool) -> int:
    head = pool.problem.head
    rows = min(_MOST_ROWS, int(_PASS_WORK / (head.classes * head.width)))
    return class_cap(pool.samples.labels.bincount(), head.width, rows)


@dataclass(frozen=True, eq=False)
class Refit:
    """Rows are drawn toward the discriminant's, at the length `pull`, and not toward zero."""

    head: Head
    toward: torch.Tensor

    @classmethod
    def of(
        cls,
        pool: Pool,
        stage: Stage,
        cap: int,
        penalty: float,
        pull: float = 0.0,
        start: "Refit | None" = None,
    ) -> "Refit":
        """`start` must have seen no sample that this stage lacks: few passes forget nothing."""
        design = Design.of(stage.samples, pool.space, stage.means, cap)
        toward, counts = unit_rows(stage.means, pool.spectrum), design.counts
        if start is None:
            head = without_bias(_START_LENGTH * toward)
        else:
            moved = start.head.weight + _FOLLOWING * (toward - start.toward)
            head = Head(moved, start.head.bias)
        regression = Regression(
            design,
            pool.spectrum,
            penalty,
            weights=torch.ones(len(counts)),
            offsets=counts.log().clamp(min=FLOOR),
            anchor=pull * toward if pull else None,
            device=pool.problem.resources.device,
        )
        passes = passes_for(design, 7 if start is None else 4, _SMALL_WORK)
        return cls(regression.solve(head, passes), toward)
