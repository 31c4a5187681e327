"""Finding label numbers that are offset from the head's rows, when there are no names to go by.

If a split lacks a class and was numbered on its own, its labels from that class on are one too low.
To find this, the labels are aligned with the head's rows by dynamic programming: the alignment
keeps their order, is rewarded where the head ranks a label's row highly, and pays for each skip.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.head import Head, without_prior
from alphanet_pl.core.samples import Samples

_ROWS_SCORED = 3000
_ROWS_A_CLASS = 40
_RANKS_THAT_COUNT = 32
# Samples of one class share their confusions, so a class counts as this many at most.
_INDEPENDENT_ROWS = 12
# In nats: how much better than the plain reading an alignment explains the scores.
_CERTAIN = 20.0


@dataclass(frozen=True)
class LabelOffset:
    """From about `label` on, the head predicts the row `size` rows after each label's own."""

    label: int
    size: int
    evidence: float

    @property
    def is_certain(self) -> bool:
        """Whether no confusion between neighbouring classes could explain it."""
        return self.evidence > _CERTAIN

    def __str__(self) -> str:
        is_ahead = self.size > 0
        return (
            f"From about label {self.label} on, the head predicts the row {abs(self.size)} "
            f"{'after' if is_ahead else 'before'} each label's own, so it seems that the "
            f"{'labels were numbered' if is_ahead else 'head was trained'} without some class."
        )


def find_label_offset(head: Head, samples: Samples) -> LabelOffset | None:
    """Find an offset that explains why the labels end before or after the head's last row."""
    spare = head.classes - 1 - int(samples.labels.max())
    if spare == 0 or head.classes < 3:
        return None
    scored = samples.a_few_of_each_class(_ROWS_SCORED, _ROWS_A_CLASS)
    labels, indices, sizes = scored.labels.unique(return_inverse=True, return_counts=True)
    rows, support, own = _support(head, scored)
    weights = (1 / (1 + (sizes - 1) / _INDEPENDENT_ROWS))[indices]
    steps = ((rows - scored.labels[:, None]) * (1 if spare > 0 else -1)).numpy()
    gains = (support * weights[:, None]).numpy()
    plain = indices.bincount(own * weights).numpy()
    # A class that the head lacks always looks like one that it has, which is no evidence.
    gains[(scored.labels >= head.classes).numpy()] = 0
    # A skip costs the log of the odds against that class being an absent one.
    cost = math.log(1 + head.classes / abs(spare))
    totals = np.r_[0.0, np.full(abs(spare), -np.inf)]
    firsts = np.zeros((len(totals), 2), np.int64)
    offsets, by_label = np.arange(len(totals)), indices.argsort(stable=True).split(sizes.tolist())
    for index, members in enumerate(each.numpy() for each in by_label):
        best = np.maximum.accumulate(totals)
        origin = np.maximum.accumulate(np.where(totals == best, offsets, 0))
        origin = np.where(best - cost > totals, origin, offsets)
        totals, firsts = np.maximum(totals, best - cost), firsts[origin]
        begins = (origin == 0) & (offsets > 0)
        firsts[begins, 0], firsts[begins, 1] = int(labels[index]), offsets[begins]
        inside = (steps[members] > 0) & (steps[members] < len(totals))
        totals += np.bincount(steps[members][inside], gains[members][inside], len(totals))
        totals[0] += plain[index]
    end = int(totals.argmax())
    evidence = float(totals[end] - plain.sum())
    # The more alignments there are, the better the best one is by luck.
    if evidence <= max(0.5, 0.75 * math.log(head.classes * abs(spare)) - 1):
        return None
    # Labels in another order altogether are a little better in some alignment, but good in none.
    by_chance, at_best = float(support[0].sum()) / head.classes, float(support[0, 0])
    fit = float(totals[end] / weights[scored.labels < head.classes].sum())
    quality = (fit - by_chance) / (at_best - by_chance)
    # A weak head confuses neighbouring classes often, so it needs more evidence.
    if quality < 0.25 or (quality < 0.7 and evidence < _CERTAIN / 2):
        return None
    return LabelOffset(
        int(firsts[end, 0]), int(firsts[end, 1]) * (1 if spare > 0 else -1), evidence
    )


def _support(
    head: Head, samples: Samples
) -> tuple[Int[Tensor, "n top"], Float[Tensor, "n top"], Float[Tensor, " n"]]:
    """Return each sample's top rows, their log-likelihoods, and that of the sample's label.

    Only ranks count, so the scores' scale does not. They are taken without the head's preference
    for frequent classes, and a label's own rank is the better of those with and without it.
    """
    top = min(head.classes, _RANKS_THAT_COUNT)
    odds = torch.arange(1, top + 1) ** -1.5
    by_rank = torch.log1p(4 * head.classes * odds / odds.sum())
    found = []
    for each in (head, without_prior(head, samples)):
        chunks = samples.features.chunks(head.classes)
        found.append(torch.cat([each.scores(chunk).topk(top).indices for _, chunk in chunks]))
    own = torch.stack([((rows == samples.labels[:, None]) * by_rank).sum(dim=1) for rows in found])
    totals = torch.stack([samples.labels.bincount(each) for each in own])
    better = totals.argmax(dim=0)[samples.labels]
    return found[1], by_rank.expand(len(samples), top), own.gather(0, better[None])[0]
