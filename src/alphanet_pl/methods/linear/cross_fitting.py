"""Cross-fitting: heads are fitted on train and val samples, leaving out one val fold at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.folds import FOLDS, CrossFit, assign_folds
from alphanet_pl.core.head import Head
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.prior import LOG_FLOOR
from alphanet_pl.core.samples import Features, Samples, Shard, class_means
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.feature_statistics import (
    EigenCovariance,
    FeatureScaler,
    column_units,
)
from alphanet_pl.methods.linear.solver import (
    DesignMatrix,
    SoftmaxRegression,
    affordable_passes,
    class_cap,
    fit_one_vs_rest,
)
from alphanet_pl.methods.linear.terms import unit_discriminant_rows, without_bias

_MAX_REFIT_ROWS = 12_000
# Limits in multiplications: on one pass over the rows, and on all passes over a small input.
_PASS_WORK = 2e10
_SMALL_WORK = 2e9
_START_LENGTH = 12.0
# A warm start moves with the change in the class means, which saves the solver several passes.
_WARM_START_GAIN = 8.0


@dataclass(frozen=True, eq=False)
class PseudoSamples:
    """Extra rows, such as class descriptions, that each count as `weights` training samples."""

    features: Float[Tensor, "rows width"]
    labels: Int[Tensor, " rows"]
    weights: Float[Tensor, " rows"]

    def subset(self, kept: Bool[Tensor, " rows"]) -> "PseudoSamples":
        """Keep some rows."""
        return PseudoSamples(self.features[kept], self.labels[kept], self.weights[kept])


@dataclass(frozen=True, eq=False)
class FoldTrainingSet:
    """The data for one head: samples, their class counts and class means, and pseudo-samples.

    The means and pseudo-samples are scaled. A class without data has a mean of zero.
    """

    samples: Samples
    counts: Int[Tensor, " classes"]
    sample_means: Float[Tensor, "classes width"]
    pseudo: PseudoSamples | None = None

    @cached_property
    def weights(self) -> Float[Tensor, " classes"]:
        """Each class's number of samples plus the weight of its pseudo-samples."""
        if self.pseudo is None:
            return self.counts.float()
        return self.counts.float().index_add(0, self.pseudo.labels, self.pseudo.weights)

    @cached_property
    def means(self) -> Float[Tensor, "classes width"]:
        """Each class's weighted mean over its samples and pseudo-samples."""
        if (pseudo := self.pseudo) is None:
            return self.sample_means
        sums = self.sample_means * self.counts[:, None]
        sums.index_add_(0, pseudo.labels, pseudo.features * pseudo.weights[:, None])
        return sums.div_(self.weights.clamp(min=1e-12)[:, None])

    @property
    def present(self) -> Bool[Tensor, " classes"]:
        """A mask of the classes that have data."""
        return self.weights > 0


@dataclass(frozen=True, eq=False)
class CrossFitData:
    """Training and validation samples, with the validation samples split into folds.

    The scaler and the covariance are fitted on training samples only, so they cannot leak into a
    fold. The pseudo-samples are already scaled, and join every training set.
    """

    problem: Problem
    pseudo: PseudoSamples | None = None

    @cached_property
    def samples(self) -> Samples:
        """The training samples, followed by the validation samples."""
        train, val = self.problem.train, self.problem.val
        return train if val is None else _concatenate(train, val)

    @property
    def reference(self) -> Samples:
        """The samples that scales are measured on: the training samples, if there are any."""
        return self.problem.train or self.samples

    @cached_property
    def fold(self) -> Int[Tensor, " val"]:
        """Each validation sample's fold."""
        val = self.problem.val
        return torch.empty(0, dtype=torch.long) if val is None else assign_folds(val)

    @cached_property
    def scaler(self) -> FeatureScaler:
        """The feature scaling that all heads are fitted under."""
        samples, head = self.reference, self.problem.head
        means = class_means(samples, head.classes, self.problem.resources.cache)
        return FeatureScaler.fit(samples, means, column_units(samples, head), clip=True)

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
        """The training set without any validation samples."""
        return self._with_folds([])

    @cached_property
    def train_discriminant(self) -> Float[Tensor, "classes width"]:
        """The unit-length discriminant rows of `train_only`."""
        return unit_discriminant_rows(self.train_only.means, self.covariance)

    def training_sets(self) -> Iterator[FoldTrainingSet]:
        """Yield one training set for each left-out fold, and then the one with all samples."""
        if self.problem.val is None:
            yield self.train_only
            return
        for done in range(FOLDS + 1):
            self.problem.resources.on_progress(done, FOLDS + 1)
            yield self._with_folds([fold for fold in range(FOLDS) if fold != done])

    def unscale(self, heads: Sequence[Head]) -> tuple[Head, CrossFit | None]:
        """Convert one head per training set to raw features.

        Returns the final head, and the out-of-fold heads if there are any.
        """
        *others, last = map(self.scaler.inverse_transform_head, heads)
        return last, CrossFit(others, self.fold) if others else None

    @cached_property
    def _fold_sums(self) -> Float[Tensor, "folds classes width"]:
        val, classes = self.problem.val, self.problem.head.classes
        assert val is not None
        sums = torch.zeros(FOLDS * classes, val.features.width)
        for span, chunk in val.features.chunks():
            rows, labels = torch.arange(span.start, span.stop), val.labels[span]
            if val.label_sets is not None:
                pairs = val.label_sets.subset(rows)
                rows, labels, chunk = rows[pairs.rows], pairs.labels, chunk[pairs.rows]
            sums.index_add_(0, self.fold[rows] * classes + labels, self.scaler.transform(chunk))
        return sums.view(FOLDS, classes, -1)

    def _with_folds(self, folds: list[int]) -> FoldTrainingSet:
        problem, size = self.problem, len(self.problem.train)
        added = torch.isin(self.fold, self.fold.new_tensor(folds)).nonzero()[:, 0]
        samples = self.samples.subset(torch.cat([torch.arange(size), size + added]))
        counts = samples.class_counts(problem.head.classes)
        sums = self.scaler.transform(problem.means) * problem.row_counts[:, None]
        for fold in folds:
            sums += self._fold_sums[fold]
        return FoldTrainingSet(
            samples, counts, sums.div_(counts.clamp(min=1)[:, None]), self.pseudo
        )


def refit_head(
    data: CrossFitData,
    training: FoldTrainingSet,
    cap: int,
    penalty: float,
    anchor_length: float = 0.0,
    start: Head | None = None,
) -> Head:
    """Fit a head for scaled features by balanced softmax, on at most `cap` samples a class.

    Multilabel data gets a sigmoid for each label instead.

    The penalty pulls each row toward the class's discriminant row, scaled to `anchor_length`.
    `start` must be a head that was fitted on `data.train_only`. The solver runs for only a few
    passes, so any other starting point would leak validation samples into the folds.
    """
    design = DesignMatrix.build(training.samples, data.scaler, training.sample_means, cap)
    if (pseudo := training.pseudo) is not None:
        # Each kept row of a capped class represents several samples, so scale these to match.
        share = (design.counts.clamp(min=1) / training.counts.clamp(min=1))[pseudo.labels]
        design = replace(design, means=training.means)
        design = design.append(pseudo.features, pseudo.labels, pseudo.weights * share)
    discriminant = unit_discriminant_rows(training.means, data.covariance)
    if start is None:
        head = without_bias(_START_LENGTH * discriminant)
    else:
        moved = start.weight + _WARM_START_GAIN * (discriminant - data.train_discriminant)
        head = Head(moved, start.bias)
    anchor = anchor_length * discriminant if anchor_length else None
    device = data.problem.resources.device
    passes = affordable_passes(design, 7 if start is None else 4, _SMALL_WORK)
    if design.label_sets is not None:
        first = head.weight if start is None else head
        return fit_one_vs_rest(design, data.covariance, penalty, first, passes + 3, device, anchor)
    counts = design.counts
    regression = SoftmaxRegression(
        design,
        data.covariance,
        penalty,
        weights=torch.ones(len(counts)),
        offsets=counts.log().clamp(min=LOG_FLOOR),
        anchor=anchor,
        device=device,
    )
    return regression.solve(head, passes)


def default_refit_cap(data: CrossFitData) -> int:
    """Return the largest number of samples per class at which a refit still takes seconds."""
    head = data.problem.head
    rows = min(_MAX_REFIT_ROWS, int(_PASS_WORK / (head.classes * head.width)))
    return class_cap(data.samples.labels.bincount(), head.width, rows)


def _concatenate(first: Samples, second: Samples) -> Samples:
    """Join two sets of samples without copying their features."""
    shards, start = first.features.shards, sum(len(s.array) for s in first.features.shards)
    own, other = (
        torch.arange(len(each)) if each.features.selection is None else each.features.selection
        for each in (first, second)
    )
    features = Features([*shards, *second.features.shards], torch.cat([own, start + other]))
    sets = [each.label_sets for each in (first, second) if each.label_sets is not None]
    label_sets = LabelSets.concatenate(sets) if sets else None
    return Samples(features, torch.cat([first.labels, second.labels]), label_sets=label_sets)
