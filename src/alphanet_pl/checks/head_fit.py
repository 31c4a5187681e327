"""How well a head fits labelled samples, which shows whether the two belong together."""

from collections.abc import Sequence

import torch
from jaxtyping import Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.core.head import Head, without_prior
from alphanet_pl.core.samples import Samples, ranks_in_class

_ROWS_SCORED = 2000
# Enough rows to see that a good head is far above chance.
_ROWS_GLIMPSED = 128


def sample_for_scoring(head: Head, samples: Samples) -> Samples:
    """Return a few samples of each class, so that a check takes little time on any data set."""
    return samples.a_few_of_each_class(max(_ROWS_SCORED, head.classes))


def balanced_accuracy(head: Head, samples: Samples) -> float:
    """Estimate the head's mean recall over the classes, from 0 to 1."""
    if not len(samples):
        return 0.0
    scored = sample_for_scoring(head, samples)
    return _mean_recall(head.predictions(scored.features), scored.labels)


def _mean_recall(predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"]) -> float:
    sizes = labels.bincount()
    return float((labels.bincount((predictions == labels).double()) / sizes)[sizes > 0].mean())


def accuracy_if_near_chance(head: Head, samples: Samples) -> float | None:
    """Return the head's balanced accuracy if it is evidently not a head for these samples.

    A weak head on hard data is sound, and so is one that always predicts the most frequent class.
    So the head must be near chance even without its prior, and then either no better than chance
    on many rows, or far worse than the features allow.
    """
    if head.classes < 2:
        return None
    chance = 1 / head.classes
    enough = min(3 * chance + 0.01, chance + 0.1)
    glimpse = samples.a_few_of_each_class(_ROWS_GLIMPSED)
    if _mean_recall(head.predictions(glimpse.features), glimpse.labels) >= enough + 0.1:
        return None
    scored = sample_for_scoring(head, samples)
    accuracy = balanced_accuracy(head, scored)
    best = max(accuracy, balanced_accuracy(without_prior(head, scored), scored))
    if best >= enough:
        return None
    sizes = scored.labels.bincount()
    sizes = sizes[sizes > 0]
    # The standard error of a mean recall, for a Bernoulli variance of one.
    unit = float((1 / sizes).sum().sqrt()) / len(sizes)
    typical = max(best, chance)
    upper = best + 2 * unit * (typical * (1 - typical)) ** 0.5
    if upper < chance + 0.3 * min(chance, 0.2) + 0.005:
        return accuracy
    possible = _accuracy_of_class_means(scored)
    gap = possible - best - 2.5 * unit * (possible * (1 - possible)) ** 0.5
    return accuracy if gap > max(best - chance, 0.05) + 1 / len(sizes) - chance else None


def _accuracy_of_class_means(samples: Samples) -> float:
    """Return the balanced accuracy of the nearest class mean, leaving each row out of its own."""
    features = samples.features.rows(torch.arange(len(samples)))
    features = functional.normalize(functional.normalize(features - features.mean(dim=0), dim=0))
    _, labels = samples.labels.unique(return_inverse=True)
    sums = torch.zeros(int(labels.max()) + 1, features.shape[1]).index_add_(0, labels, features)
    cosines = features @ functional.normalize(sums).T
    own = functional.cosine_similarity(features, sums[labels] - features)
    return _mean_recall(cosines.scatter_(1, labels[:, None], own[:, None]).argmax(dim=1), labels)


def count_votes(head: Head, samples: Samples, other_labels: Int[Tensor, " n"]) -> tuple[int, int]:
    """Count the samples that score higher for their label than for another, and the reverse.

    The head's prior is removed first, so that rare classes get a fair vote. Samples whose two
    labels are equal do not vote.
    """
    level = without_prior(head, sample_for_scoring(head, samples))
    disputed = (samples.labels != other_labels).nonzero()[:, 0]
    disputed = disputed[
        ranks_in_class(samples.labels[disputed]).argsort(stable=True)[:_ROWS_SCORED]
    ]
    own, others, votes = samples.subset(disputed), other_labels[disputed], [torch.zeros(0)]
    for span, chunk in own.features.chunks(head.classes):
        pairs = level.scores(chunk).gather(1, torch.stack([own.labels[span], others[span]], dim=1))
        votes.append(pairs[:, 0] - pairs[:, 1])
    return int((torch.cat(votes) > 0).sum()), int((torch.cat(votes) < 0).sum())


def find_swapped_classes(head: Head, samples: Samples, names: Sequence[str]) -> str | None:
    """Describe two classes whose samples clearly favour each other's row, if there are any.

    The test compares the difference of the two rows' scores, so the biases play no part.
    """
    samples = sample_for_scoring(head, samples)
    predictions = without_prior(head, samples).predictions(samples.features)
    for row in samples.labels.unique().tolist():
        other = int(predictions[samples.labels == row].mode().values)
        own, theirs = ((samples.labels == each).nonzero()[:, 0] for each in (row, other))
        if other == row or not len(theirs):
            continue
        scores = (head.scores(samples.features.rows(rows)) for rows in (own, theirs))
        ours, others = (each[:, row] - each[:, other] for each in scores)
        auc = 0.5 + float((ours[:, None] - others).sign().mean()) / 2
        # The standard deviation of the Mann-Whitney statistic, were the two classes alike.
        spread = ((len(own) + len(theirs) + 1) / (12 * len(own) * len(theirs))) ** 0.5
        if auc < 0.5 - 3 * spread:
            return f"The samples of {names[row]!r} score as those of {names[other]!r} should."
    return None
