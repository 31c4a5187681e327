"""Fitting heads on training and validation samples, with each validation fold left out in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.feature_statistics import EigenCovariance, FeatureScaler
from alphanet_pl.methods.linear.solver import (
    LOG_FLOOR,
    DesignMatrix,
    SoftmaxRegression,
    affordable_passes,
    class_cap,
)
from alphanet_pl.methods.linear.terms import unit_discriminant_rows, without_bias
from alphanet_pl.methods.selection.folds import FOLDS, CrossFit, assign_folds

_MOST_REFIT_ROWS = 12_000
# In multiplications: for the scores of all rows once, and for all passes of a small input.
_PASS_WORK = 2e10
_SMALL_WORK = 2e9
_START_LENGTH = 12.0
# A warm start follows the change in the class means, which would otherwise take passes.
_WARM_START_GAIN = 8.0


@dataclass(frozen=True, eq=False)
class PseudoSamples:
    """Rows that are fitted like training samples, each counting as `weights` of them."""

    features: Float[Tensor, "rows width"]
    labels: Int[Tensor, " rows"]
    weights: Float[Tensor, " rows"]

    def subset(self, kept: Bool[Tensor, " rows"]) -> "PseudoSamples":
        """Keep some rows."""
        return PseudoSamples(self.features[kept], self.labels[kept], self.weights[kept])


@dataclass(frozen=True, eq=False)
class FoldTrainingSet:
    """What one head is fitted on: samples with their classes' counts and means, and pseudo-samples.

    Means and pseudo-samples are scaled. A class with nothing has a mean of zero.
    """

    samples: Samples
    counts: Int[Tensor, " classes"]
    sample_means: Float[Tensor, "classes width"]
    pseudo: PseudoSamples | None = None

    @cached_property
    def weights(self) -> Float[Tensor, " classes"]:
        """Each class's count, with its pseudo-samples at their weight."""
        if self.pseudo is None:
            return self.counts.float()
        return self.counts.float().index_add(0, self.pseudo.labels, self.pseudo.weights)

    @cached_property
    def means(self) -> Float[Tensor, "classes width"]:
        """Each class's mean, with its pseudo-samples at their weight."""
        if (pseudo := self.pseudo) is None:
            return self.sample_means
        sums = self.sample_means * self.counts[:, None]
        sums.index_add_(0, pseudo.labels, pseudo.features * pseudo.weights[:, None])
        return sums.div_(self.weights.clamp(min=1e-12)[:, None])

    @property
    def present(self) -> Bool[Tensor, " classes"]:
        """The classes that a head can be fitted for."""
        return self.weights > 0


@dataclass(frozen=True, eq=False)
class CrossFitData:
    """Training and validation samples, with the validation samples split into folds.

    The scaler and the covariance use no validation sample, and so leak into no fold. Every
    training set has the pseudo-samples, which are scaled.
    """

    problem: Problem
    pseudo: PseudoSamples | None = None

    @cached_property
    def samples(self) -> Samples:
        """The training samples, followed by the validation samples."""
        train, val = self.problem.train, self.problem.val
        return train if val is None else _concatenate(train, val)

    @cached_property
    def fold(self) -> Int[Tensor, " val"]:
        """Each validation sample's fold."""
        val = self.problem.val
        return torch.empty(0, dtype=torch.long) if val is None else assign_folds(val)

    @cached_property
    def scaler(self) -> FeatureScaler:
        """The scaling under which all heads are fitted."""
        return FeatureScaler.fit(self.problem.train, self.problem.means, clip=True)

    @cached_property
    def covariance(self) -> EigenCovariance:
        """The within-class covariance of the scaled features."""
        train, cache = self.problem.train, self.problem.resources.cache
        classes, name = self.problem.head.classes, "eigen_covariance"
        if self.pseudo is not None:
            raw = self.pseudo.features * self.scaler.scale + self.scaler.centre
            rows = Samples(Features([Shard(raw.numpy(), "descriptions")]), self.pseudo.labels)
            train, name = _concatenate(train, rows), "eigen_covariance_with_pseudo_samples"
        return cache.shared(
            name,
            lambda: EigenCovariance.fit(train, classes, self.scaler, cache),
            train.digest,
        )

    @cached_property
    def train_only(self) -> FoldTrainingSet:
        """The training set that has no validation sample."""
        return self._with_folds([])

    def training_sets(self) -> Iterator[FoldTrainingSet]:
        """Yield the samples without each validation fold in turn, and last all samples."""
        if self.problem.val is None:
            yield self.train_only
            return
        for done in range(FOLDS + 1):
            self.problem.resources.on_progress(done, FOLDS + 1)
            yield self._with_folds([fold for fold in range(FOLDS) if fold != done])

    def unscale(self, heads: Sequence[Head]) -> tuple[Head, CrossFit | None]:
        """From a head for each training set, give the last and the others, for raw features."""
        *others, last = map(self.scaler.inverse_transform_head, heads)
        return last, CrossFit(others, self.fold) if others else None

    @cached_property
    def _fold_sums(self) -> Float[Tensor, "folds classes width"]:
        val, classes = self.problem.val, self.problem.head.classes
        assert val is not None
        sums = torch.zeros(FOLDS * classes, val.features.width)
        for span, chunk in val.features.chunks():
            places = self.fold[span] * classes + val.labels[span]
            sums.index_add_(0, places, self.scaler.transform(chunk))
        return sums.view(FOLDS, classes, -1)

    def _with_folds(self, folds: list[int]) -> FoldTrainingSet:
        problem, size = self.problem, len(self.problem.train)
        added = torch.isin(self.fold, self.fold.new_tensor(folds)).nonzero()[:, 0]
        samples = self.samples.subset(torch.cat([torch.arange(size), size + added]))
        counts = samples.labels.bincount(minlength=problem.head.classes)
        sums = self.scaler.transform(problem.means) * problem.row_counts[:, None]
        for fold in folds:
            sums += self._fold_sums[fold]
        return FoldTrainingSet(
            samples, counts, sums.div_(counts.clamp(min=1)[:, None]), self.pseudo
        )


@dataclass(frozen=True, eq=False)
class SoftmaxRefit:
    """A head fitted by balanced softmax on scaled features, and the discriminant it began at."""

    head: Head
    discriminant: Float[Tensor, "classes width"]

    @classmethod
    def fit(
        cls,
        data: CrossFitData,
        training: FoldTrainingSet,
        cap: int,
        penalty: float,
        anchor_length: float = 0.0,
        start: "SoftmaxRefit | None" = None,
    ) -> "SoftmaxRefit":
        """Fit on at most `cap` samples a class.

        The penalty draws each row toward the discriminant's row at `anchor_length`. `start` must
        have seen no sample that `training` lacks, since a few passes forget nothing.
        """
        design = DesignMatrix.build(training.samples, data.scaler, training.sample_means, cap)
        if (pseudo := training.pseudo) is not None:
            # Under the cap, a row of a frequent class stands for several samples.
            share = (design.counts.clamp(min=1) / training.counts.clamp(min=1))[pseudo.labels]
            design = replace(design, means=training.means)
            design = design.append(pseudo.features, pseudo.labels, pseudo.weights * share)
        discriminant = unit_discriminant_rows(training.means, data.covariance)
        if start is None:
            head = without_bias(_START_LENGTH * discriminant)
        else:
            moved = start.head.weight + _WARM_START_GAIN * (discriminant - start.discriminant)
            head = Head(moved, start.head.bias)
        counts = design.counts
        regression = SoftmaxRegression(
            design,
            data.covariance,
            penalty,
            weights=torch.ones(len(counts)),
            offsets=counts.log().clamp(min=LOG_FLOOR),
            anchor=anchor_length * discriminant if anchor_length else None,
            device=data.problem.resources.device,
        )
        passes = affordable_passes(design, 7 if start is None else 4, _SMALL_WORK)
        return cls(regression.solve(head, passes), discriminant)


def default_refit_cap(data: CrossFitData) -> int:
    """Return the most samples a class for which a refit still takes seconds."""
    head = data.problem.head
    rows = min(_MOST_REFIT_ROWS, int(_PASS_WORK / (head.classes * head.width)))
    return class_cap(data.samples.labels.bincount(), head.width, rows)


def _concatenate(first: Samples, second: Samples) -> Samples:
    shards, start = first.features.shards, sum(len(s.array) for s in first.features.shards)
    own, other = (
        torch.arange(len(each)) if each.features.selection is None else each.features.selection
        for each in (first, second)
    )
    features = Features([*shards, *second.features.shards], torch.cat([own, start + other]))
    return Samples(features, torch.cat([first.labels, second.labels]))
