"""Estimating how frequent each class is from a few labelled rows, with the help of a head.

A few hundred rows miss most rare classes, and a confident head's mean probabilities over them are
almost as noisy as their label counts. But a head records its training counts in other ways too:
frequent classes have higher mean scores and longer weight rows. The labels are enough to learn how
much each of these clues is worth.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.folds import assign_folds
from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import estimate_score_scale, log_mean_probabilities, subsample_rows
from alphanet_pl.core.samples import Samples
from alphanet_pl.methods.stack.meta_learner import MetaLearner, OutOfFoldScores

_FOLDS = 5
_MAX_SCORES = 2**21
_PENALTY = 1.0
# The pseudo-counts only matter up to a factor. This mean makes their rounding negligible.
_MEAN_COUNT = 1000


def estimate_frequencies(head: Head, val: Samples) -> Int[Tensor, " classes"]:
    """Return pseudo-counts for the classes in data like `val`, by a multinomial regression."""
    scale = estimate_score_scale(head, val)
    val = val.subset(subsample_rows(len(val), max(500, _MAX_SCORES // head.classes)))
    clues, fold, batches = _clues(head, val, scale), assign_folds(val, _FOLDS), []
    spreads = clues.std(dim=1, keepdim=True).clamp(min=1e-3)
    for index in range(_FOLDS):
        labels, rest = val.labels[fold == index], val.subset((fold != index).nonzero()[:, 0])
        if len(labels) and len(rest):
            terms = [each.expand(len(labels), -1) for each in _clues(head, rest, scale) / spreads]
            batches.append(OutOfFoldScores(index, labels, terms, torch.zeros(head.classes)))
    defaults = torch.zeros(len(clues), 2)
    defaults[0, 0] = spreads[0, 0]
    (coefficients,) = MetaLearner(batches, torch.zeros(head.classes), defaults, _PENALTY).fit(0)
    shares = (coefficients[:, 0] @ (clues / spreads)).softmax(dim=0)
    return (_MEAN_COUNT * head.classes * shares).round().clamp(min=1).long()


def _clues(head: Head, samples: Samples, scale: float) -> Float[Tensor, "clues classes"]:
    """Compute four centred statistics of each class. The first is the best guess without labels."""
    cpu = torch.device("cpu")
    totals = torch.stack([scores.sum(dim=0) for _, scores in head.score_batches(samples, cpu)])
    lengths = (head.weight - head.weight.mean(dim=0)).norm(dim=1)
    clues = [
        log_mean_probabilities(head, samples, scale / 2),
        log_mean_probabilities(head, samples, scale),
        scale * totals.sum(dim=0) / len(samples),
        lengths.clamp(min=0.1 * float(lengths.median()) or 1.0).log(),
    ]
    return torch.stack([each - each.mean() for each in clues])
