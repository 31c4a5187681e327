"""Telling from a head's scores whether it was trained on some rows.

A head that was trained on a row has fitted that row's noise as well as its class. The yardstick is
a ridge classifier on the same rows, whose scores are known in closed form both with each row
(in-sample) and without it (leave-one-out). A head that was trained on other data, however much of
it, separates the classes at best about as well as the geometric mean of the two. Only the smallest
classes are examined: their rows are the easiest to memorise, and they make the check cheap.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples

_MOST_ROWS = 800
_MOST_VALUES = 2**22
_MOST_CLASSES = 100
_FEWEST_ROWS = 30
# The ridge penalty, as a multiple of the features' mean eigenvalue.
_PENALTY = 3.0
# Up to this many features, the ridge classifier costs no more than scoring the rows.
_FEW_FEATURES = 128
# A larger training split is assumed to be the head's whole training data.
_SMALL_SAMPLE = 2000


@dataclass(frozen=True)
class _Separation:
    """How well some scores pick out each row's class, whatever their biases and scale.

    Attributes:
        margins: each row's score for its class, in standard deviations above other classes' rows.
        is_wrong: another class has a higher margin.
    """

    margins: Float[Tensor, " n"]
    is_wrong: Bool[Tensor, " n"]

    @classmethod
    def of(cls, scores: Float[Tensor, "n classes"], labels: Int[Tensor, " n"]) -> "_Separation":
        """Standardise each class's scores by the rows of the other classes."""
        others = 1.0 - functional.one_hot(labels, scores.shape[1])
        scores = scores - scores.mean(dim=1, keepdim=True)
        scores = scores - (scores * others).sum(dim=0) / others.sum(dim=0)
        spread = ((scores.square() * others).sum(dim=0) / others.sum(dim=0)).sqrt()
        margins = scores / spread.clamp(min=1e-12)
        return cls(margins.gather(1, labels[:, None])[:, 0], margins.argmax(dim=1) != labels)

    def error(self, rows: Bool[Tensor, " n"]) -> float:
        """Return the share of these rows that are wrong, or 0 if there are none."""
        return int(self.is_wrong[rows].sum()) / max(1, int(rows.sum()))


@dataclass(frozen=True)
class _Evidence:
    """A head's performance on some rows, beside that of the ridge classifier.

    Attributes:
        lead: by how many standard errors the head beats the leave-one-out ridge classifier.
        excess: how far its margins exceed what a head that had not seen the rows could reach.
    """

    error: float
    left_out_error: float
    in_sample_error: float
    lead: float
    excess: float


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows of the smallest classes, which are numbered anew, with the head's scores for them."""

    features: Float[Tensor, "n n_features"]
    labels: Int[Tensor, " n"]
    is_tested: Bool[Tensor, " n"]
    by_head: _Separation

    @classmethod
    def select(cls, head: Head, tested: Samples, others: Samples) -> "_Rows | None":
        """Take the smallest classes that have a row in `tested`, or return None if too few do."""
        sizes = [each.labels.bincount(minlength=head.classes) for each in (tested, others)]
        totals = sizes[0] + sizes[1]
        classes = ((sizes[0] > 0) & (totals > 1)).nonzero()[:, 0]
        classes = classes[totals[classes].argsort(stable=True)][:_MOST_CLASSES]
        most_rows = min(_MOST_ROWS, _MOST_VALUES // head.width)
        classes = classes[: int((totals[classes].cumsum(0) <= most_rows).sum())]
        if len(classes) < 2 or sizes[0][classes].sum() < _FEWEST_ROWS:
            return None
        indices = torch.full((head.classes,), -1).index_copy_(
            0, classes, torch.arange(len(classes))
        )
        kept = [
            each.subset((indices[each.labels] >= 0).nonzero()[:, 0]) for each in (tested, others)
        ]
        features = torch.cat([each.features.rows(torch.arange(len(each))) for each in kept])
        labels = indices[torch.cat([each.labels for each in kept])]
        by_head = _Separation.of(head.only(classes).scores(features), labels)
        return cls(features, labels, torch.arange(len(labels)) < len(kept[0]), by_head)

    def compare_with_ridge(self) -> _Evidence:
        """Fit the ridge classifier on all rows, and compare the head with it on the tested ones."""
        centred = self.features - self.features.mean(dim=0)
        standard = functional.normalize(centred, dim=0)
        n_rows, n_features = len(standard), max(1, int(standard.any(dim=0).sum()))
        is_tall = standard.shape[1] < n_rows
        gram = standard.T @ standard if is_tall else standard @ standard.T
        penalty = _PENALTY * n_features / min(n_rows, n_features)
        factor = torch.linalg.cholesky(gram + penalty * torch.eye(len(gram)))
        targets = functional.one_hot(self.labels).float()
        targets -= targets.mean(dim=0)
        if is_tall:
            whitened = torch.linalg.solve_triangular(factor, standard.T, upper=False)
            fitted, leverage = whitened.T @ (whitened @ targets), whitened.square().sum(dim=0)
        else:
            residual = penalty * torch.cholesky_inverse(factor)
            fitted, leverage = targets - residual @ targets, 1 - residual.diagonal()
        leverage = leverage[:, None] + 1 / n_rows
        in_sample = _Separation.of(fitted, self.labels)
        left_out = _Separation.of((fitted - leverage * targets) / (1 - leverage), self.labels)

        tested, head = self.is_tested, self.by_head
        gains = left_out.is_wrong[tested].float() - head.is_wrong[tested].float()
        # Without a row, its class of n rows keeps only (n - 1) / n of its weight in the fit.
        sizes = self.labels.bincount()[self.labels]
        margins = head.margins, left_out.margins * sizes / (sizes - 1), in_sample.margins
        own, low, high = (float(each[tested].mean()) for each in margins)
        # 1 for uncorrelated features, where the best possible head does reach the geometric mean.
        # With correlated ones, as from a network, real heads stay well under it.
        expected = n_rows * n_features / (n_rows + n_features)
        isotropy = min(1.0, n_features**2 / max(float(gram.square().sum()), 1e-12) / expected)
        return _Evidence(
            head.error(tested),
            left_out.error(tested),
            in_sample.error(tested),
            lead=float(gains.sum() / gains.abs().sum().clamp(min=1).sqrt()),
            excess=own / (max(low, 0.1) * max(high, 0.1)) ** 0.5 - (0.6 + 0.58 * isotropy),
        )


def find_memorised_validation(
    head: Head, train: Samples, val: Samples
) -> tuple[float, float] | None:
    """Return the head's accuracy and an honest refit's, if it was evidently fitted on `val`.

    Both are on the validation rows of the smallest classes, from 0 to 1. `train` may be empty.
    """
    rows = _Rows.select(head, val, train)
    if rows is None:
        return None
    on_val, on_train = rows.by_head.error(rows.is_tested), rows.by_head.error(~rows.is_tested)
    # Most heads do far better on their training rows, which settles it without a refit.
    is_like_training = on_val <= min(2 * on_train + 0.05, 0.3)
    if not is_like_training and head.width > _FEW_FEATURES:
        return None
    found = rows.compare_with_ridge()
    if found.left_out_error > 0.8:
        # The rows teach the refit too little for it to be a yardstick.
        return None
    is_memorised = (
        is_like_training
        and found.excess > 0
        and found.lead > 3
        and max(found.error, found.in_sample_error) < 0.45 * found.left_out_error
    )
    # A few features cannot memorise many rows, but the head then beats even the in-sample refit.
    is_tuned = (
        found.excess > 0.15
        and found.lead > 5
        and found.error < found.in_sample_error < found.left_out_error - 0.05
    )
    return (1 - found.error, 1 - found.left_out_error) if is_memorised or is_tuned else None


def has_learnt_from_other_rows(head: Head, samples: Samples) -> bool:
    """Return whether these few rows are clearly not all of the head's training data.

    They may be a part of that data or new to the head, which this does not tell apart.

    A head that had learnt from these rows alone would not predict classes that they lack. Failing
    that, it makes errors that a fit on so few rows avoids, and yet knows more than they can teach.
    """
    if len(samples) > _SMALL_SAMPLE:
        return False
    counts = samples.class_counts(head.classes)
    is_absent = counts == 0
    # A small sample also has many classes with a row or two. Without those, classes were removed.
    if is_absent.float().mean() >= 0.1 and (counts[~is_absent] <= 2).float().mean() >= 0.15:
        n_strays = int(is_absent[head.predictions(samples.features)].sum())
        if n_strays >= max(3, 0.02 * len(samples)):
            return True
    rows = _Rows.select(head, samples, Samples.empty(head.width, "none"))
    if rows is None or rows.by_head.error(rows.is_tested) < 0.08:
        return False
    found = rows.compare_with_ridge()
    is_between = 2 * found.in_sample_error < found.error < 0.75 * found.left_out_error
    return is_between and found.lead > 3 and found.excess < -0.02
