"""The class prior and the scale that a head has learned, estimated from its own scores."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL

# Log probabilities are clamped here, because subnormal numbers are very slow on a CPU.
LOG_FLOOR = -30.0
# The pseudo-count of a class with an equal share. With the default thresholds, a class is then
# rare if the head gives it under half of that share.
_EQUAL_SHARE_COUNT = 40
# Softer probabilities depend less on which classes a small sample happens to contain.
_SOFTENING = 0.7
_MAX_SCORES = 2**22
# The spread of a calibrated head's scores is usually between 1 and 3.
_USUAL_SPREAD = 2.0
_MIN_SPREAD = 0.5


def estimate_counts(head: Head, samples: Samples) -> Int[Tensor, " classes"]:
    """Estimate a head's training counts, up to a factor, from its mean probabilities.

    Args:
        head: a classifier whose training data is not available.
        samples: rows that it was not trained on. Their labels only set the temperature.

    Returns:
        Pseudo-counts of at least one, which do not depend on the scale of a softmax head.
    """
    scale = 1.0 if samples.task is MULTILABEL else _SOFTENING * estimate_score_scale(head, samples)
    logs = log_mean_probabilities(head, samples, scale)
    return (_EQUAL_SHARE_COUNT * logs.exp()).round().clamp(min=1).long()


def log_mean_probabilities(head: Head, samples: Samples, scale: float) -> Float[Tensor, " classes"]:
    """Compute the log of each class's mean probability, relative to an equal share.

    The head's scores are multiplied by `scale` first. Very small shares are noise, and are clamped.
    """
    total = torch.full((head.classes,), 1e-30, dtype=torch.float64)
    for _, scores in head.score_batches(samples, torch.device("cpu")):
        total += samples.task.probabilities(scale * scores).sum(dim=0)
    return (total / total.mean()).clamp(min=0.5 / _EQUAL_SHARE_COUNT).log().float()


def score_spread(head: Head, samples: Samples) -> float:
    """Measure the mean standard deviation of a sample's scores, or return 1 if they are equal."""
    return _spread(_some_scores(head, samples)[0])


def typical_margin(head: Head, samples: Samples) -> float:
    """Measure the median gap between the two best scores. Masked classes do not affect it."""
    best = _some_scores(head, samples)[0].topk(2).values
    margins = best[:, 0] - best[:, 1]
    return float(margins[margins > 0].median()) if margins.any() else 1.0


def estimate_score_scale(head: Head, samples: Samples) -> float:
    """Find the factor that calibrates a head's scores, whatever their scale.

    A wrong prior would be hidden by flattening the scores, so the factor has a lower limit.
    Multilabel scores are taken to be logits already.
    """
    if samples.task is MULTILABEL:
        return 1.0
    scores, labels = _some_scores(head, samples)
    unit = _USUAL_SPREAD / _spread(scores)
    gaps = unit * (scores - scores.gather(1, labels[:, None]))
    return unit * max(minimise_log_loss(gaps, torch.ones(len(gaps))), _MIN_SPREAD / _USUAL_SPREAD)


def minimise_log_loss(gaps: Float[Tensor, "n classes"], weights: Float[Tensor, " n"]) -> float:
    """Find the factor on the scores that minimises the weighted log-loss, by Newton's method.

    `gaps` are the scores minus the score of each sample's true class.
    """
    factor = 1.0
    for _ in range(12):
        weighted = (factor * gaps).log_softmax(dim=1).clamp_(min=LOG_FLOOR).exp_().mul_(gaps)
        means = weighted.sum(dim=1)
        # A Gaussian prior around 1 keeps the factor finite when every sample is correct.
        slope = float((weights * means).sum()) + factor - 1
        squares = weighted.mul_(gaps).mul_(weights[:, None]).sum()
        curvature = float(squares - (weights * means.square()).sum()) + 1
        step = min(max(slope / max(curvature, 1.0), -factor / 2), factor / 2)
        factor -= step
        if abs(step) < 0.01 * factor:
            break
    return factor


def subsample_rows(total: int, most: int) -> Int[Tensor, " rows"]:
    """Return a fixed random subset of `range(total)`, sorted, with at most `most` entries."""
    return torch.from_numpy(np.sort(np.random.default_rng(0).permutation(total)[:most]))


def _some_scores(head: Head, samples: Samples) -> tuple[Tensor, Tensor]:
    """Return the scores and the labels of a bounded number of samples."""
    rows = subsample_rows(len(samples), max(256, _MAX_SCORES // head.classes))
    return head.scores(samples.features.rows(rows)), samples.labels[rows]


def _spread(scores: Float[Tensor, "n classes"]) -> float:
    return float(scores.double().std(dim=1, correction=0).mean()) or 1.0
