"""How well a head fits labelled samples, which shows whether the two belong together."""

from collections.abc import Sequence

from jaxtyping import Int
from torch import Tensor

from alphanet_pl.core.head import Head, without_prior
from alphanet_pl.core.samples import Samples

_ROWS_SCORED = 2000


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
    """Return the head's balanced accuracy if it is little better than guessing, or else None.

    A sound head may predict the most frequent class for every sample, so the head is also tried
    without its preference for frequent classes.
    """
    scored, chance = sample_for_scoring(head, samples), 1 / head.classes
    enough = min(3 * chance + 0.01, chance + 0.1)
    accuracy = balanced_accuracy(head, scored)
    if accuracy >= enough or balanced_accuracy(without_prior(head, scored), scored) >= enough:
        return None
    return accuracy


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
