"""The validation scores that blend's coefficients are fitted to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.draws import ranks_in_class
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.methods.blend.directions import Direction
from alphanet_pl.methods.blend.statistics import Statistics
from alphanet_pl.methods.linear.design import class_cap
from alphanet_pl.methods.linear.rivals import draw_rivals

_MOST_ROWS, _MOST_SCORES = 10_000, 2**24
# Shared coefficients, a bias and an own-row gain for each class, and the log of the sharpness.
Numbers = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Scores:
    """Some samples' scores for all classes or, with `rivals`, for those that were drawn.

    `own` is a sample's column on each side, or -1 on the side that its class is not on.
    """

    terms: Sequence[Float[Tensor, "n rare"]]
    rare: Float[Tensor, "n rare"]
    base: Float[Tensor, "n base"]
    own: Int[Tensor, "n 2"]
    weights: Float[Tensor, " n"]
    rivals: Int[Tensor, "n rare"] | None = None
    log_weights: tuple[Tensor, Tensor] | None = None

    def sides(self, numbers: Numbers, free: list[int]) -> tuple[Tensor, Tensor]:
        shared, by_class, log_sharpness = numbers
        sharpness = log_sharpness.clamp(max=10).exp()
        rare = sharpness * self.rare
        if self.rivals is None:
            for term, amount in zip(self.terms, shared, strict=True):
                rare = rare.addcmul(term, amount)
        else:
            rare = rare + self._stacked @ shared
        for amounts, index in zip(by_class, free, strict=True):
            if self.rivals is not None:
                amounts = amounts.index_select(0, self.rivals.flatten()).view_as(rare)
            rare = rare + amounts * self.terms[index]
        return rare, sharpness * self.base

    def loss(self, sides: tuple[Tensor, Tensor]) -> Tensor:
        own = sum(
            side.gather(1, column.clamp(min=0))[:, 0] * (column[:, 0] >= 0)
            for side, column in zip(sides, self.own.split(1, dim=1), strict=True)
        )
        weighted = sides if self.log_weights is None else map(torch.add, sides, self.log_weights)
        return (torch.logaddexp(*(side.logsumexp(dim=1) for side in weighted)) - own) @ self.weights

    @cached_property
    def _stacked(self) -> Tensor:
        return torch.stack(list(self.terms), dim=2)

    def drawn(self, sides: tuple[Tensor, Tensor], generator: torch.Generator) -> "Scores":
        (rivals, of_rare), (base, of_base) = (
            draw_rivals(side, own, generator) for side, own in zip(sides, self.own.T, strict=True)
        )
        return Scores(
            [term.gather(1, rivals) for term in self.terms],
            self.rare.gather(1, rivals),
            self.base.gather(1, base),
            self.own.clamp(max=0),
            self.weights,
            rivals,
            (of_rare, of_base),
        )


def validation_scores(
    val: Samples, splits: Splits, statistics: Statistics, directions: Sequence[Direction]
) -> tuple[list[Scores], Tensor]:
    """In pieces, with the terms at unit size; and the terms' sizes."""
    classes = len(splits.groups)
    most = min(_MOST_ROWS, _MOST_SCORES // classes)
    cap = max(1, class_cap(val.labels.bincount(), 1, most))
    rows = (ranks_in_class(val.labels) < cap).nonzero()[:, 0]
    kept, is_few = val.subset(rows), splits.masks["few"][val.labels]
    among_rare = (is_few.cumsum(0) - 1)[rows]
    columns = torch.full((classes, 2), -1)
    for side, members in enumerate((splits.few, splits.base)):
        columns[members, side] = torch.arange(len(members))
    weights = 1 / kept.labels.bincount()[kept.labels]

    def pieces() -> Iterator[Scores]:
        for at in torch.arange(len(kept)).split(max(256, 2**21 // classes)):
            centred, own = kept.features.rows(at) - statistics.centre, columns[kept.labels[at]]
            scores, rare = statistics.head.scores(centred), (own[:, 0] >= 0).nonzero()[:, 0]
            terms = [direction.scores(centred) for direction in directions]
            for index, direction in enumerate(directions):
                if direction.left_out is not None:
                    terms[index] = terms[index].contiguous().clone()
                    terms[index][rare, own[rare, 0]] = direction.left_out[among_rare[at][rare]]
            if not statistics.movable.all():
                terms = [term * statistics.movable for term in terms]
            sides = scores[:, splits.few], scores[:, splits.base]
            yield Scores(terms, *sides, own, weights[at] / weights.sum())

    found = list(pieces())
    squares = torch.tensor([[float(term.square().sum()) for term in each.terms] for each in found])
    sizes = (squares.sum(dim=0) / (len(kept) * len(splits.few))).sqrt()
    sizes = sizes.where(sizes > 1e-5, torch.inf)
    for index, each in enumerate(found):
        terms = [
            (term[:1] / size).expand_as(term) if term.stride(0) == 0 else term.div_(size)
            for term, size in zip(each.terms, sizes, strict=True)
        ]
        found[index] = replace(each, terms=terms)
    return found, sizes
